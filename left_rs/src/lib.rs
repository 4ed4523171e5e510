//! Fault-tolerant shared state for real-time Linux.
//!
//! Tasks on several cores update one [`GlobalResource`]. Each works on a private copy, an
//! acceptance test rejects faulty results, and commits go in FIFO order, so that a neighbour's
//! faults cannot stretch your wait. This is the LEFT-RS protocol of Chen, Dai, Cheng, Burns, Bate
//! and Zhao.
//!
//! # A body may run more than once
//!
//! It runs again after its own fault, and when another update commits first. Only the committed
//! run's changes and return value count. So a body must change nothing but the state that it is
//! given: no I/O, and no writes to captured variables that matter. For the same reason the state
//! must not share anything mutable with its clones. A write through an `Arc<Mutex<_>>` inside it is
//! neither private nor rolled back.
//!
//! # The real-time contract
//!
//! Building a resource, a handle or a task allocates. A task's update, a read and a checkpoint
//! allocate nothing, free nothing and do no I/O. Uncontended, they make no system call and read no
//! clock. That covers the library's own work: your body, your test and the copy of your state are
//! yours to keep that way (see [`GlobalResourceBuilder::copy_with`]).
//!
//! A request that faults `n − 1` times and finds `m` requests ahead of it takes at most
//! `n + m + 1` executions of the critical section, however often the others fault. [`analysis`]
//! turns that into a response time for each task.
//!
//! Memory safety and exact updates never rest on priorities or pinning. Only timing does.
//!
//! # Example
//!
//! ```
//! use std::time::Duration;
//! use left_rs::{Flow, GlobalResource, Task};
//!
//! let total = GlobalResource::new(0_u64);
//! let mut writer = total.handle()?;
//!
//! let task = Task::builder("count")
//!     .cpu(0)
//!     .priority(80)
//!     .fault_budget(3)
//!     .best_effort(true) // leave this out for pinned SCHED_FIFO
//!     .spawn_periodic(Duration::from_millis(1), (), move |_, job| {
//!         let add = |total: &mut u64| {
//!             *total += 1;
//!             *total
//!         };
//!         let sum = writer.update(job, add, |before, after, _| *after == *before + 1)?;
//!         Ok(if sum < 10 { Flow::Continue } else { Flow::Stop })
//!     })?;
//!
//! assert_eq!(task.join().report.jobs, 10);
//! assert_eq!(total.reader()?.read(|total| *total), 10);
//! # Ok::<(), left_rs::SetupError>(())
//! ```
//!
//! # Where things are
//!
//! | To | Use |
//! |---|---|
//! | share state between cores | [`GlobalResource`], with a [`Handle`] for each task |
//! | read it from anywhere | [`Reader`] |
//! | update it from an ordinary thread | [`Updater`] |
//! | share it between processes that may die | [`GlobalResource::shared`] |
//! | share state on one core | [`LocalResource`] |
//! | protect a task's own state | [`Checkpointed`] |
//! | change a little of a large array | [`Paged`] |
//! | start a task, or adopt a thread | [`Task::builder`] |
//! | write a task set from a running program | [`Recording`] |
//! | check and prepare the machine | [`preflight`], [`lock_memory`], [`limit_cpu_latency`] |

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("left-rs needs 64-bit Linux");

pub mod analysis;
mod error;
mod global;
mod hint;
#[cfg(feature = "unstable-internals")]
pub mod internals;
mod local;
mod notation;
mod os;
mod paged;
mod preemption;
mod protocol;
mod recording;
mod section;
mod step;
mod sync;
mod task;
#[cfg(test)]
mod tests;
// The test support is written against the public name.
#[cfg(test)]
extern crate self as left_rs;

pub use error::{AccessError, SetupError};
pub use global::{
    Counters, Execution, GlobalResource, GlobalResourceBuilder, Handle, HandleMonitor, Reader,
    SharedBuilder, SharedInfo, SlotInfo, Stalled, Until, Updater, inspect_shared, list_shared,
    remove_shared,
};
pub use local::{LocalResource, LocalResourceBuilder};
pub use os::idle::{CpuLatencyGuard, limit_cpu_latency};
pub use os::memory::lock_memory;
pub use os::preflight;
pub use paged::Paged;
pub use recording::Recording;
pub use section::Retry;
pub use sync::{MAX_HANDLES, MAX_READERS};
pub use task::{
    AdoptedTask, Checkpointed, End, Finished, Flow, Job, Overrun, Percentiles, Report, Task,
    TaskBuilder, TaskMonitor, Trigger,
};

/// Compiles the README's code as a test.
#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
