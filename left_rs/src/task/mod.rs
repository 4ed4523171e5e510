//! Tasks and their jobs, checkpoints and fault budgets.

mod adopted;
mod builder;
pub(crate) mod checkpoint;
mod config;
pub(crate) mod context;
pub(crate) mod job;
mod release;
mod report;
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
