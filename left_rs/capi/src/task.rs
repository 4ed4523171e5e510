//! Adopting a thread as a task, and its jobs.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use left_rs::{AdoptedTask, Job, Retry, TaskBuilder, TaskMonitor};

use crate::boundary::{create, destroy, enter, observe, require};
use crate::clock;
use crate::growable::{self, Growable};
use crate::status::{Failure, LEFT_RS_BUSY, LEFT_RS_JOB_OPEN, LEFT_RS_NO_JOB, Outcome, Status};

/// After a fault, keep the place in the queue and run again.
pub const LEFT_RS_RETRY_IN_PLACE: u32 = 0;
/// After a fault, leave, let more urgent jobs of the core run, and join again.
pub const LEFT_RS_RETRY_REQUEUE: u32 = 1;
// 2 stays an error, as the first release's tests expect.
/// Requeue, and also leave the queue while waiting if a more urgent job of the core is released. It
/// cannot be combined with `boost`.
pub const LEFT_RS_RETRY_YIELD: u32 = 3;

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
    /// Not 0: how long after its release a job is counted as late.
    pub deadline_ns: u64,
    /// Not 0: how long a job waits for a stalled task of its core before it runs unprotected.
    pub gate_limit_ns: u64,
    /// Not 0: how long a waiter spins before it sleeps, in place of 10 ms (2 us if not real-time).
    pub spin_limit_ns: u64,
}

// SAFETY: integers only, laid out without gaps.
unsafe impl Growable for TaskOptions {
    const FIRST_SIZE: usize = 56;
}

impl TaskOptions {
    fn new(struct_size: usize) -> Self {
        Self {
            struct_size,
            cpu: -1,
            ..Self::default()
        }
    }

    fn builder(self, name: &str) -> Outcome<TaskBuilder> {
        fn set<T>(
            builder: TaskBuilder,
            value: Option<T>,
            setter: fn(TaskBuilder, T) -> TaskBuilder,
        ) -> TaskBuilder {
            value.into_iter().fold(builder, setter)
        }
        let retry = match self.retry {
            LEFT_RS_RETRY_IN_PLACE => Retry::InPlace,
            LEFT_RS_RETRY_REQUEUE => Retry::Requeue,
            LEFT_RS_RETRY_YIELD => Retry::Yield,
            _ => return Err(Failure::invalid("retry is not a LEFT_RS_RETRY_ constant")),
        };
        if self.cpu < -1 {
            return Err(Failure::invalid("cpu must be a CPU's number, or -1"));
        }
        let given = |priority| (priority != 0).then_some(priority);
        let mut b = left_rs::Task::builder(name)
            .best_effort(self.best_effort != 0)
            .fault_budget(self.fault_budget)
            .retry(retry);
        b = set(b, self.cpu.try_into().ok(), TaskBuilder::cpu);
        b = set(b, given(self.priority), TaskBuilder::priority);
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

/// What has happened to a task so far.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Report {
    /// 1 if the thread is pinned and has a real-time priority. If 0, no time bound holds.
    pub real_time: u64,
    /// Jobs that have ended.
    pub jobs: u64,
    /// Jobs that ended after their deadline.
    pub deadline_misses: u64,
    /// Faults charged to the budgets of jobs that have ended.
    pub faults: u64,
    /// Waits for another task of the core to leave a critical section.
    pub gate_waits: u64,
    /// Jobs that gave such a wait up.
    pub unprotected_jobs: u64,
    /// The longest time from a release until its job was begun.
    pub worst_latency_ns: u64,
    /// The longest time from a release until its job ended.
    pub worst_response_ns: u64,
    /// The mean of that time.
    pub mean_response_ns: u64,
}

// SAFETY: `u64`s only.
unsafe impl Growable for Report {
    const FIRST_SIZE: usize = 72;
}

/// A thread's real-time settings and its open job. While a job is open, the task belongs to the
/// thread that began it.
pub struct Task {
    /// The token of the one thread that may touch the two cells.
    owner: AtomicU64,
    /// Borrows `adopted`, which is left alone while this is `Some`.
    job: UnsafeCell<Option<Job<'static>>>,
    adopted: UnsafeCell<AdoptedTask>,
    monitor: TaskMonitor,
    origin: Instant,
}

const NOBODY: u64 = 0;

/// Unlike a thread id, it is never given to a later thread.
fn token() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(NOBODY);
    thread_local!(static TOKEN: Cell<u64> = const { Cell::new(NOBODY) });
    if TOKEN.get() == NOBODY {
        // Relaxed: it only has to be unique.
        TOKEN.set(LAST.fetch_add(1, Relaxed) + 1);
    }
    TOKEN.get()
}

// Each of these runs under `enter`, so the owner is never in two of them at once.
impl Task {
    fn claim(&self) -> Outcome {
        // Acquire: our use of the cells must not race with the last owner's.
        match self
            .owner
            .compare_exchange(NOBODY, token(), Acquire, Relaxed)
        {
            Ok(_) => Ok(()),
            Err(owner) if owner == token() => Err(LEFT_RS_JOB_OPEN.into()),
            Err(_) => Err(LEFT_RS_BUSY.into()),
        }
    }

    /// Gives the task up, unless a job is open.
    fn settle(&self) {
        // SAFETY: only the owner calls this.
        if unsafe { &*self.job.get() }.is_none() {
            // Release: pairs with `claim`.
            self.owner.store(NOBODY, Release);
        }
    }

    /// Runs `f` between jobs, and keeps the job that it opens, if any.
    fn between_jobs(
        &self,
        f: impl FnOnce(&'static mut AdoptedTask) -> Outcome<Option<Job<'static>>>,
    ) -> Outcome {
        self.claim()?;
        // SAFETY: we are the owner and no job is open, so nothing borrows either cell. The task is
        // boxed, and cannot be freed while a job is open, so it outlives the job.
        let (adopted, job) = unsafe { (&mut *self.adopted.get(), &mut *self.job.get()) };
        let outcome = f(adopted).map(|opened| *job = opened);
        self.settle();
        outcome
    }

    fn with_slot<R>(&self, f: impl FnOnce(&mut Option<Job<'static>>) -> Outcome<R>) -> Outcome<R> {
        // Relaxed: only this thread writes its own token, so a match cannot be out of date.
        match self.owner.load(Relaxed) {
            NOBODY => Err(LEFT_RS_NO_JOB.into()),
            // SAFETY: we are the owner.
            owner if owner == token() => f(unsafe { &mut *self.job.get() }),
            _ => Err(LEFT_RS_BUSY.into()),
        }
    }

    pub(crate) fn with_job(&self, f: impl FnOnce(&mut Job<'_>) -> Outcome) -> Outcome {
        self.with_slot(|job| f(job.as_mut().ok_or(LEFT_RS_NO_JOB)?))
    }

    pub(crate) fn instant(&self, nanos: u64) -> Instant {
        self.origin + Duration::from_nanos(nanos)
    }
}

/// Fills `out` with the defaults. `size` is `sizeof *out`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_options_init(out: *mut TaskOptions, size: usize) -> Status {
    // SAFETY: the crate's contract.
    enter(|| unsafe { growable::write(TaskOptions::new(size), out, size) })
}

/// Prepares a task, on any thread. `options` may be null, for the defaults.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_new(
    name: *const c_char,
    options: *const TaskOptions,
    out: Option<&mut MaybeUninit<*mut Task>>,
) -> Status {
    create(out, || {
        // SAFETY: the crate's contract.
        let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) });
        require!(name);
        // SAFETY: the crate's contract.
        let options = unsafe { growable::read(options, TaskOptions::new(0)) }?;
        let adopted = options.builder(&name.to_string_lossy())?.prepare()?;
        Ok(Task {
            owner: AtomicU64::new(NOBODY),
            job: UnsafeCell::new(None),
            monitor: adopted.monitor(),
            adopted: UnsafeCell::new(adopted),
            origin: clock::origin()?,
        })
    })
}

/// Adopts the calling thread: gives it the task's CPU and priority. It allocates only if it fails,
/// and the thread is then as it was. Call it again if something else changes either setting.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_task_attach(task: Option<&Task>) -> Status {
    enter(|| {
        require!(task);
        task.between_jobs(|adopted| Ok(adopted.attach().map(|()| None)?))
    })
}

/// Copies the task's figures, from any thread at any time. `size` is `sizeof *out`. Real-time safe.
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
        };
        // SAFETY: the crate's contract.
        unsafe { growable::write(report, out, size) }
    })
}

/// Frees a task that has no open job. Its thread keeps its CPU and its priority.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_free(task: *mut Task) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(task, Task::claim) }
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
        let release = task.instant(release_ns);
        task.between_jobs(|adopted| Ok(Some(adopted.job_released_at(release)?)))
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
        drop(task.with_slot(|job| Ok(job.take()))?);
        task.settle();
        Ok(())
    })
}
