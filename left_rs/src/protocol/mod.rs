//! The LEFT-RS protocol, free of any operating system.
//!
//! Everything it needs from outside comes through `crate::sync`, so the loom models compile this
//! folder as it stands. `queue` holds the rules as pure functions; `control` makes each of them
//! one compare-and-swap; `request` is the life of one request.

mod buffers;
mod control;
mod counters;
mod eviction;
mod join;
mod outside;
mod parameters;
pub(crate) mod queue;
mod request;
mod shared;
#[cfg(test)]
mod tests;
mod wait;
mod word;
mod writer;

pub use counters::Counters;
pub use parameters::Execution;

pub(crate) use counters::HandleCounters;
pub(crate) use outside::{RawReader, RawUpdater};
pub(crate) use parameters::{Failure, Parameters};
pub(crate) use shared::{Factory, Settings, Shared};
pub(crate) use writer::Writer;

/// The places where a test can freeze a thread. They compile to nothing outside tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Join,
    Announced,
    Joined,
    SpareReturned,
    SpareChosen,
    SpareClaimed,
    Pin,
    Pinned,
    Copied,
    Executed,
    Commit,
    Committed,
    RecordCopied,
    Publish,
    Published,
    Wait,
    Sleep,
    Evict,
    AwaitClose,
    Left {
        ahead: u32,
        faults: u32,
        rounds: u32,
    },
}
