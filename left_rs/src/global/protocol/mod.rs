//! The LEFT-RS protocol, free of any operating system.
//!
//! Everything it needs from outside comes through `crate::sync`, so the loom models compile this
//! folder as it stands. `queue` holds the rules as pure functions; `control` makes each of them
//! one compare-and-swap; `request` is the life of one request.

mod buffers;
mod control;
mod counters;
mod eviction;
mod outside;
mod queue;
mod request;
mod shared;
mod wait;
mod word;

pub use counters::Counters;
pub use request::Execution;

pub(crate) use counters::{Count, Tally};
pub(crate) use outside::{Observer, Outsider};
pub(crate) use request::{Failure, Terms, Verdict, Writer};
pub(crate) use shared::{Factory, Settings, Shared};

/// The places where a test can freeze a thread. They compile to nothing outside tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Join,
    Announced,
    Joined,
    SpareReturned,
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
