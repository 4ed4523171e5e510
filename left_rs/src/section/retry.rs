//! Retry policies.

use std::fmt;

/// What a task does after a fault in a critical section.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retry {
    /// It keeps its place and runs again. Cheapest for the task itself, but more urgent tasks on
    /// its core wait through all its tries.
    #[default]
    InPlace,
    /// It leaves, lets more urgent local jobs run, and joins again as a new request.
    Requeue,
    /// It requeues, and also gives up its place in a queue when a more urgent job of its core is
    /// released. That job then waits for one execution at most, not for the whole queue. Giving way
    /// costs no budget. It cannot be combined with [`boost`](crate::TaskBuilder::boost).
    Yield,
}

impl fmt::Display for Retry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::InPlace => "in-place",
            Self::Requeue => "requeue",
            Self::Yield => "yield",
        })
    }
}
