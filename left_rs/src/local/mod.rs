//! State shared by the tasks of one core, under the priority ceiling protocol.

use std::sync::Arc;

use nix::errno::Errno;

use crate::os::futex::PiMutex;
use crate::os::sched;
use crate::os::thread::{self, InSection};
use crate::preemption::core::Core;
use crate::preemption::inspect_local;
use crate::preemption::section_lock::OwnedSectionLock;
use crate::recording::{Kind, Label, Span};
use crate::section::Verdict;
use crate::{AccessError, Checkpointed, Job, Retry, SetupError, section};

/// State that the tasks of one core share, with rollback.
///
/// Its ceiling is the priority of the most urgent task that uses it. While a task is inside it, no
/// job at or below the ceiling starts, and jobs above the ceiling are not delayed. So, if no job
/// sleeps, a job is blocked at most once, before it starts.
///
/// Clones refer to the same state. An access allocates nothing and, uncontended, makes no system
/// call and reads no clock. **A body may run more than once**; see the [crate's front page](crate).
///
/// ```
/// use left_rs::{LocalResource, Task};
///
/// let gain = LocalResource::builder(1.0_f32).cpu(0).ceiling(80).build()?;
/// let mut task = Task::builder("tune").cpu(0).priority(60).best_effort(true).prepare()?;
///
/// let mut job = task.job()?;
/// gain.update(&mut job, |gain| *gain *= 2.0, |_, after, _| *after < 10.0)?;
/// assert_eq!(gain.read(&mut job, |gain| *gain)?, 2.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LocalResource<T>(Arc<Inner<T>>);

struct Inner<T> {
    /// The lock is always taken, so exclusion does not rest on priorities or on pinning.
    state: PiMutex<Checkpointed<T>>,
    /// What `inspect` uses in place of a task's own, made beforehand so that it need not allocate.
    inspector: PiMutex<OwnedSectionLock>,
    core: &'static Core,
    copy: fn(&mut T, &T),
    cpu: usize,
    ceiling: i32,
    label: Arc<Label>,
}

/// The settings of a [`LocalResource`]. Nothing here is real-time safe.
#[derive(Debug)]
#[must_use = "a builder does nothing until it builds"]
pub struct LocalResourceBuilder<T> {
    state: Checkpointed<T>,
    cpu: Option<usize>,
    ceiling: Option<i32>,
    name: String,
}

impl<T> LocalResourceBuilder<T> {
    fn new(state: Checkpointed<T>) -> Self {
        Self {
            state,
            cpu: None,
            ceiling: None,
            name: String::new(),
        }
    }

    /// The CPU of the tasks that use the resource. Required.
    pub fn cpu(mut self, cpu: usize) -> Self {
        self.cpu = Some(cpu);
        self
    }

    /// The priority of the most urgent task that uses the resource. Required.
    pub fn ceiling(mut self, priority: i32) -> Self {
        self.ceiling = Some(priority);
        self
    }

    /// What a [`Recording`](crate::Recording) calls the resource. By default it gets a number.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Copies with `copy(to, from)` in place of `Clone::clone_from`. See
    /// [`GlobalResourceBuilder::copy_with`](crate::GlobalResourceBuilder::copy_with) for why.
    pub fn copy_with(mut self, copy: fn(&mut T, &T)) -> Self {
        self.state = self.state.copy_with(copy);
        self
    }

    /// Makes the resource.
    ///
    /// # Errors
    ///
    /// A missing or impossible CPU or ceiling. The CPU need not exist on this machine, so that
    /// best-effort tasks can use the resource anywhere.
    pub fn build(self) -> Result<LocalResource<T>, SetupError> {
        let cpu = self.cpu.ok_or(SetupError::Missing { setting: "cpu" })?;
        let ceiling = self
            .ceiling
            .ok_or(SetupError::Missing { setting: "ceiling" })?;
        sched::check_priority("ceiling", ceiling)?;
        if cpu >= sched::MAX_CPUS {
            return Err(crate::os::refusal::no_such_cpu(cpu));
        }
        Ok(LocalResource(Arc::new(Inner {
            copy: self.state.copier(),
            state: PiMutex::new(self.state),
            inspector: PiMutex::new(OwnedSectionLock::for_inspector()),
            core: Core::with_locals(cpu),
            cpu,
            ceiling,
            label: Arc::new(Label {
                name: self.name,
                kind: Kind::Local { cpu, ceiling },
            }),
        })))
    }
}

impl<T: Clone + Send> LocalResource<T> {
    /// Begins a resource that starts as `value`.
    pub fn builder(value: T) -> LocalResourceBuilder<T> {
        LocalResourceBuilder::new(Checkpointed::new(value))
    }

    /// Begins a resource whose two buffers come from `factory`; the first is the initial state. See
    /// [`GlobalResource::from_factory`](crate::GlobalResource::from_factory) for when to use it.
    pub fn from_factory(factory: impl FnMut() -> Box<T>) -> LocalResourceBuilder<T> {
        LocalResourceBuilder::new(Checkpointed::from_factory(factory))
    }
}

impl<T> LocalResource<T> {
    /// Runs `body` on a copy of the state, and keeps the result if `test(before, after, returned)`
    /// accepts it. Under [`Retry::Requeue`](crate::Retry::Requeue) the ceiling drops between tries.
    ///
    /// # Errors
    ///
    /// [`BudgetExhausted`](AccessError::BudgetExhausted), [`TimedOut`](AccessError::TimedOut) at the
    /// [gate limit](crate::TaskBuilder::gate_limit), or a misuse:
    /// [`WrongCpu`](AccessError::WrongCpu), [`AboveCeiling`](AccessError::AboveCeiling) or
    /// [`Nested`](AccessError::Nested). The state is untouched.
    pub fn update<R>(
        &self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.try_update(job, |state| Ok(body(state)), test)
            .map(section::accepted)
    }

    /// As [`update`](Self::update), for a body that may decline with an error of its own. That is
    /// no fault: it costs no budget, is not retried, and leaves the state untouched.
    ///
    /// # Errors
    ///
    /// As for `update`. The body's error comes back inside `Ok`.
    pub fn try_update<R, E>(
        &self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> Result<R, E>,
        mut test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<Result<R, E>, AccessError> {
        self.access(job, |before, after| {
            section::judge(body(after), before, after, &mut test)
        })
    }

    /// As [`update`](Self::update), with no acceptance test. A panic is still rolled back.
    ///
    /// # Errors
    ///
    /// A misuse, as for `update`.
    pub fn update_untested<R>(
        &self,
        job: &mut Job<'_>,
        body: impl FnMut(&mut T) -> R,
    ) -> Result<R, AccessError> {
        self.update(job, body, |_, _, _| true)
    }

    /// Runs `body` on two copies, the second in `scratch`, and counts it as a fault if the states
    /// or the returned values differ. The body must be deterministic.
    ///
    /// # Errors
    ///
    /// As for [`update`](Self::update).
    pub fn update_twice<R: PartialEq>(
        &self,
        job: &mut Job<'_>,
        scratch: &mut T,
        mut body: impl FnMut(&mut T) -> R,
    ) -> Result<R, AccessError>
    where
        T: PartialEq,
    {
        let twice = |before: &T, after: &mut T| {
            (self.0.copy)(scratch, before);
            section::compare(after, scratch, &mut body)
        };
        self.access(job, twice).map(section::accepted)
    }

    /// Runs `read` on the state, once and without a copy. This is a critical section too.
    ///
    /// # Errors
    ///
    /// A misuse, as for [`update`](Self::update).
    pub fn read<R>(&self, job: &mut Job<'_>, read: impl FnOnce(&T) -> R) -> Result<R, AccessError> {
        let span = Span::locked_read(&self.0.label);
        self.locked(job, |state| span.executions().run(|| read(state.get())))
    }

    /// Runs `read` on the state from any thread, without a job. It takes the resource's lock, so
    /// it blocks the tasks in a way that the analysis does not count: use it before they start and
    /// after they stop.
    ///
    /// # Errors
    ///
    /// [`AccessError::Nested`] inside a critical section.
    pub fn inspect<R>(&self, read: impl FnOnce(&T) -> R) -> Result<R, AccessError> {
        let _section = InSection::enter()?;
        let thread = thread::identity().id;
        // Jobs up to the ceiling wait for this thread as they would for a task.
        let as_a_task = |owned: &mut OwnedSectionLock| {
            let _inside = inspect_local(owned.get(), thread, self.0.core, self.0.ceiling);
            let read = |state: &mut Checkpointed<T>| read(state.get());
            self.0.state.with(thread, |_| Ok(None), read)
        };
        let inspected = self.0.inspector.with(thread, |_| Ok(None), as_a_task);
        inspected.and_then(|read| read).map_err(refusal)
    }

    fn access<R, E>(
        &self,
        job: &Job<'_>,
        mut execute: impl FnMut(&T, &mut T) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, AccessError> {
        let span = Span::update(&self.0.label);
        loop {
            let tries = |state: &mut Checkpointed<T>| loop {
                match span.executions().run(|| state.attempt(job, &mut execute)) {
                    Ok(None) if job.context.retry == Retry::InPlace => {}
                    ended => return ended,
                }
            };
            if let Some(result) = self.locked(job, tries)?? {
                return Ok(result);
            }
        }
    }

    fn locked<R>(
        &self,
        job: &Job<'_>,
        f: impl FnOnce(&mut Checkpointed<T>) -> R,
    ) -> Result<R, AccessError> {
        let (task, &Inner { cpu, ceiling, .. }) = (job.context, &*self.0);
        if task
            .cpu
            .map_or(!task.best_effort, |task_cpu| task_cpu != cpu)
        {
            return Err(AccessError::WrongCpu {
                resource_cpu: cpu,
                task_cpu: task.cpu,
            });
        }
        if let Some(priority) = task.priority.filter(|&priority| priority > ceiling) {
            return Err(AccessError::AboveCeiling { priority, ceiling });
        }
        let _section = InSection::enter()?;
        let guard = &task.preemption;
        let _protection = guard.protect_local(self.0.core, ceiling);
        let contended = |holder| guard.wait_for_local(self.0.core, holder);
        let locked = self.0.state.with(guard.thread, contended, f);
        locked.map_err(refusal)
    }
}

fn refusal(errno: Errno) -> AccessError {
    match errno {
        Errno::ETIMEDOUT => AccessError::TimedOut,
        errno => AccessError::Lock {
            errno: errno as i32,
        },
    }
}

impl<T> Clone for LocalResource<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> std::fmt::Debug for LocalResource<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LocalResource")
            .field("cpu", &self.0.cpu)
            .field("ceiling", &self.0.ceiling)
            .finish_non_exhaustive()
    }
}
