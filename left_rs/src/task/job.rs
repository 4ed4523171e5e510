//! One job of a task.

use std::marker::PhantomData;
use std::time::{Duration, Instant};

use super::config::positive;
use super::context::Context;
use super::release::{Periodic, Release};
use crate::os::clock;
use crate::os::thread::InSection;
use crate::section::{Exhausted, FaultBudget};
use crate::{AccessError, SetupError, recording};

/// The release time of a job that has not read the clock.
pub(super) const UNTIMED: u64 = u64::MAX;

/// One release of a task: its fault budget, and its right to enter sections.
///
/// Every section borrows the job, so sections cannot nest:
///
/// ```compile_fail,E0499
/// # use left_rs::{Handle, Job};
/// fn nest(a: &mut Handle<u32>, b: &mut Handle<u32>, job: &mut Job<'_>) {
///     let _ = a.update_untested(job, |_| b.update_untested(job, |_| ()));
/// }
/// ```
///
/// Nor can a job leave its thread:
///
/// ```compile_fail,E0277
/// fn send(job: left_rs::Job<'_>) {
///     std::thread::scope(|scope| drop(scope.spawn(move || drop(job))));
/// }
/// ```
///
/// Dropping it ends the job and records its response time. A job that is forgotten is not counted;
/// it holds no lock. Its methods are wait-free and real-time safe.
pub struct Job<'a> {
    pub(crate) context: &'a Context,
    pub(crate) budget: FaultBudget,
    release: u64,
    latency: u64,
    skipped: u64,
    /// Counted from the release.
    deadline: Option<u64>,
    grid: Option<&'a Periodic>,
    _not_send: PhantomData<*const ()>,
}

impl<'a> Job<'a> {
    #[inline(always)]
    pub(super) fn open(context: &'a Context, release: Release<'a>) -> Self {
        let latency = release.now.saturating_sub(release.due);
        context.counters.worst_latency.raise_to(latency);
        // A job opened inside a critical section would wait for its own thread.
        if !InSection::is_entered() {
            context.preemption.pass();
        }
        if let Some(observations) = &context.observations {
            recording::begin_job(
                observations,
                Some(release.due).filter(|&due| due != UNTIMED),
            );
        }
        let grid = release.grid;
        Self {
            context,
            budget: FaultBudget::new(context.fault_budget),
            release: release.due,
            latency,
            skipped: release.skipped,
            deadline: context.deadline.or(grid.map(|grid| grid.period.get())),
            grid,
            _not_send: PhantomData,
        }
    }
}

impl Job<'_> {
    /// When the job was due to start. Response times and deadlines count from here.
    ///
    /// A job from [`AdoptedTask::job`](crate::AdoptedTask::job) that is
    /// [not timed](crate::TaskBuilder::time_jobs) does not know, and gives the time of this call.
    pub fn release(&self) -> Instant {
        match self.release {
            UNTIMED => Instant::now(),
            release => clock::to_instant(release),
        }
    }

    /// When the job should have ended. `None` for a job of an adopted task that has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        Some(clock::to_instant(
            self.release.saturating_add(self.deadline?),
        ))
    }

    /// The task's period, if this job was released periodically.
    pub fn period(&self) -> Option<Duration> {
        Some(Duration::from_nanos(self.grid?.period.get()))
    }

    /// Moves the task's next release, and with it all later ones, by this many nanoseconds: later
    /// if positive, earlier if negative. Calls in one job add up. Use it to follow another clock.
    ///
    /// The next release always comes after this job's. If it has passed when the job ends, that is
    /// an [overrun](crate::Overrun). For the analysis, the task's period is the shortest time
    /// between two releases that the shifts can produce, so clamp them.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let period = Duration::from_millis(1);
    /// let task = left_rs::Task::builder("bus").period(period);
    /// let mut task = task.overrun(left_rs::Overrun::CatchUp).prepare()?;
    ///
    /// let mut job = task.next_job()?;
    /// let first = job.release();
    /// job.shift_next_release(-20_000)?;
    /// drop(job);
    /// assert_eq!(task.next_job()?.release() - first, Duration::from_micros(980));
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`SetupError::Invalid`] if the job was not released periodically. Only an error allocates.
    pub fn shift_next_release(&mut self, nanos: i64) -> Result<(), SetupError> {
        let grid = self.grid("shift", nanos)?;
        grid.shift.set(grid.shift.get().saturating_add(nanos));
        Ok(())
    }

    /// Changes the task's period. The next release comes `period` after this job's. Unless the task
    /// was given a deadline, the deadline of later jobs is the new period.
    ///
    /// For the analysis, the task's period is the shortest that it ever has.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let mut task = left_rs::Task::builder("poll").period(Duration::from_millis(1)).prepare()?;
    /// task.next_job()?.set_period(Duration::from_millis(2))?;
    /// assert_eq!(task.next_job()?.period(), Some(Duration::from_millis(2)));
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`SetupError::Invalid`] for zero, or if the job was not released periodically. Only an error
    /// allocates.
    pub fn set_period(&mut self, period: Duration) -> Result<(), SetupError> {
        let grid = self.grid("period", period)?;
        grid.period.set(clock::nanos(positive("period", period)?));
        Ok(())
    }

    fn grid(
        &self,
        setting: &'static str,
        value: impl std::fmt::Debug,
    ) -> Result<&Periodic, SetupError> {
        let cure = "only a job from `spawn_periodic` or `next_job` has a next release to move";
        self.grid
            .ok_or_else(|| SetupError::invalid(setting, value, cure))
    }

    /// The time from the release until the thread ran, before any wait at the gate.
    pub fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency)
    }

    /// How many periodic releases were left out just before this one.
    pub fn skipped_releases(&self) -> u64 {
        self.skipped
    }

    /// How many more faults this job can absorb, in sections of every kind.
    #[inline]
    pub fn faults_left(&self) -> u32 {
        self.budget.left()
    }

    /// Whether the thread is pinned and has its real-time priority.
    ///
    /// It reads the clock. At most twice a second it also makes a few system calls that do not
    /// block, to learn whether either was taken away from outside.
    pub fn is_real_time(&self) -> bool {
        self.context.is_real_time()
    }

    /// Charges a fault to the budget, if there is any left.
    pub(crate) fn charge(&self) -> Result<(), AccessError> {
        self.budget
            .charge()
            .map_err(|Exhausted| AccessError::BudgetExhausted)
    }
}

impl Drop for Job<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let (context, counters) = (self.context, &*self.context.counters);
        if let Some(observations) = &context.observations {
            recording::end_job(observations, self.grid.map(Periodic::step));
        }
        if context.timed {
            let response = clock::now().saturating_sub(self.release);
            let late = self.deadline.is_some_and(|deadline| response > deadline);
            counters.add_times(self.latency, response, late);
        }
        let faults = context.fault_budget - self.budget.left();
        counters.faults.add(faults.into());
        counters.jobs.add(1);
    }
}

impl std::fmt::Debug for Job<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Job")
            .field("release", &self.release())
            .field("faults_left", &self.faults_left())
            .finish_non_exhaustive()
    }
}
