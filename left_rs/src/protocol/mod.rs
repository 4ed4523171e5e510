//! The LEFT-RS protocol, free of any operating system.
//!
//! Everything it needs from outside comes through `crate::sync` and [`Scheduler`], so the loom
//! models compile this folder as it stands. `region` is the state that threads share. Read `queue`
//! first, then `request`, `buffers` and `waiting`.

mod buffers;
mod heap;
mod lease;
pub(crate) mod queue;
mod reader;
mod region;
mod request;
mod resource;
mod waiting;

pub use request::counters::Counters;
pub use request::parameters::Execution;

pub(crate) use heap::{Factory, Heap};
pub(crate) use lease::{Lease, Reservation};
pub(crate) use queue::control::{Control, Memory};
pub(crate) use queue::events::Channel;
pub(crate) use queue::record::Records;
pub(crate) use reader::RawReader;
#[cfg(test)]
pub(crate) use region::SlotSet;
pub(crate) use region::{Region, Role};
pub(crate) use request::activity::{Activity, Caller};
pub(crate) use request::counters::HandleCounters;
pub(crate) use request::parameters::{Failure, Parameters, Requester, TimedOut};
pub(crate) use request::updater::RawUpdater;
pub(crate) use request::writer::Writer;
pub(crate) use resource::{Copier, Resource, Settings};
pub(crate) use waiting::scheduler::{Advice, Dead, Loan, Outlook, Scheduler, Sleep};
