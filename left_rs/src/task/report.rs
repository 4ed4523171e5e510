//! What a task counts.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::section::Count;

/// What has happened to a task so far.
///
/// While the task runs, each field is exact for some recent moment, but not all for the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether the thread is pinned and has a real-time priority. If not, no time bound holds.
    pub real_time: bool,
    /// Jobs that have ended, in any way.
    pub jobs: u64,
    /// Jobs of a spawned task that returned an error.
    pub failed_jobs: u64,
    /// Jobs that ended after their deadline.
    pub deadline_misses: u64,
    /// Periodic jobs that ended after the next release was due.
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
    /// Jobs that gave that wait up, at the [gate limit](crate::TaskBuilder::gate_limit).
    pub unprotected_jobs: u64,
    /// The longest time from a release until the thread ran, before any wait at the gate.
    pub worst_latency: Duration,
    /// The longest time from a release to the end of its job.
    pub worst_response: Duration,
    /// The mean time from a release to the end of its job.
    pub mean_response: Duration,
}

/// The live form of [`Report`], with times in nanoseconds. Only the task's thread writes it, but
/// for `dropped_triggers`.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct TaskCounters {
    /// Zero or one.
    pub real_time: Count,
    pub jobs: Count,
    pub failed_jobs: Count,
    pub deadline_misses: Count,
    pub overruns: Count,
    pub skipped_releases: Count,
    pub faults: Count,
    pub gate_waits: Count,
    pub unprotected_jobs: Count,
    pub worst_latency: Count,
    pub worst_response: Count,
    pub total_response: Count,
    pub dropped_triggers: AtomicU64,
}

impl TaskCounters {
    pub fn report(&self) -> Report {
        let jobs = self.jobs.get();
        Report {
            real_time: self.real_time.get() == 1,
            jobs,
            failed_jobs: self.failed_jobs.get(),
            deadline_misses: self.deadline_misses.get(),
            overruns: self.overruns.get(),
            skipped_releases: self.skipped_releases.get(),
            // Relaxed: nothing is read through it.
            dropped_triggers: self.dropped_triggers.load(Relaxed),
            faults: self.faults.get(),
            gate_waits: self.gate_waits.get(),
            unprotected_jobs: self.unprotected_jobs.get(),
            worst_latency: Duration::from_nanos(self.worst_latency.get()),
            worst_response: Duration::from_nanos(self.worst_response.get()),
            mean_response: Duration::from_nanos(self.total_response.get() / jobs.max(1)),
        }
    }
}

/// Reads a task's [`Report`] from any thread, while the task runs and afterwards.
#[derive(Clone, Debug)]
pub struct TaskMonitor(pub(super) Arc<TaskCounters>);

impl TaskMonitor {
    /// The figures so far. Wait-free and real-time safe.
    pub fn report(&self) -> Report {
        self.0.report()
    }
}
