//! Response-time analysis: will every task meet its deadline?
//!
//! Describe the system as a [`TaskSet`], then ask for a verdict ([`TaskSet::is_schedulable`]),
//! for each task's bound and what it is made of ([`TaskSet::analyze`]), or for its margin
//! ([`TaskSet::headroom`]). If it does not fit, search for retry policies ([`TaskSet::tune`]), or
//! for cores and priorities as well ([`TaskSetBuilder::plan`]).
//!
//! ```
//! use left_rs::analysis::{Protocol, Task, TaskSet};
//! use std::time::Duration;
//!
//! let us = Duration::from_micros;
//! let control = Task::builder("control", us(1_000)).wcet(us(150)).faults(1);
//! let estimator = Task::builder("estimator", us(5_000)).wcet(us(900));
//! let set = TaskSet::builder()
//!     .resource("pose", us(20))
//!     .task(control.core(0).uses("pose", 1))
//!     .task(estimator.core(1).uses("pose", 2))
//!     .build()?;
//!
//! let report = set.analyze(Protocol::LeftRs)?;
//! assert!(report.schedulable);
//! assert_eq!(report.tasks[0].response, Some(us(340)));
//! # Ok::<(), left_rs::analysis::Error>(())
//! ```
//!
//! # What a bound assumes
//! Tasks are pinned and scheduled by fixed priority. No job runs longer than declared, sleeps in
//! its middle or suffers more faults than its budget, and no request is evicted. The cost of the
//! kernel and of this library counts only as far as it is given in [`Overheads`].
//!
//! # Real-time contract
//! Everything here allocates: call it at set-up or from an ordinary thread. The arithmetic is on
//! whole nanoseconds and never wraps. Every call ends after a bounded number of steps, with
//! [`ErrorKind::WorkLimit`] if it has no answer by then.

mod arrangement;
mod builder;
mod contention;
mod demand;
mod error;
mod headroom;
mod model;
mod planning;
mod report;
mod solver;
mod tuning;
mod validation;
mod wasted;
mod wide;
mod window;

pub use builder::{TaskBuilder, TaskSetBuilder};
pub use error::{Error, ErrorKind};
pub(crate) use model::LOAN_AFTER;
pub use model::{Overheads, Protocol, Resource, ResourceKind, Retry, Task, TaskSet, Usage};
pub use planning::Plan;
pub use report::{Cause, Part, Report, TaskReport};
