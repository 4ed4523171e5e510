//! A task's right to update a global resource.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use super::execution::{Spare, prepared, replacing, tested};
use super::requester::Update;
use crate::hint::unlikely;
use crate::os::clock;
use crate::os::thread::InSection;
use crate::protocol::{Copier, Counters, Execution, Failure, HandleCounters, Writer};
use crate::recording::{Label, Span};
use crate::section::Verdict;
use crate::{AccessError, Job, section};

/// One task's right to update a [`GlobalResource`](crate::GlobalResource).
///
/// **A body may run more than once**, and only the committed run counts; see the
/// [crate's front page](crate) for what follows from that.
///
/// # Real-time contract
///
/// An update allocates nothing and frees nothing. Uncontended, it makes no system call and reads no
/// clock. It blocks, for a bounded time: a request with `n − 1` faults and `m` requests ahead sees
/// at most `n + m + 1` rounds, each as long as one execution (copy, body and test). No other job of
/// its core starts during a request. An access that requeues or is evicted makes several.
///
/// A panic in the body, the test or the copy leaves the state untouched, frees the others and goes
/// on to the caller. Nothing is poisoned. The panic hook runs first, so until it returns the
/// request is stalled.
///
/// Dropping a handle takes a lock, and dropping the last one frees the buffers: do it outside jobs.
pub struct Handle<T> {
    writer: Writer<T>,
    label: Arc<Label>,
    deadline: Option<u64>,
}

impl<T: Clone + Send + Sync> Handle<T> {
    pub(super) fn new(writer: Writer<T>, label: &Arc<Label>) -> Self {
        Self {
            label: Arc::clone(label),
            writer,
            deadline: None,
        }
    }

    /// Runs `body` on a private copy of the state, and commits the copy if
    /// `test(before, after, returned)` accepts it. Returns what the committed run returned.
    ///
    /// A failed test is a fault: the copy is thrown away, the job's budget is charged, and the body
    /// runs again.
    ///
    /// # Errors
    ///
    /// [`BudgetExhausted`](AccessError::BudgetExhausted), [`TimedOut`](AccessError::TimedOut),
    /// [`Evicted`](AccessError::Evicted) or [`Nested`](AccessError::Nested). The state is untouched.
    #[inline(always)]
    pub fn update<R>(
        &mut self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.try_update(job, |state, _| Ok(body(state)), test)
            .map(section::accepted)
    }

    /// As [`update`](Self::update), for a body that may decline with an error of its own, or is
    /// long enough to ask whether it [is stale](Execution::is_stale).
    ///
    /// Declining is no fault: it costs no budget, is not retried, and leaves the state untouched.
    /// A body that declines on a stale copy runs again.
    ///
    /// ```
    /// # use left_rs::{GlobalResource, Task};
    /// # let stock = GlobalResource::new(3_u32);
    /// # let (mut handle, mut task) = (stock.handle()?, Task::builder("pick").prepare()?);
    /// # let mut job = task.job()?;
    /// let taken = handle.try_update(
    ///     &mut job,
    ///     |stock, _| stock.checked_sub(5).map(|left| *stock = left).ok_or("too few"),
    ///     |before, after, _| before - after == 5,
    /// )?;
    /// assert_eq!(taken, Err("too few"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for `update`. The body's error comes back inside `Ok`.
    #[inline(always)]
    pub fn try_update<R, E>(
        &mut self,
        job: &mut Job<'_>,
        body: impl FnMut(&mut T, &Execution<'_>) -> Result<R, E>,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<Result<R, E>, AccessError> {
        self.access::<true, _, _>(job, Spare::Copied, tested(body, test))
    }

    /// As [`update`](Self::update), with no acceptance test. It cannot fault, so nobody behind it
    /// executes beside it. The body still runs again if a request ahead commits first, or after an
    /// eviction.
    ///
    /// # Errors
    ///
    /// As for `update`, but never for the budget.
    #[inline(always)]
    pub fn update_untested<R>(
        &mut self,
        job: &mut Job<'_>,
        mut body: impl FnMut(&mut T) -> R,
    ) -> Result<R, AccessError> {
        let pass =
            |_: &T, after: &mut T, _: &Execution<'_>| Verdict::<R, Infallible>::Pass(body(after));
        self.access::<false, _, _>(job, Spare::Copied, pass)
            .map(section::accepted)
    }

    /// As [`update`](Self::update), for a whole new value: nothing is copied first. `body` gets the
    /// state, and a spare to fill.
    ///
    /// **The body must overwrite all of the spare**, which holds some old state, or one that failed
    /// its test. Whatever it leaves there is committed.
    ///
    /// ```
    /// # use left_rs::{GlobalResource, Task};
    /// let image = GlobalResource::new(vec![0_u8; 1 << 20]);
    /// let (mut camera, mut task) = (image.handle()?, Task::builder("camera").prepare()?);
    ///
    /// let frame = vec![7; 1 << 20];
    /// camera.replace(
    ///     &mut task.job()?,
    ///     |_old, new| new.copy_from_slice(&frame),
    ///     |_old, new, _| new[..64] == frame[..64],
    /// )?;
    /// assert_eq!(image.reader()?.read(|image| image[1000]), 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for `update`.
    #[inline(always)]
    pub fn replace<R>(
        &mut self,
        job: &mut Job<'_>,
        body: impl FnMut(&T, &mut T) -> R,
        test: impl FnMut(&T, &T, &R) -> bool,
    ) -> Result<R, AccessError> {
        self.access::<true, _, _>(job, Spare::AsItIs, replacing(body, test))
            .map(section::accepted)
    }

    /// Runs `body` on two copies, the second in `scratch`, and counts it as a fault if the states
    /// or the returned values differ. This is for state with no natural invariant. The body must be
    /// deterministic, and one execution is both runs. `scratch` is any value of `T`, made beforehand.
    ///
    /// # Errors
    ///
    /// As for [`update`](Self::update).
    pub fn update_twice<R: PartialEq>(
        &mut self,
        job: &mut Job<'_>,
        scratch: &mut T,
        mut body: impl FnMut(&mut T) -> R,
    ) -> Result<R, AccessError>
    where
        T: PartialEq,
    {
        let copier = self.writer.copier();
        let twice = |before: &T, after: &mut T, _: &Execution<'_>| {
            copier.copy(scratch, before);
            section::compare(after, scratch, &mut body)
        };
        self.access::<true, _, _>(job, Spare::Copied, twice)
            .map(section::accepted)
    }

    /// Gives an update a deadline, as in `handle.until(deadline).update(…)`. Past it, the request
    /// leaves with [`AccessError::TimedOut`].
    ///
    /// The clock is read while the request waits, and before the body runs again. So an update that
    /// needs neither commits however late it is, and a running body is never interrupted. Every wait
    /// counts, that at the core's gate too. Of two deadlines, the earlier holds.
    ///
    /// An update that has committed or declined reports that. It stops waiting for its round to
    /// close at the deadline, and its core's next request can then cost others one more round. The
    /// analysis assumes that no deadline passes.
    pub fn until(&mut self, deadline: Instant) -> Until<'_, T> {
        let (outer, deadline) = (self.deadline, clock::from_instant(deadline));
        self.deadline = Some(outer.map_or(deadline, |outer| outer.min(deadline)));
        Until(self, outer)
    }

    #[cfg(test)]
    pub(crate) fn spare(&self) -> u16 {
        self.writer.spare()
    }

    /// This handle's counts so far. Wait-free and real-time safe.
    pub fn counters(&self) -> Counters {
        self.writer.counters.snapshot()
    }

    /// Something to read the counts with, once the handle has moved into its task.
    pub fn monitor(&self) -> HandleMonitor {
        HandleMonitor(Arc::clone(&self.writer.counters))
    }

    #[inline(always)]
    fn access<const TESTED: bool, R, E>(
        &mut self,
        job: &Job<'_>,
        spare: Spare,
        execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, AccessError> {
        let update = Update::<TESTED> {
            job,
            deadline: &self.deadline,
        };
        let _section = InSection::enter()?;
        if unlikely(job.context.observations.is_some())
            || unlikely(self.writer.copier().is_custom())
        {
            let (writer, label) = (&mut self.writer, &self.label);
            return Ok(access_indirectly(writer, label, update, spare, &mut {
                execute
            })?);
        }
        Ok(self
            .writer
            .access(update, prepared(spare, Copier::CLONE_FROM, execute))?)
    }
}

/// The same, for an update that is recorded or has a copy function. A call in the middle would cost
/// every other update its registers.
#[inline(never)]
fn access_indirectly<T: Clone, const TESTED: bool, R, E>(
    writer: &mut Writer<T>,
    label: &Arc<Label>,
    update: Update<'_, TESTED>,
    spare: Spare,
    execute: &mut dyn FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Result<Result<R, E>, Failure> {
    let is_recorded = update.job.context.observations.is_some();
    let span = is_recorded.then(|| Span::update(label));
    let mut execute = prepared(spare, writer.copier(), execute);
    writer.access(update, |before, after, execution| match &span {
        Some(span) => span.executions().run(|| execute(before, after, execution)),
        None => execute(before, after, execution),
    })
}

impl<T> std::fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Handle")
            .field(&self.writer.counters.snapshot())
            .finish()
    }
}

/// A [`Handle`] whose updates have a deadline, from [`Handle::until`].
#[derive(Debug)]
#[must_use = "the deadline lasts as long as this value"]
pub struct Until<'a, T>(&'a mut Handle<T>, Option<u64>);

impl<T> std::ops::Deref for Until<'_, T> {
    type Target = Handle<T>;

    fn deref(&self) -> &Handle<T> {
        self.0
    }
}

impl<T> std::ops::DerefMut for Until<'_, T> {
    fn deref_mut(&mut self) -> &mut Handle<T> {
        self.0
    }
}

impl<T> Drop for Until<'_, T> {
    fn drop(&mut self) {
        self.0.deadline = self.1;
    }
}

/// Reads a handle's [`Counters`] from any thread, while the handle is in use and afterwards.
#[derive(Clone, Debug)]
pub struct HandleMonitor(pub(super) Arc<HandleCounters>);

impl HandleMonitor {
    /// The counts so far. Wait-free and real-time safe.
    pub fn counters(&self) -> Counters {
        self.0.snapshot()
    }
}
