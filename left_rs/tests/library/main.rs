//! The library as its users see it, through the public API alone.

mod child;
// Elsewhere an atomic swap can be a pair of instructions, which never succeeds in single steps.
#[cfg(target_arch = "x86_64")]
mod every_instruction;
mod gate;
mod host;
mod hot_path;
mod lending;
mod loans;
mod loans_between_processes;
mod paged;
mod recording;
mod sections;
mod setup;
mod shared;
#[path = "../support/mod.rs"]
mod support;
mod tasks;
mod thread;

use left_rs::{AdoptedTask, Task};

/// A task that leaves the calling thread as it is.
fn adopted(budget: u32) -> AdoptedTask {
    Task::builder("test")
        .fault_budget(budget)
        .prepare()
        .unwrap()
}
