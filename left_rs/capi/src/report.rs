//! A task's figures.

use crate::boundary::{observe, require};
use crate::clock;
use crate::growable::{self, Growable};
use crate::status::Status;
use crate::task::Task;

/// How a time is distributed over the jobs of a window. Each figure is rounded up, by at most 1/16.
/// All are 0 while the window has no job. This struct never grows.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Percentiles {
    /// Half of the jobs took no longer than this.
    pub p50_ns: u64,
    /// 90 % took no longer.
    pub p90_ns: u64,
    /// 99 % took no longer.
    pub p99_ns: u64,
    /// 99.9 % took no longer.
    pub p999_ns: u64,
    /// None took longer.
    pub max_ns: u64,
}

impl From<left_rs::Percentiles> for Percentiles {
    fn from(times: left_rs::Percentiles) -> Self {
        Self {
            p50_ns: clock::nanos(times.p50),
            p90_ns: clock::nanos(times.p90),
            p99_ns: clock::nanos(times.p99),
            p999_ns: clock::nanos(times.p999),
            max_ns: clock::nanos(times.max),
        }
    }
}

/// What has happened to a task so far.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Report {
    /// 1 if the thread is now pinned and has its real-time priority. If 0, no time bound holds.
    pub real_time: u64,
    /// Jobs that have ended.
    pub jobs: u64,
    /// Jobs that ended after their deadline. Also wake-ups that came after it, and so late that
    /// `LEFT_RS_OVERRUN_SKIP` left their job out.
    pub deadline_misses: u64,
    /// Faults charged to the budgets of jobs that have ended.
    pub faults: u64,
    /// Waits for another task of the core to leave a critical section.
    pub gate_waits: u64,
    /// Jobs that gave such a wait up, or that were refused their boost.
    pub unprotected_jobs: u64,
    /// The longest time from a release until the thread ran, even if its job was then left out.
    pub worst_latency_ns: u64,
    /// The longest time from a release until its job ended.
    pub worst_response_ns: u64,
    /// The mean of that time.
    pub mean_response_ns: u64,
    /// Periodic jobs that ended after the next release was due. Under `LEFT_RS_OVERRUN_SKIP`, also
    /// wake-ups that came a whole period late.
    pub overruns: u64,
    /// Releases left out under `LEFT_RS_OVERRUN_SKIP`.
    pub skipped_releases: u64,
    /// The timed jobs in the window: those that have ended since the task was made, or since
    /// `left_rs_task_restart_window`.
    pub window_jobs: u64,
    /// The latencies of the jobs in the window.
    pub latency: Percentiles,
    /// The response times of the jobs in the window.
    pub response: Percentiles,
    /// Waits in which the task lent its priority to a member of the queue.
    pub priority_loans: u64,
    /// Waits that had a limit or could yield, and in which it had to lend without a lender.
    pub direct_loans: u64,
}

// SAFETY: `u64`s only.
unsafe impl Growable for Report {
    const FIRST_SIZE: usize = 72;
}

/// Copies the task's figures, from any thread at any time. `size` is `sizeof *out`. Real-time safe,
/// but it takes microseconds and makes a few system calls that do not block.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_report(
    task: Option<&Task>,
    out: *mut Report,
    size: usize,
) -> Status {
    observe(|| {
        require!(task);
        let report = task.monitor.report();
        let report = Report {
            real_time: report.real_time.into(),
            jobs: report.jobs,
            deadline_misses: report.deadline_misses,
            faults: report.faults,
            gate_waits: report.gate_waits,
            unprotected_jobs: report.unprotected_jobs,
            worst_latency_ns: clock::nanos(report.worst_latency),
            worst_response_ns: clock::nanos(report.worst_response),
            mean_response_ns: clock::nanos(report.mean_response),
            overruns: report.overruns,
            skipped_releases: report.skipped_releases,
            window_jobs: report.window_jobs,
            latency: report.latency.into(),
            response: report.response.into(),
            priority_loans: report.priority_loans,
            direct_loans: report.direct_loans,
        };
        // SAFETY: the crate's contract.
        unsafe { growable::write(report, out, size) }
    })
}

/// Starts a new window for the report's percentiles, from any thread at any time. The other figures
/// go on counting. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_task_restart_window(task: Option<&Task>) -> Status {
    observe(|| {
        require!(task);
        task.monitor.restart_window();
        Ok(())
    })
}
