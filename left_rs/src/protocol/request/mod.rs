//! An update, from its call to its commit. `writer` is the way in.

pub(super) mod alone;
pub(super) mod counters;
pub(super) mod join;
pub(super) mod parameters;
pub(super) mod rounds;
pub(super) mod updater;
pub(super) mod writer;
