//! A task on a thread of its own.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use super::builder::{Config, TaskBuilder};
use super::job::{Context, Job};
use super::release::Releases;
use super::report::{Report, TaskCounters, TaskMonitor};
use super::trigger::{Mailbox, Trigger};
use crate::os::memory;
use crate::os::sched::Scheduling;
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
    /// [`Task::stop`] ended it.
    Stopped,
    /// A job returned [`Flow::Stop`].
    Completed,
    /// A job returned this error, under [`TaskBuilder::stop_on_error`].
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
}

impl Task {
    /// Begins a task's settings. The thread of a spawned task gets this name.
    pub fn builder(name: impl Into<String>) -> TaskBuilder {
        TaskBuilder::new(name.into())
    }
}

impl<S> Task<S> {
    /// The figures so far. Wait-free and real-time safe.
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

    /// Lets the current job end, starts no other, and waits for the thread. Events still in a
    /// sporadic task's backlog are not run. Not real-time safe.
    pub fn stop(self) -> Finished<S> {
        self.mailbox.stop();
        self.join()
    }

    /// Waits until the task ends by itself. Not real-time safe.
    pub fn join(mut self) -> Finished<S> {
        let thread = self
            .thread
            .take()
            .expect("only `join` and `drop` take the thread");
        let finished = thread
            .join()
            .unwrap_or_else(|panic| panic::resume_unwind(panic));
        *finished.expect("a task exists only if its thread was set up")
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
        if let Some(thread) = self.thread.take() {
            self.mailbox.stop();
            // A job may drop its own task, and cannot wait for itself.
            if thread.thread().id() != std::thread::current().id() {
                drop(thread.join());
            }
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
    memory::check_room_for_stack(config.stack_size)?;
    let mailbox = Arc::new(Mailbox::new(config.backlog));
    let counters = Arc::<TaskCounters>::default();
    let builder = std::thread::Builder::new().name(config.name.clone());
    let builder = builder.stack_size(config.stack_size);
    let (ready, set_up) = mpsc::sync_channel(1);
    let mut runner = Box::new(Runner {
        config,
        mailbox: Arc::clone(&mailbox),
        counters: Arc::clone(&counters),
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
    let thread = builder.spawn(move || runner.run(&ready, finished));
    let task = Task {
        thread: Some(thread.map_err(|error| SetupError::os("start the task's thread", error))?),
        mailbox,
        counters,
    };
    // On an error, dropping the task joins its thread.
    set_up
        .recv()
        .expect("the thread reports how its set-up went")?;
    Ok(task)
}

struct Runner<R, F> {
    config: Config,
    mailbox: Arc<Mailbox>,
    counters: Arc<TaskCounters>,
    releases: R,
    job: F,
}

impl<R: Releases, F> Runner<R, F> {
    fn run<S>(
        &mut self,
        ready: &mpsc::SyncSender<Result<(), SetupError>>,
        mut finished: Box<Finished<S>>,
    ) -> Option<Box<Finished<S>>>
    where
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError>,
    {
        // A thread inherits its parent's priority. Set-up and tear-down should disturb nobody.
        let _ = Scheduling::ORDINARY.apply();
        memory::touch_stack();
        let mut context = match Context::attach(&self.config, &self.counters) {
            Ok(context) => context,
            Err(error) => return ready.send(Err(error)).ok().and(None),
        };
        ready.send(Ok(())).ok()?;
        let jobs = AssertUnwindSafe(|| self.jobs(&mut context, &mut finished));
        finished.end = panic::catch_unwind(jobs).unwrap_or_else(End::Panicked);
        self.mailbox.stop();
        let _ = Scheduling::ORDINARY.apply();
        finished.report = self.counters.report();
        Some(finished)
    }

    fn jobs<S>(&mut self, context: &mut Context, finished: &mut Finished<S>) -> End
    where
        F: FnMut(&mut S, &mut Job<'_>) -> Result<Flow, AccessError>,
    {
        while let Some(release) = self.releases.wait(&self.mailbox, &self.counters) {
            let mut job = context.open(release.due, release.now, release.skipped);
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
