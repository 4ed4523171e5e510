//! A task set on real threads, with injected faults.

mod audit;
mod block;
mod clock;
mod collector;
mod event;
mod history;
mod launch;
mod memory;
mod plan;
mod ports;
mod results;
mod section;
mod shared;
mod worker;

use std::time::Duration;

use left_rs::analysis::Protocol;

pub use memory::Reservation;
pub use plan::Plan;
pub use results::{Measured, Results, Rounds, WorstJob};
pub use shared::current_task;

/// How to run a task set.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// LEFT-RS, MSRP-FT or Checkpointing.
    pub protocol: Protocol,
    /// For how long jobs are released.
    pub duration: Duration,
    /// Fixes each thread's random numbers.
    pub seed: u64,
    /// The chance, from 0 to 1, that an execution faults while its job has budget.
    pub fault_rate: f64,
    /// The chance, from 0 to 1, that an execution on a global resource stalls.
    pub stall_rate: f64,
    /// For how long a stalled thread sleeps.
    pub stall: Duration,
    /// No pinning, no priorities and no gate.
    pub best_effort: bool,
    /// Whether to keep events for [`Results::trace`].
    pub trace: bool,
    /// False lets every fault through, to show that the checks of the state find them.
    pub acceptance_test: bool,
}
