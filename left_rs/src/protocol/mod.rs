//! The LEFT-RS protocol, free of any operating system.
//!
//! Everything it needs from outside comes through `crate::sync` and [`Scheduler`], so the loom
//! models compile this folder as it stands. `queue` holds the rules as pure functions, `region` is
//! the state that threads share, `control` makes each rule one compare-and-swap, and `request` is
//! the life of one request.

mod alone;
mod announcement;
mod control;
mod counters;
mod events;
mod eviction;
mod hazard;
mod heap;
mod join;
mod ownership;
mod parameters;
mod postponement;
pub(crate) mod queue;
mod reader;
mod record;
mod region;
mod request;
mod resource;
mod scheduler;
mod slot;
mod storage;
#[cfg(test)]
mod tests;
mod updater;
mod wait;
mod word;
mod writer;

pub use counters::Counters;
pub use parameters::Execution;

pub(crate) use alone::Alone;
pub(crate) use control::Control;
pub(crate) use counters::HandleCounters;
pub(crate) use events::Channel;
pub(crate) use heap::{Factory, Heap};
pub(crate) use parameters::{Failure, Parameters, TimedOut};
pub(crate) use reader::RawReader;
pub(crate) use record::Records;
#[cfg(test)]
pub(crate) use region::SlotSet;
pub(crate) use region::{Region, Role};
pub(crate) use request::Executed;
pub(crate) use resource::{Resource, Settings};
pub(crate) use scheduler::{Borrower, Scheduler};
pub(crate) use slot::{Lease, Reservation};
pub(crate) use updater::RawUpdater;
pub(crate) use writer::Writer;
