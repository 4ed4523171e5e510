//! State that one thread at a time changes, with rollback.

use super::job::Job;
use crate::AccessError;
use crate::recording::Span;
use crate::section;
use crate::section::Verdict;

/// A task's own state, changed in sections that are rolled back if they fail their test.
///
/// Each section runs on a copy and ends at a checkpoint. A fault runs that section again, not the
/// whole job, and is charged to the same budget as faults in critical sections. A section takes no
/// lock and can be preempted. It allocates nothing, makes no system call and reads no clock.
///
/// ```
/// use left_rs::{Checkpointed, Task};
///
/// let mut task = Task::builder("filter").fault_budget(2).prepare()?;
/// let mut mean = Checkpointed::new(0.0_f64);
///
/// let mut job = task.job()?;
/// mean.run(&mut job, |mean| *mean += (8.0 - *mean) / 4.0, |_, after, _| after.is_finite())?;
/// assert_eq!(*mean.get(), 2.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Checkpointed<T> {
    current: Box<T>,
    spare: Box<T>,
    copy: fn(&mut T, &T),
}

impl<T: Clone> Checkpointed<T> {
    /// Starts from `value`, and allocates the second buffer.
    pub fn new(value: T) -> Self {
        Self::from_buffers(Box::new(value.clone()), Box::new(value))
    }

    /// Calls `factory` for the initial state and once more for the second buffer. See
    /// [`GlobalResource::from_factory`](crate::GlobalResource::from_factory) for when to use it.
    pub fn from_factory(mut factory: impl FnMut() -> Box<T>) -> Self {
        Self::from_buffers(factory(), factory())
    }

    fn from_buffers(current: Box<T>, spare: Box<T>) -> Self {
        Self {
            current,
            spare,
            copy: T::clone_from,
        }
    }
}

impl<T> Checkpointed<T> {
    /// Copies with `copy(to, from)` in place of `Clone::clone_from`. See
    /// [`GlobalResourceBuilder::copy_with`](crate::GlobalResourceBuilder::copy_with) for why.
    #[must_use]
    pub fn copy_with(mut self, copy: fn(&mut T, &T)) -> Self {
        self.copy = copy;
        self
    }

    /// The state at the last checkpoint.
    pub fn get(&self) -> &T {
        &self.current
    }

    /// Gives up the state at the last checkpoint.
    pub fn into_inner(self) -> T {
        *self.current
    }

    /// Runs `body` on a copy of the state, and keeps the result if `test(before, after, returned)`
    /// accepts it. The body may run more than once.
    ///
    /// # Errors
    ///
    /// [`AccessError::BudgetExhausted`], with the state untouched.
    pub fn run<R>(
        &mut self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.try_run(job, |state| Ok(body(state)), test)
            .map(section::accepted)
    }

    /// As [`run`](Self::run), for a body that may decline with an error of its own. That is no
    /// fault: it costs no budget, is not retried, and leaves the state untouched.
    ///
    /// # Errors
    ///
    /// As for `run`. The body's error comes back inside `Ok`.
    pub fn try_run<R, E>(
        &mut self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> Result<R, E>,
        mut test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<Result<R, E>, AccessError> {
        self.retry(job, |before, after| {
            section::judge(body(after), before, after, &mut test)
        })
    }

    /// Runs `body` on two copies, the second in `scratch`, and counts it as a fault if the states
    /// or the returned values differ. The body must be deterministic.
    ///
    /// # Errors
    ///
    /// As for [`run`](Self::run).
    pub fn run_twice<R: PartialEq>(
        &mut self,
        job: &mut Job<'_>,
        scratch: &mut T,
        mut body: impl FnMut(&mut T) -> R,
    ) -> Result<R, AccessError>
    where
        T: PartialEq,
    {
        let copy = self.copy;
        let twice = |before: &T, after: &mut T| {
            copy(scratch, before);
            section::compare(after, scratch, &mut body)
        };
        self.retry(job, twice).map(section::accepted)
    }

    pub(crate) fn copier(&self) -> fn(&mut T, &T) {
        self.copy
    }

    fn retry<R, E>(
        &mut self,
        job: &Job<'_>,
        mut execute: impl FnMut(&T, &mut T) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, AccessError> {
        let span = Span::own_section();
        loop {
            if let Some(result) = span.executions().run(|| self.attempt(job, &mut execute))? {
                return Ok(result);
            }
        }
    }

    /// One execution. `None` after a fault that the job's budget has absorbed.
    pub(crate) fn attempt<R, E>(
        &mut self,
        job: &Job<'_>,
        execute: &mut impl FnMut(&T, &mut T) -> Verdict<R, E>,
    ) -> Result<Option<Result<R, E>>, AccessError> {
        (self.copy)(&mut self.spare, &self.current);
        match execute(&self.current, &mut self.spare) {
            Verdict::Pass(value) => {
                std::mem::swap(&mut self.current, &mut self.spare);
                Ok(Some(Ok(value)))
            }
            Verdict::Decline(reason) => Ok(Some(Err(reason))),
            Verdict::Fault => job.charge().map(|()| None),
        }
    }
}
