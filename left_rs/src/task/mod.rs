//! Tasks and their jobs, checkpoints, fault budgets and the gate.

mod adopted;
mod builder;
pub(crate) mod checkpoint;
mod config;
pub(crate) mod context;
pub(crate) mod core;
pub(crate) mod gate;
pub(crate) mod job;
mod release;
mod report;
pub(crate) mod section_lock;
mod spawned;
mod trigger;
mod window;

pub use adopted::AdoptedTask;
pub use builder::TaskBuilder;
pub use checkpoint::Checkpointed;
pub use config::Overrun;
pub use job::Job;
pub use report::{Report, TaskMonitor};
pub use spawned::{End, Finished, Flow, Task};
pub use trigger::Trigger;
pub use window::Percentiles;
