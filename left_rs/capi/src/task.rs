//! Adopting a thread as a task.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use left_rs::{AdoptedTask, Job, TaskMonitor};

use crate::boundary::{create, destroy, enter, require};
use crate::clock::Origin;
use crate::growable;
use crate::status::{LEFT_RS_BUSY, LEFT_RS_JOB_OPEN, LEFT_RS_NO_JOB, Outcome, Status};
use crate::task_options::TaskOptions;

/// A thread's real-time settings and its open job. While a job is open, the task belongs to the
/// thread that began it.
pub struct Task {
    /// The token of the one thread that may touch the two cells.
    owner: AtomicU64,
    /// Borrows `adopted`, which is left alone while this is `Some`.
    job: UnsafeCell<Option<Job<'static>>>,
    adopted: UnsafeCell<AdoptedTask>,
    pub(crate) monitor: TaskMonitor,
    pub(crate) origin: Origin,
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
    pub(crate) fn between_jobs(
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

    #[inline(always)]
    fn with_slot<R>(&self, f: impl FnOnce(&mut Option<Job<'static>>) -> Outcome<R>) -> Outcome<R> {
        // Relaxed: only this thread writes its own token, so a match cannot be out of date.
        match self.owner.load(Relaxed) {
            NOBODY => Err(LEFT_RS_NO_JOB.into()),
            // SAFETY: we are the owner.
            owner if owner == token() => f(unsafe { &mut *self.job.get() }),
            _ => Err(LEFT_RS_BUSY.into()),
        }
    }

    #[inline(always)]
    pub(crate) fn with_job(&self, f: impl FnOnce(&mut Job<'_>) -> Outcome) -> Outcome {
        self.with_slot(|job| f(job.as_mut().ok_or(LEFT_RS_NO_JOB)?))
    }

    pub(crate) fn end_job(&self) -> Outcome {
        drop(self.with_slot(|job| Ok(job.take()))?);
        self.settle();
        Ok(())
    }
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
        let origin = Origin::find()?;
        let adopted = options
            .builder(&name.to_string_lossy(), origin)?
            .prepare()?;
        Ok(Task {
            owner: AtomicU64::new(NOBODY),
            job: UnsafeCell::new(None),
            monitor: adopted.monitor(),
            adopted: UnsafeCell::new(adopted),
            origin,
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

/// Returns the calling thread to how it was before it first attached: its policy and priority if the
/// task has a priority, and its affinity if the task has a CPU. The next job attaches it again.
///
/// It does nothing if no thread is attached, and gives `LEFT_RS_INVALID_ARGUMENT` if another is. It
/// allocates only if it fails.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_task_detach(task: Option<&Task>) -> Status {
    enter(|| {
        require!(task);
        task.between_jobs(|adopted| Ok(adopted.detach().map(|()| None)?))
    })
}

/// Frees a task that has no open job. Unless it was detached, its thread keeps its CPU and its
/// priority.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_task_free(task: *mut Task) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(task, Task::claim) }
}
