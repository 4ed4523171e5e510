//! Tasks and their jobs, checkpoints, fault budgets and the gate.

mod adopted;
mod builder;
pub(crate) mod checkpoint;
pub(crate) mod gate;
pub(crate) mod job;
mod release;
mod report;
mod spawned;
mod trigger;

pub use adopted::AdoptedTask;
pub use builder::{Overrun, TaskBuilder};
pub use checkpoint::Checkpointed;
pub use job::Job;
pub use report::{Report, TaskMonitor};
pub use spawned::{End, Finished, Flow, Task};
pub use trigger::Trigger;
