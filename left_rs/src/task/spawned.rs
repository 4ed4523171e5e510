//! A task on a thread of its own.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use super::config::Config;
use super::context::Context;
use super::job::Job;
use super::release::Releases;
use super::report::{Report, TaskCounters, TaskMonitor};
use super::trigger::{Mailbox, Trigger};
use crate::os::clock::TimerSlack;
use crate::os::placement::Whereabouts;
use crate::os::refusal::Refusal;
use crate::os::{futex, memory, stack};
use crate::preemption::section_lock::OwnedSectionLock;
use crate::{AccessError, SetupError};

/// What a job asks of its task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// Wait for the next release.
    Continue,
    /// End the task.
    Stop,
}

/// How a task ended.
#[derive(Debug)]
#[non_exhaustive]
pub enum End {
    /// [`Task::stop`] or [`Task::request_stop`] ended it.
    Stopped,
    /// A job returned [`Flow::Stop`].
    Completed,
    /// A job returned this error, under [`stop_on_error`](crate::TaskBuilder::stop_on_error).
    Failed(AccessError),
    /// A job panicked, with this payload. No resource is poisoned by that.
    Panicked(Box<dyn Any + Send>),
}

/// What a task leaves behind, however it ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished<S> {
    /// The state that it was spawned with, as its last job left it.
    pub state: S,
    /// Its final figures.
    pub report: Report,
    /// How it ended.
    pub end: End,
    /// The error of the last job that failed, if any did.
    pub last_error: Option<AccessError>,
}

/// A running task with state `S`.
///
/// Dropping it stops the task, waits for the current job, and discards what [`stop`](Self::stop)
/// would return. To let a task run until the process ends, forget it.
#[derive(Debug)]
#[must_use = "dropping a task stops it"]
pub struct Task<S = ()> {
    thread: Option<JoinHandle<Option<Box<Finished<S>>>>>,
    mailbox: Arc<Mailbox>,
    counters: Arc<TaskCounters>,
    handshake: Arc<Handshake>,
}

impl<S> Task<S> {
    /// The figures so far, as [`TaskMonitor::report`] gives them.
    pub fn report(&self) -> Report {
        self.counters.report()
    }

    /// Something to read the figures with from another thread.
    pub fn monitor(&self) -> TaskMonitor {
        TaskMonitor(Arc::clone(&self.counters))
    }

    /// Whether the task has ended, so that [`join`](Self::join) would not wait.
    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Asks the task to end after its current job, and does not wait. Any thread may call it, the
    /// task's own included. Wait-free and real-time safe: it makes one system call.
    ///
    /// ```
    /// use std::time::Duration;
    /// use left_rs::{End, Flow, Task};
    ///
    /// let task = Task::builder("idle").best_effort(true);
    /// let task = task.spawn_periodic(Duration::from_secs(60), (), |(), _| Ok(Flow::Continue))?;
    /// task.request_stop();
    /// assert!(matches!(task.join().end, End::Stopped));
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    pub fn request_stop(&self) {
        self.mailbox.stop();
    }

    /// Lets the current job end, starts no other, and waits for the thread. Events still in a
    /// sporadic task's backlog are not run. Not real-time safe.
    ///
    /// # Panics
    ///
    /// In the task's own job, which cannot wait for itself. Use [`request_stop`](Self::request_stop)
    /// there, or return [`Flow::Stop`].
    pub fn stop(self) -> Finished<S> {
        self.handshake.announce_waiter();
        self.mailbox.stop();
        self.join()
    }

    /// Waits until the task ends by itself. Not real-time safe.
    ///
    /// # Panics
    ///
    /// In the task's own job, as [`stop`](Self::stop) does.
    pub fn join(mut self) -> Finished<S> {
        assert!(
            !self.is_caller(),
            "a job cannot wait for its own task: call `request_stop`, or return `Flow::Stop`"
        );
        self.handshake.announce_waiter();
        let thread = self
            .thread
            .take()
            .expect("only `join` and `drop` take the thread");
        let finished = thread
            .join()
            .unwrap_or_else(|panic| panic::resume_unwind(panic));
        *finished.expect("a task exists only if its thread was set up")
    }

    fn is_caller(&self) -> bool {
        let thread = self.thread.as_ref().map(|thread| thread.thread().id());
        thread == Some(std::thread::current().id())
    }

    pub(super) fn trigger(&self) -> Trigger {
        Trigger {
            mailbox: Arc::clone(&self.mailbox),
            counters: Arc::clone(&self.counters),
        }
    }
}

impl<S> Drop for Task<S> {
    fn drop(&mut self) {
        // A job may drop its own task, and cannot wait for itself.
        if self.is_caller() {
            self.mailbox.stop();
        } else if let Some(thread) = self.thread.take() {
            self.handshake.announce_waiter();
            self.mailbox.stop();
            drop(thread.join());
        }
    }
}

/// What a task's thread and its owner tell each other as the thread starts and ends.
#[derive(Debug, Default)]
struct Handshake {
    /// The spawner has done its part of the set-up.
    prepared: Latch,
    /// The thread has done its part, or has been refused.
    attached: Latch,
    refusal: OnceLock<Refusal>,
    /// The thread that waits for this one to end.
    waiter: OnceLock<Whereabouts>,
}

impl Handshake {
    fn announce_waiter(&self) {
        if let Ok(here) = Whereabouts::current() {
            self.waiter.get_or_init(|| here);
        }
    }
}

/// Opens once. Unlike a channel's receiver, a waiter never spins on a thread that it has preempted.
#[derive(Debug, Default)]
struct Latch(AtomicU32);

impl Latch {
    fn open(&self) {
        // Release: the waiter sees the set-up that came before.
        self.0.store(1, Release);
        futex::wake(&self.0, u32::MAX, false);
    }

    fn wait(&self) {
        // Acquire: pairs with `open`.
        while self.0.load(Acquire) == 0 {
            futex::wait(&self.0, 0, u32::MAX, None, false);
        }
    }
}

pub(super) fn spawn<S, F>(
    config: Config,
    releases: impl Releases,
    state: S,
    job: F,
) -> Result<Task<S>, SetupError>
where
    S: Send + 'static,
    F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError> + Send + 'static,
{
    let stack_size = stack::size_for(config.stack_size);
    memory::check_room_for_stack(stack_size)?;
    let spawner = Whereabouts::current().map_err(|refusal| refusal.explain(None))?;
    let placement = config.placement();
    let mailbox = Arc::new(Mailbox::new(config.backlog));
    let (counters, handshake) = (Arc::<TaskCounters>::default(), Arc::<Handshake>::default());
    let builder = std::thread::Builder::new().name(config.name.clone());
    let mut runner = Box::new(Runner {
        lock: config.section_lock(),
        config,
        mailbox: Arc::clone(&mailbox),
        counters: Arc::clone(&counters),
        handshake: Arc::clone(&handshake),
        spawner: spawner.not_waiting(),
        releases,
        job,
    });
    // On the heap from the start, so that a large state never lies on the task's stack.
    let finished = Box::new(Finished {
        state,
        report: Report::default(),
        end: End::Stopped,
        last_error: None,
    });
    let thread = builder
        .stack_size(stack_size)
        .spawn(move || runner.run(finished));
    let thread = thread.map_err(|error| SetupError::os("start the task's thread", error))?;
    placement.raise_new_thread(spawner.scheduling, &thread);
    // At the task's own priority, the page faults would delay the other tasks of its core.
    stack::populate(&thread);
    handshake.prepared.open();
    handshake.attached.wait();
    let task = Task {
        thread: Some(thread),
        mailbox,
        counters,
        handshake,
    };
    match task.handshake.refusal.get() {
        // Dropping the task joins its thread.
        Some(refusal) => Err(refusal.explain(placement.cpu)),
        None => Ok(task),
    }
}

struct Runner<R, F> {
    lock: OwnedSectionLock,
    config: Config,
    mailbox: Arc<Mailbox>,
    counters: Arc<TaskCounters>,
    handshake: Arc<Handshake>,
    spawner: Whereabouts,
    releases: R,
    job: F,
}

impl<R: Releases, F> Runner<R, F> {
    fn run<S>(&mut self, mut finished: Box<Finished<S>>) -> Option<Box<Finished<S>>>
    where
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError>,
    {
        self.handshake.prepared.wait();
        let context = self.set_up();
        let context = context.map_err(|refusal| self.handshake.refusal.set(refusal));
        stack::touch();
        self.handshake.attached.open();
        let context = context.ok()?;
        let jobs = AssertUnwindSafe(|| self.jobs(&context, &mut finished));
        finished.end = panic::catch_unwind(jobs).unwrap_or_else(End::Panicked);
        self.mailbox.stop();
        let watch = &self.counters.placement;
        watch.stop(watch.holds());
        // Tear-down frees memory and runs destructors, which should not delay the core's tasks.
        if !context.best_effort {
            self.handshake
                .waiter
                .get()
                .unwrap_or(&self.spawner)
                .retire_to();
        }
        finished.report = self.counters.report();
        Some(finished)
    }

    fn set_up(&mut self) -> Result<Context, Refusal> {
        if !self.config.best_effort {
            let attached = Context::attach(&self.config, self.lock.get(), &self.counters);
            match attached.inspect_err(|_| self.spawner.retire_to())? {
                (context, _) if !context.best_effort => return Ok(context),
                _ => self.config.best_effort = true,
            }
        }
        // The thread may have inherited a priority, or have been given one but not its boost.
        self.spawner.retire_to();
        TimerSlack::LEAST.apply();
        Ok(Context::attach(&self.config, self.lock.get(), &self.counters)?.0)
    }

    fn jobs<S>(&mut self, context: &Context, finished: &mut Finished<S>) -> End
    where
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError>,
    {
        while let Some(release) = self.releases.wait(&self.mailbox, &self.counters) {
            let mut job = Job::open(context, release);
            match (self.job)(&mut finished.state, &mut job) {
                Ok(Flow::Continue) => {}
                Ok(Flow::Stop) => return End::Completed,
                Err(error) => {
                    self.counters.failed_jobs.add(1);
                    finished.last_error = Some(error);
                    if self.config.stop_on_error {
                        return End::Failed(error);
                    }
                }
            }
        }
        End::Stopped
    }
}
