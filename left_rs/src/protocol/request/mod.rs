//! An update, from its call to its commit. `writer` is the way in.

pub(super) mod activity;
mod alone;
pub(super) mod counters;
mod join;
pub(super) mod parameters;
mod rounds;
pub(super) mod state;
pub(super) mod updater;
pub(super) mod writer;
