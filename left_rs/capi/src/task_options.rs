//! A task's settings.

use left_rs::{Overrun, Retry, TaskBuilder};

use crate::boundary::enter;
use crate::clock::{self, Origin};
use crate::growable::{self, Growable};
use crate::status::{Failure, Outcome, Status};

/// After a fault, keep the place in the queue and run again.
pub const LEFT_RS_RETRY_IN_PLACE: u32 = 0;
/// After a fault, leave, let more urgent jobs of the core run, and join again.
pub const LEFT_RS_RETRY_REQUEUE: u32 = 1;
// 2 stays an error, as the first release's tests expect.
/// Requeue, and also leave the queue while waiting if a more urgent job of the core is released. It
/// cannot be combined with `boost`.
pub const LEFT_RS_RETRY_YIELD: u32 = 3;

/// After an overrun, leave out the releases that have passed, and go on with the next one.
pub const LEFT_RS_OVERRUN_SKIP: u32 = 0;
/// After an overrun, run a job for each release that has passed, back to back.
pub const LEFT_RS_OVERRUN_CATCH_UP: u32 = 1;

/// The task has a lender unless it is best-effort.
pub const LEFT_RS_LENDER_DEFAULT: u64 = 0;
/// The task has a lender.
pub const LEFT_RS_LENDER_ON: u64 = 1;
/// The task has no lender, so making it starts no thread.
pub const LEFT_RS_LENDER_OFF: u64 = 2;

/// A task's settings. Start with `left_rs_task_options_init`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct TaskOptions {
    /// Set by `left_rs_task_options_init`.
    pub struct_size: usize,
    /// The kernel's number of the CPU to pin to. The default, -1, keeps the thread's affinity.
    pub cpu: i32,
    /// The `SCHED_FIFO` priority, from 1 to 99. The default, 0, keeps the thread's own.
    pub priority: i32,
    /// Not 0: no pinning, priority or gate, so no privileges are needed and no time bound holds.
    pub best_effort: u32,
    /// How many faults each job absorbs, over all its sections. The default is 0.
    pub fault_budget: u32,
    /// One of the `LEFT_RS_RETRY_` constants. The default is `LEFT_RS_RETRY_IN_PLACE`.
    pub retry: u32,
    /// Not 0: the priority to take, by system call, during each access. Use it if the core runs
    /// more urgent code that is not inside a job.
    pub boost: i32,
    /// Not 0: how long after its release a job is counted as late. The default is the period.
    pub deadline_ns: u64,
    /// Not 0: how long a job waits for a stalled task of its core before it runs unprotected.
    pub gate_limit_ns: u64,
    /// Not 0: how long a waiter spins before it sleeps. The default is 10 ms, or a quarter of
    /// `RLIMIT_RTTIME` if that is less, and 2 us for a task that is not real-time.
    pub spin_limit_ns: u64,
    // The first release's tests set these bytes, and expect a refusal.
    /// Must be 0.
    pub reserved: u64,
    /// Not 0: the time between the releases of `left_rs_job_begin_next`.
    pub period_ns: u64,
    /// Not 0: the point in time of the first periodic release. By default it comes at once. Give
    /// several tasks points a little in the future, to fix their phases.
    pub start_ns: u64,
    /// One of the `LEFT_RS_OVERRUN_` constants. The default is `LEFT_RS_OVERRUN_SKIP`.
    pub overrun: u32,
    /// Not 0: if the priority or the boost is refused, run best-effort in place of giving
    /// `LEFT_RS_NOT_PERMITTED`. The report's `real_time` tells which it was.
    pub best_effort_if_refused: u32,
    /// Not 0: jobs do not read the clock as they begin and end. The report then has no response
    /// times, percentiles or deadline misses, and `deadline_ns` must be 0.
    pub untimed_jobs: u64,
    /// One of the `LEFT_RS_LENDER_` constants. A lender is a small thread that starts with the task.
    /// It lends the task's priority to a preempted holder, while the task stays free to act on its
    /// limits. Without one, no limit ends such a wait while the holder runs.
    pub lender: u64,
}

// SAFETY: integers only, laid out without gaps.
unsafe impl Growable for TaskOptions {
    const FIRST_SIZE: usize = 56;
}

impl TaskOptions {
    pub(crate) fn new(struct_size: usize) -> Self {
        Self {
            struct_size,
            cpu: -1,
            ..Self::default()
        }
    }

    pub(crate) fn builder(self, name: &str, origin: Origin) -> Outcome<TaskBuilder> {
        fn set<T>(
            builder: TaskBuilder,
            value: Option<T>,
            setter: fn(TaskBuilder, T) -> TaskBuilder,
        ) -> TaskBuilder {
            value.into_iter().fold(builder, setter)
        }
        if self.reserved != 0 {
            return Err(growable::unknown_option());
        }
        let retry = match self.retry {
            LEFT_RS_RETRY_IN_PLACE => Retry::InPlace,
            LEFT_RS_RETRY_REQUEUE => Retry::Requeue,
            LEFT_RS_RETRY_YIELD => Retry::Yield,
            _ => return Err(Failure::invalid("retry is not a LEFT_RS_RETRY_ constant")),
        };
        let overrun = match self.overrun {
            LEFT_RS_OVERRUN_SKIP => Overrun::Skip,
            LEFT_RS_OVERRUN_CATCH_UP => Overrun::CatchUp,
            _ => {
                return Err(Failure::invalid(
                    "overrun is not a LEFT_RS_OVERRUN_ constant",
                ));
            }
        };
        let lender = match self.lender {
            LEFT_RS_LENDER_DEFAULT => None,
            LEFT_RS_LENDER_ON => Some(true),
            LEFT_RS_LENDER_OFF => Some(false),
            _ => return Err(Failure::invalid("lender is not a LEFT_RS_LENDER_ constant")),
        };
        if self.untimed_jobs != 0 && self.deadline_ns != 0 {
            return Err(Failure::invalid(
                "untimed jobs cannot have a deadline, as no miss could be counted",
            ));
        }
        if self.cpu < -1 {
            return Err(Failure::invalid("cpu must be a CPU's number, or -1"));
        }
        let given = |priority| (priority != 0).then_some(priority);
        let mut b = left_rs::Task::builder(name)
            .best_effort(self.best_effort != 0)
            .fault_budget(self.fault_budget)
            .retry(retry)
            .overrun(overrun)
            .time_jobs(self.untimed_jobs == 0);
        if self.best_effort_if_refused != 0 {
            b = b.best_effort_if_refused();
        }
        if self.start_ns != 0 {
            b = b.start_at(origin.instant(self.start_ns));
        }
        b = set(b, clock::optional(self.period_ns), TaskBuilder::period);
        b = set(b, self.cpu.try_into().ok(), TaskBuilder::cpu);
        b = set(b, given(self.priority), TaskBuilder::priority);
        b = set(b, lender, TaskBuilder::lender);
        b = set(b, given(self.boost), TaskBuilder::boost);
        b = set(b, clock::optional(self.deadline_ns), TaskBuilder::deadline);
        b = set(
            b,
            clock::optional(self.gate_limit_ns),
            TaskBuilder::gate_limit,
        );
        b = set(
            b,
            clock::optional(self.spin_limit_ns),
            TaskBuilder::spin_limit,
        );
        Ok(b)
    }
}

/// Fills `out` with the defaults. `size` is `sizeof *out`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_options_init(out: *mut TaskOptions, size: usize) -> Status {
    // SAFETY: the crate's contract.
    enter(|| unsafe { growable::write(TaskOptions::new(size), out, size) })
}
