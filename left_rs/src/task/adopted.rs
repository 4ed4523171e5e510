//! A task on a thread that someone else started.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use super::config::Config;
use super::context::Context;
use super::job::{Job, UNTIMED};
use super::release::{Periodic, Release};
use super::report::{Report, TaskCounters, TaskMonitor};
use crate::SetupError;
use crate::os::clock::{self, TimerSlack};
use crate::os::placement::Original;
use crate::os::refusal::Refusal;
use crate::os::thread::{self, Identity};
use crate::preemption::section_lock::OwnedSectionLock;

/// How long jobs repeat a refusal before the kernel is asked again, in nanoseconds.
const RETRY_AFTER: u64 = 1_000_000_000;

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
/// If the thread ends while less urgent tasks of its CPU go on, [detach](Self::detach) it first, or
/// return it to `SCHED_OTHER` in some other way. The kernel cleans up an exiting thread's futexes in
/// a busy loop, which can starve the very task that it waits for.
pub struct AdoptedTask {
    attachment: Attachment,
    grid: Option<Periodic>,
}

/// A task's tie to the thread that last used it.
struct Attachment {
    config: Config,
    lock: OwnedSectionLock,
    counters: Arc<TaskCounters>,
    attached: Option<(Identity, Context)>,
    /// How that thread was before it first attached.
    original: Option<(Identity, Original)>,
    refused: Option<Refused>,
}

/// The last failure to attach.
struct Refused {
    thread: Identity,
    refusal: Refusal,
    /// It owns no memory, so nothing in it can be left half changed.
    error: AssertUnwindSafe<SetupError>,
    retry_at: u64,
}

impl AdoptedTask {
    pub(super) fn new(config: Config) -> Self {
        Self {
            grid: config.period.map(|period| Periodic::new(&config, period)),
            attachment: Attachment {
                lock: config.section_lock(),
                config,
                counters: Arc::default(),
                attached: None,
                original: None,
                refused: None,
            },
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
        self.attachment.refused = None;
        self.attachment.attach()
    }

    /// Returns the calling thread to how it was before it first attached: its policy and priority
    /// if the task has a priority, and its affinity if the task has a CPU. The next job attaches
    /// again. If the task is not attached, this does nothing.
    ///
    /// It makes a few system calls that do not block, and allocates only when it fails.
    ///
    /// ```
    /// let task = left_rs::Task::builder("guest").cpu(0).priority(80);
    /// let mut task = task.best_effort_if_refused().prepare()?;
    /// drop(task.job()?);
    /// task.detach()?;
    /// assert!(!task.report().real_time);
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`SetupError::Invalid`] if another thread is attached, which then stays so. Otherwise the
    /// kernel's refusal, as when the thread has no right to go back up to its earlier priority. The
    /// task is then detached, and the rest is restored.
    pub fn detach(&mut self) -> Result<(), SetupError> {
        self.attachment.detach()
    }

    /// Opens a job that is released now. It ends when it is dropped.
    ///
    /// This reads the clock, [unless told not to](crate::TaskBuilder::time_jobs), and passes the
    /// gate, where it waits if a less urgent task of this core is in a critical section. The first
    /// call on a thread also [attaches](Self::attach).
    ///
    /// # Errors
    ///
    /// Only those of attaching. After a refusal, further calls repeat the error without allocating,
    /// and ask the kernel again once a second.
    // Out of line, the job would come back through memory, which costs a third of an update.
    #[inline(always)]
    pub fn job(&mut self) -> Result<Job<'_>, SetupError> {
        let context = self.attachment.context()?;
        let now = if context.timed { clock::now() } else { UNTIMED };
        Ok(Job::open(context, Release::single(now, now)))
    }

    /// As [`job`](Self::job), for a job that was due at `release`, so that its latency and its
    /// response time include the wake-up.
    ///
    /// # Errors
    ///
    /// As for `job`.
    pub fn job_released_at(&mut self, release: Instant) -> Result<Job<'_>, SetupError> {
        let context = self.attachment.context()?;
        let due = clock::from_instant(release);
        let now = if context.timed { clock::now() } else { due };
        Ok(Job::open(context, Release::single(due, now)))
    }

    /// Sleeps until the task's next periodic release, and opens its job. A loop around this has the
    /// same grid, [overrun policy](crate::TaskBuilder::overrun) and report as a spawned periodic
    /// task. A signal does not end the sleep. It allocates nothing.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let mut task = left_rs::Task::builder("loop").period(Duration::from_millis(1)).prepare()?;
    /// for _ in 0..3 {
    ///     let job = task.next_job()?;
    ///     println!("woke {:?} late", job.latency());
    /// }
    /// assert_eq!(task.report().jobs, 3);
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`SetupError::Missing`] if the task has no [period](crate::TaskBuilder::period), and
    /// otherwise as for [`job`](Self::job).
    pub fn next_job(&mut self) -> Result<Job<'_>, SetupError> {
        let grid = self
            .grid
            .as_mut()
            .ok_or(SetupError::Missing { setting: "period" })?;
        let context = self.attachment.context()?;
        // The slack is the host's, so it is changed for the sleep alone.
        let ordinary = !context.preemption.scheduling.is_real_time();
        let slack = ordinary.then(TimerSlack::current);
        slack.inspect(|_| TimerSlack::LEAST.apply());
        let release = grid.next(clock::now(), &context.counters, |due| {
            Some(clock::sleep_until(due))
        });
        slack.inspect(|slack| slack.apply());
        Ok(Job::open(
            context,
            release.expect("nothing ends this sleep early"),
        ))
    }

    /// The figures so far, as [`TaskMonitor::report`] gives them.
    pub fn report(&self) -> Report {
        self.attachment.counters.report()
    }

    /// Something to read the figures with from another thread.
    pub fn monitor(&self) -> TaskMonitor {
        TaskMonitor(Arc::clone(&self.attachment.counters))
    }
}

impl Attachment {
    #[inline(always)]
    fn context(&mut self) -> Result<&Context, SetupError> {
        if !matches!(self.attached, Some((owner, _)) if owner == thread::identity()) {
            self.attach()?;
        }
        Ok(&self.attached.as_ref().expect("it has just attached").1)
    }

    #[cold]
    fn attach(&mut self) -> Result<(), SetupError> {
        let thread = thread::identity();
        self.attached = None;
        self.refused.take_if(|refused| refused.thread != thread);
        if let Some(refused) = self.refused.as_ref().filter(|r| clock::now() < r.retry_at) {
            return Err(refused.error.abridged());
        }
        let (context, original) = Context::attach(&self.config, self.lock.get(), &self.counters)
            .map_err(|refusal| self.remember(thread, refusal))?;
        let earlier = self.original.filter(|&(owner, _)| thread.continues(owner));
        self.original = Some((
            thread,
            earlier.map_or(original, |(_, earlier)| earlier.or(original)),
        ));
        self.attached = Some((thread, context));
        self.refused = None;
        Ok(())
    }

    /// Finding the cause allocates and reads files, so that is done once for each refusal.
    fn remember(&mut self, thread: Identity, refusal: Refusal) -> SetupError {
        let error = match &self.refused {
            Some(last) if last.refusal == refusal => last.error.abridged(),
            _ => refusal.explain(self.config.cpu),
        };
        self.refused = Some(Refused {
            thread,
            refusal,
            error: AssertUnwindSafe(error.abridged()),
            retry_at: clock::now() + RETRY_AFTER,
        });
        error
    }

    fn detach(&mut self) -> Result<(), SetupError> {
        let Some((owner, original)) = self.original else {
            return Ok(());
        };
        let caller = thread::identity();
        if !caller.continues(owner) {
            let cure = format!("detach on the thread that attached, {}", owner.id);
            return Err(SetupError::invalid("thread", caller.id, cure));
        }
        self.counters.placement.stop(false);
        (self.attached, self.original) = (None, None);
        original.restore().map_err(|refusal| refusal.explain(None))
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        // What the host does with its thread from here on is no part of this task's report.
        let watch = &self.counters.placement;
        watch.stop(watch.holds());
    }
}

impl std::fmt::Debug for AdoptedTask {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AdoptedTask")
            .field("name", &self.attachment.config.name)
            .field("report", &self.report())
            .finish_non_exhaustive()
    }
}
