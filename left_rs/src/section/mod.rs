//! What sections of every kind share: verdicts, the fault budget, retry policies and counts.

mod budget;
mod count;
mod retry;
mod verdict;

pub use retry::Retry;

pub(crate) use budget::{Exhausted, FaultBudget};
pub(crate) use count::Count;
pub(crate) use verdict::{Verdict, accepted, compare, judge};
