//! A task's jobs.

use std::mem::MaybeUninit;

use left_rs::{Job, SetupError};

use crate::boundary::{enter, require};
use crate::clock;
use crate::growable::{self, Growable};
use crate::status::{Failure, Outcome, Status};
use crate::task::Task;

/// When a job was due, and when it ran.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Timing {
    /// The point in time at which the job was due to start. An untimed job from
    /// `left_rs_job_begin` does not know, and gives the present.
    pub release_ns: u64,
    /// The point in time by which it should end, or 0 if it has no deadline.
    pub deadline_ns: u64,
    /// The task's period, or 0 if the job was not released periodically.
    pub period_ns: u64,
    /// The time from the release until the thread ran.
    pub latency_ns: u64,
    /// How many periodic releases were left out just before this one.
    pub skipped_releases: u64,
}

// SAFETY: `u64`s only.
unsafe impl Growable for Timing {
    const FIRST_SIZE: usize = 40;
}

/// Opens a job with a full fault budget. It reads the clock, and waits if a less urgent task of the
/// core is in a critical section. It attaches the thread if need be, and after that is real-time
/// safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_begin(task: Option<&Task>) -> Status {
    enter(|| {
        require!(task);
        task.between_jobs(|adopted| Ok(Some(adopted.job()?)))
    })
}

/// As `left_rs_job_begin`, for a job that was due at `release_ns`, so that its latency and its
/// response time include the wake-up. It does not sleep until then.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_begin_at(task: Option<&Task>, release_ns: u64) -> Status {
    enter(|| {
        require!(task);
        let release = task.origin.instant(release_ns);
        task.between_jobs(|adopted| Ok(Some(adopted.job_released_at(release)?)))
    })
}

/// Sleeps until the task's next periodic release, and then does as `left_rs_job_begin_at`. Releases
/// lie `period_ns` apart and do not drift, and `overrun` says what follows a late job. A signal does
/// not end the sleep.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_begin_next(task: Option<&Task>) -> Status {
    enter(|| {
        require!(task);
        task.between_jobs(|adopted| match adopted.next_job() {
            Err(SetupError::Missing { .. }) => Err(Failure::invalid(
                "the task has no period: set one in its options",
            )),
            opened => Ok(Some(opened?)),
        })
    })
}

/// Runs `change` on an open job that has a next release. The library's own refusal would allocate.
fn reschedule(task: Option<&Task>, change: impl FnOnce(&mut Job<'_>) -> Outcome) -> Status {
    enter(|| {
        require!(task);
        task.with_job(|job| match job.period() {
            Some(_) => change(job),
            None => Err(Failure::invalid(
                "this job was not released periodically, so it has no next release to move",
            )),
        })
    })
}

/// In a job from `left_rs_job_begin_next`: moves the next release, and with it all later ones. A
/// positive shift makes it later. Calls in one job add up. Use it to follow another clock. For the
/// analysis, the task's period is the shortest time between two releases. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_shift_next_release(task: Option<&Task>, shift_ns: i64) -> Status {
    reschedule(task, |job| Ok(job.shift_next_release(shift_ns)?))
}

/// In a job from `left_rs_job_begin_next`: changes the task's period. The next release comes
/// `period_ns` after this job's. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_set_period(task: Option<&Task>, period_ns: u64) -> Status {
    reschedule(task, |job| {
        let period = clock::optional(period_ns).ok_or(Failure::invalid("the period is 0"))?;
        Ok(job.set_period(period)?)
    })
}

/// Copies the open job's timing. `size` is `sizeof *out`. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_job_timing(
    task: Option<&Task>,
    out: *mut Timing,
    size: usize,
) -> Status {
    enter(|| {
        require!(task);
        task.with_job(|job| {
            let timing = Timing {
                release_ns: task.origin.nanos(job.release()),
                deadline_ns: job.deadline().map_or(0, |at| task.origin.nanos(at)),
                period_ns: job.period().map_or(0, clock::nanos),
                latency_ns: clock::nanos(job.latency()),
                skipped_releases: job.skipped_releases(),
            };
            // SAFETY: the crate's contract.
            unsafe { growable::write(timing, out, size) }
        })
    })
}

/// How many more faults the open job can absorb. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_faults_left(
    task: Option<&Task>,
    out: Option<&mut MaybeUninit<u32>>,
) -> Status {
    enter(|| {
        require!(task, out);
        task.with_job(|job| {
            out.write(job.faults_left());
            Ok(())
        })
    })
}

/// Ends the job that this thread began, and records its response time. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_job_end(task: Option<&Task>) -> Status {
    enter(|| {
        require!(task);
        task.end_job()
    })
}
