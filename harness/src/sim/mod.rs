//! A deterministic discrete-event simulator of partitioned fixed-priority scheduling.
//!
//! The engine knows the protocols. Everything that they leave open, such as releases, lengths and
//! faults, comes from a [`Scenario`].

mod context;
mod engine;
mod lock;
mod queue;
mod ready;
mod rounds;
mod scenario;
mod search;
mod seeded;

pub use context::Observed;
pub use engine::simulate;
pub use scenario::{Scenario, Section};
pub use search::{Finding, Simulation};
