//! A task on a thread that someone else started.

use std::sync::Arc;
use std::time::Instant;

use super::builder::Config;
use super::job::{Context, Job};
use super::report::{Report, TaskCounters, TaskMonitor};
use crate::SetupError;
use crate::os::clock;
use crate::os::thread::{self, Identity};

/// A task whose thread and timing are yours, from [`TaskBuilder::prepare`](crate::TaskBuilder::prepare).
///
/// Prepare it beforehand, move it into the thread or the callback, and open a job each cycle.
///
/// ```
/// use left_rs::{GlobalResource, Task};
///
/// let frames = GlobalResource::new(0_u64);
/// let mut writer = frames.handle()?;
/// let mut task = Task::builder("audio").fault_budget(1).prepare()?;
///
/// let mut callback = move || {
///     let mut job = task.job().expect("no CPU or priority was asked for");
///     writer.update(&mut job, |n| *n += 64, |before, after, _| after - before == 64)
/// };
/// std::thread::spawn(move || callback()).join().unwrap()?;
/// assert_eq!(frames.reader()?.read(|n| *n), 64);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// The gate works only for a thread that is pinned to one CPU and has a real-time priority when it
/// attaches; [`Job::is_real_time`] tells. Dropping the task leaves the thread as it is.
///
/// If the thread ends while less urgent tasks of its CPU go on, return it to `SCHED_OTHER` first, as
/// a spawned task does. The kernel cleans up an exiting thread's futexes in a busy loop, which can
/// starve the very task that it waits for.
pub struct AdoptedTask {
    config: Config,
    counters: Arc<TaskCounters>,
    attached: Option<(Identity, Context)>,
}

impl AdoptedTask {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            counters: Arc::default(),
            attached: None,
        }
    }

    /// Makes the calling thread this task's thread: sets the CPU and the priority, if any were
    /// given, and reads back what the thread has. Call it again if the host changes either.
    ///
    /// It makes a few system calls that do not block, and allocates only when it fails.
    ///
    /// # Errors
    ///
    /// The kernel's refusal of the CPU or the priority. The thread is then as it was.
    pub fn attach(&mut self) -> Result<(), SetupError> {
        self.attached = None;
        self.context().map(drop)
    }

    /// Opens a job that is released now. It ends when it is dropped.
    ///
    /// This reads the clock and passes the gate, where it waits if a less urgent task of this core
    /// is in a critical section. The first call on a thread also [attaches](Self::attach).
    ///
    /// # Errors
    ///
    /// Only those of attaching.
    pub fn job(&mut self) -> Result<Job<'_>, SetupError> {
        let context = self.context()?;
        let now = clock::now();
        Ok(context.open(now, now, 0))
    }

    /// As [`job`](Self::job), for a job that was due at `release`, so that its latency and its
    /// response time include the wake-up.
    ///
    /// # Errors
    ///
    /// Only those of attaching.
    pub fn job_released_at(&mut self, release: Instant) -> Result<Job<'_>, SetupError> {
        Ok(self
            .context()?
            .open(clock::from_instant(release), clock::now(), 0))
    }

    /// The figures so far. Wait-free and real-time safe.
    pub fn report(&self) -> Report {
        self.counters.report()
    }

    /// Something to read the figures with from another thread.
    pub fn monitor(&self) -> TaskMonitor {
        TaskMonitor(Arc::clone(&self.counters))
    }

    fn context(&mut self) -> Result<&mut Context, SetupError> {
        let this_thread = thread::identity();
        let attached = match self.attached.take() {
            Some(attached) if attached.0 == this_thread => attached,
            _ => (this_thread, Context::attach(&self.config, &self.counters)?),
        };
        Ok(&mut self.attached.insert(attached).1)
    }
}

impl std::fmt::Debug for AdoptedTask {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AdoptedTask")
            .field("name", &self.config.name)
            .field("report", &self.report())
            .finish_non_exhaustive()
    }
}
