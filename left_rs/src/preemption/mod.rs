//! Who may preempt whom: the gate, ceilings, the boost, and lending a priority.
//!
//! The library sets the scheduling of the calling thread and of its own lenders, and of no other.
//! Every other priority is lent by the kernel, through a futex. `gate` keeps jobs out of a critical
//! section, `policy` decides how a request waits, and `lending` makes the loans of both.

mod boost;
pub(crate) mod core;
mod gate;
mod lender;
mod lending;
mod policy;
pub(crate) mod section_lock;
mod state;

pub(crate) use gate::{Protection, inspect_local};
pub(crate) use policy::{Ordinary, POSTPONEMENT};
pub(crate) use state::{Counts, Preemption, Rules};
