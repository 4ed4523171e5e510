//! A task's updates of a global resource.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use left_rs::HandleMonitor;

use crate::block::Block;
use crate::boundary::{create, destroy, enter, observe, require};
use crate::callback::{self, Body, Change, Fill, Test};
use crate::exclusive::Exclusive;
use crate::global::Global;
use crate::growable::{self, Growable};
use crate::status::Status;
use crate::task::Task;

/// One task's right to update a global resource.
pub struct Handle {
    inner: Exclusive<left_rs::Handle<Block>>,
    monitor: HandleMonitor,
}

/// What has happened to the updates made through one handle or updater.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Counters {
    /// Updates that changed the state.
    pub commits: u64,
    /// Commits made past an earlier request that had faulted or declined.
    pub overtakes: u64,
    /// Runs repeated after a fault.
    pub fault_reexecutions: u64,
    /// Runs repeated, at no charge, because another request committed first.
    pub data_reexecutions: u64,
    /// Requests that arrived during a round and waited for its end.
    pub synchronisation_waits: u64,
    /// Requests evicted for holding up the others.
    pub evictions: u64,
    /// The most rounds that one request saw.
    pub worst_rounds: u64,
    /// Times that a request gave its place up to a more urgent job, under `LEFT_RS_RETRY_YIELD`.
    pub yields: u64,
}

// SAFETY: `u64`s only.
unsafe impl Growable for Counters {
    const FIRST_SIZE: usize = 56;
}

impl From<left_rs::Counters> for Counters {
    fn from(counters: left_rs::Counters) -> Self {
        Self {
            commits: counters.commits,
            overtakes: counters.overtakes,
            fault_reexecutions: counters.fault_reexecutions,
            data_reexecutions: counters.data_reexecutions,
            synchronisation_waits: counters.synchronisation_waits,
            evictions: counters.evictions,
            worst_rounds: counters.worst_rounds,
            yields: counters.yields,
        }
    }
}

/// Makes a handle and its buffers. A resource takes 256 handles and updaters together, and a shared
/// one as many as its `writers`.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_handle_new(
    global: Option<&Global>,
    out: Option<&mut MaybeUninit<*mut Handle>>,
) -> Status {
    create(out, || {
        require!(global);
        let handle = global.0.handle()?;
        Ok(Handle {
            monitor: handle.monitor(),
            inner: Exclusive::new(handle),
        })
    })
}

#[inline(always)]
unsafe fn update(
    handle: Option<&Handle>,
    task: Option<&Task>,
    (body, test, context): (Body, Test, *mut c_void),
    deadline_ns: Option<u64>,
) -> Status {
    enter(|| {
        require!(handle, task);
        // SAFETY: the crate's contract.
        let (body, test) = unsafe {
            (
                callback::body(body, context)?,
                callback::test(test, context)?,
            )
        };
        task.with_job(|job| {
            handle.inner.with(|handle| {
                let body = callback::polling(body);
                Ok(match deadline_ns {
                    Some(at) => handle
                        .until(task.origin.instant(at))
                        .try_update(job, body, test),
                    None => handle.try_update(job, body, test),
                }??)
            })
        })
    })
}

/// In the task's open job, runs `body` on a copy of the state and commits it if `test` accepts.
/// After a fault the job's budget is charged and the body runs again. Unless the result is
/// `LEFT_RS_OK`, the state is untouched.
///
/// Real-time safe. Uncontended, it makes no system call and reads no clock. A request with `n - 1`
/// faults and `m` requests ahead of it takes at most `n + m + 1` executions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_update(
    handle: Option<&Handle>,
    task: Option<&Task>,
    body: Body,
    test: Test,
    context: *mut c_void,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { update(handle, task, (body, test, context), None) }
}

/// As `left_rs_handle_update`, but gives `LEFT_RS_TIMED_OUT` if it would wait or run again after
/// `deadline_ns`. A running body is never interrupted.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_update_until(
    handle: Option<&Handle>,
    task: Option<&Task>,
    body: Body,
    test: Test,
    context: *mut c_void,
    deadline_ns: u64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { update(handle, task, (body, test, context), Some(deadline_ns)) }
}

/// As `left_rs_handle_update`, with no test. It cannot fault, so nobody behind it runs beside it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_update_untested(
    handle: Option<&Handle>,
    task: Option<&Task>,
    change: Change,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(handle, task);
        // SAFETY: the crate's contract.
        let change = unsafe { callback::change(change, context) }?;
        task.with_job(|job| handle.inner.with(|h| Ok(h.update_untested(job, change)?)))
    })
}

unsafe fn replace(
    handle: Option<&Handle>,
    task: Option<&Task>,
    (fill, test, context): (Fill, Test, *mut c_void),
    deadline_ns: Option<u64>,
) -> Status {
    enter(|| {
        require!(handle, task);
        // SAFETY: the crate's contract.
        let (fill, test) = unsafe {
            (
                callback::fill(fill, context)?,
                callback::test(test, context)?,
            )
        };
        task.with_job(|job| {
            handle.inner.with(|handle| match deadline_ns {
                Some(at) => Ok(handle
                    .until(task.origin.instant(at))
                    .replace(job, fill, test)?),
                None => Ok(handle.replace(job, fill, test)?),
            })
        })
    })
}

/// As `left_rs_handle_update`, for a whole new value: nothing is copied first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_replace(
    handle: Option<&Handle>,
    task: Option<&Task>,
    fill: Fill,
    test: Test,
    context: *mut c_void,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { replace(handle, task, (fill, test, context), None) }
}

/// As `left_rs_handle_replace`, with a deadline as for `left_rs_handle_update_until`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_replace_until(
    handle: Option<&Handle>,
    task: Option<&Task>,
    fill: Fill,
    test: Test,
    context: *mut c_void,
    deadline_ns: u64,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { replace(handle, task, (fill, test, context), Some(deadline_ns)) }
}

/// Copies the counts, from any thread at any time. `size` is `sizeof *out`. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_counters(
    handle: Option<&Handle>,
    out: *mut Counters,
    size: usize,
) -> Status {
    observe(|| {
        require!(handle);
        // SAFETY: the crate's contract.
        unsafe { growable::write(handle.monitor.counters().into(), out, size) }
    })
}

/// Frees a handle. This takes a lock: do it outside jobs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_handle_free(handle: *mut Handle) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(handle, |handle| handle.inner.unused()) }
}
