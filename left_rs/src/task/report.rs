//! What a task counts.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::window::{Histogram, Percentiles};
use crate::os::placement::PlacementWatch;
use crate::preemption;
use crate::section::Count;

/// What has happened to a task so far.
///
/// While the task runs, each field is exact for some recent moment, but not all for the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether the thread is pinned and has its real-time priority. If not, no time bound holds.
    ///
    /// The kernel is asked when the report is made, so this turns false as soon as the thread is
    /// lowered, unpinned or moved from outside. A task that has ended keeps its last answer.
    pub real_time: bool,
    /// Jobs that have ended, in any way.
    pub jobs: u64,
    /// Jobs of a spawned task that returned an error.
    pub failed_jobs: u64,
    /// Jobs that ended after their deadline. Also wake-ups that came after it, and so late that
    /// [`Overrun::Skip`](crate::Overrun::Skip) left their job out.
    pub deadline_misses: u64,
    /// Jobs that ended after the next release was due. Under [`Overrun::Skip`](crate::Overrun::Skip),
    /// also wake-ups that came a whole period late.
    pub overruns: u64,
    /// Periodic releases left out under [`Overrun::Skip`](crate::Overrun::Skip).
    pub skipped_releases: u64,
    /// Events that found a sporadic task's backlog full.
    pub dropped_triggers: u64,
    /// Faults charged to the jobs' budgets, in sections of every kind, as of the last job's end.
    /// A fault in a copy that was stale anyway is not charged, and not counted.
    pub faults: u64,
    /// Times that a job waited for another task of its core to leave a critical section.
    pub gate_waits: u64,
    /// Jobs that gave that wait up at the [gate limit](crate::TaskBuilder::gate_limit), or that were
    /// refused their [boost](crate::TaskBuilder::boost).
    pub unprotected_jobs: u64,
    /// Waits in which the task lent its priority to a member of the queue: to one that was not
    /// running, or to one of another process that took long. The analysis covers only loans to a
    /// member that runs.
    pub priority_loans: u64,
    /// Waits, in a queue or at the gate, that had a limit or could yield, and in which the task had
    /// to lend without a [lender](crate::TaskBuilder::lender). Each could last for as long as the
    /// other thread ran, past an overrun limit, a gate limit or a deadline.
    pub direct_loans: u64,
    /// The longest time from a release until the thread ran, before any wait at the gate. It
    /// includes wake-ups whose job was left out, so it can exceed `worst_response`.
    pub worst_latency: Duration,
    /// The longest time from a release to the end of its job.
    pub worst_response: Duration,
    /// The mean time from a release to the end of its job.
    pub mean_response: Duration,
    /// The timed jobs in the window: those that have ended since the task began, or since
    /// [`TaskMonitor::restart_window`].
    pub window_jobs: u64,
    /// The latencies of the jobs in the window.
    pub latency: Percentiles,
    /// The response times of the jobs in the window.
    pub response: Percentiles,
}

/// The live form of [`Report`], with times in nanoseconds. Only the task's thread writes it, but
/// for `dropped_triggers`, `placement` and the start of the window.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct TaskCounters {
    pub placement: PlacementWatch,
    pub preemption: Arc<preemption::Counts>,
    pub jobs: Count,
    pub failed_jobs: Count,
    pub deadline_misses: Count,
    pub overruns: Count,
    pub skipped_releases: Count,
    pub faults: Count,
    pub worst_latency: Count,
    worst_response: Count,
    total_response: Count,
    pub dropped_triggers: AtomicU64,
    latencies: Histogram,
    responses: Histogram,
}

impl TaskCounters {
    /// Counts the times of a job that has ended.
    #[inline]
    pub fn add_times(&self, latency: u64, response: u64, late: bool) {
        self.deadline_misses.add(late.into());
        self.worst_response.raise_to(response);
        self.total_response.add(response);
        self.latencies.add(latency);
        self.responses.add(response);
    }

    pub fn report(&self) -> Report {
        let jobs = self.jobs.get();
        let (_, latency) = self.latencies.summary(self.worst_latency.get());
        let (window_jobs, response) = self.responses.summary(self.worst_response.get());
        Report {
            real_time: self.placement.holds(),
            jobs,
            failed_jobs: self.failed_jobs.get(),
            deadline_misses: self.deadline_misses.get(),
            overruns: self.overruns.get(),
            skipped_releases: self.skipped_releases.get(),
            // Relaxed: nothing is read through it.
            dropped_triggers: self.dropped_triggers.load(Relaxed),
            faults: self.faults.get(),
            gate_waits: self.preemption.gate_waits.get(),
            unprotected_jobs: self.preemption.unprotected_jobs.get(),
            priority_loans: self.preemption.priority_loans.get(),
            direct_loans: self.preemption.direct_loans.get(),
            worst_latency: Duration::from_nanos(self.worst_latency.get()),
            worst_response: Duration::from_nanos(self.worst_response.get()),
            mean_response: Duration::from_nanos(self.total_response.get() / jobs.max(1)),
            window_jobs,
            latency,
            response,
        }
    }
}

/// Reads a task's [`Report`] from any thread, while the task runs and afterwards.
#[derive(Clone, Debug)]
pub struct TaskMonitor(pub(super) Arc<TaskCounters>);

impl TaskMonitor {
    /// The figures so far.
    ///
    /// It takes a few microseconds, allocates nothing and never waits for the task. For a real-time
    /// task it makes a few system calls that do not block.
    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// Starts a new window for the report's percentiles, for every reader of this task. The other
    /// figures go on counting. Wait-free and real-time safe, and it costs the task nothing.
    ///
    /// A job that ends during the call may fall on either side.
    ///
    /// ```
    /// let mut task = left_rs::Task::builder("control").prepare()?;
    /// let monitor = task.monitor();
    /// drop(task.job()?); // warming up
    /// monitor.restart_window();
    /// drop(task.job()?);
    ///
    /// let report = monitor.report();
    /// assert_eq!((report.jobs, report.window_jobs), (2, 1));
    /// println!("99 % of the jobs took at most {:?}", report.response.p99);
    /// # Ok::<(), left_rs::SetupError>(())
    /// ```
    pub fn restart_window(&self) {
        self.0.latencies.restart();
        self.0.responses.restart();
    }
}
