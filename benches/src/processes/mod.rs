//! Scenarios in which other processes use the resource. Each slice starts its own.

mod controller;
mod crossed;
mod holder;
mod killed;
mod mapped;
mod mutex;
mod peer;
mod preempted;
mod resource;

pub(crate) use crossed::crossed;
pub(crate) use holder::{holder_in_peer, holder_in_thread};
pub use killed::OVERRUN_LIMIT;
pub(crate) use killed::killed;
pub(crate) use preempted::preempted;
pub(crate) use resource::Kind;

/// The priority of the real-time tasks that are not measured.
const LOW_PRIORITY: i32 = 20;
