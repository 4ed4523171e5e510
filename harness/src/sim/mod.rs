//! A deterministic discrete-event simulator of partitioned fixed-priority scheduling.
//!
//! The engine knows the protocols. Everything that they leave open, such as releases, lengths and
//! faults, comes from a [`Scenario`].

mod engine;
mod queue;
mod scenario;
mod search;
mod seeded;

pub use engine::{Observed, simulate};
pub use scenario::{Scenario, Section};
pub use search::{Finding, Simulation};
