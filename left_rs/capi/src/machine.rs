//! Checking and preparing the machine. Nothing here is real-time safe.

use std::ffi::{CString, c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use left_rs::preflight;

use crate::boundary::{create, destroy, enter, require};
use crate::callback::foreign;
use crate::status::Status;

/// Nothing to do.
pub const LEFT_RS_CHECK_OK: i32 = 0;
/// Tasks run, but their timing may suffer; or the answer is unknown.
pub const LEFT_RS_CHECK_WARN: i32 = 1;
/// Real-time tasks cannot start.
pub const LEFT_RS_CHECK_FAIL: i32 = 2;

/// One finding about the machine. Later releases may add fields at the end.
#[repr(C)]
pub struct Check {
    /// A stable name, such as `sched-fifo`.
    pub name: *const c_char,
    /// What was found.
    pub detail: *const c_char,
    /// What to do about it. Empty if nothing.
    pub fix: *const c_char,
    /// One of the `LEFT_RS_CHECK_` constants.
    pub level: i32,
}

/// Receives a finding, which lasts, with its strings, only for the call.
pub type Visit = Option<unsafe extern "C-unwind" fn(check: *const Check, context: *mut c_void)>;

/// Checks whether the machine is fit for real-time work, and calls `visit` with each finding. It
/// changes nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_preflight(visit: Visit, context: *mut c_void) -> Status {
    enter(|| {
        require!(visit);
        for check in preflight::checks() {
            let [name, detail, fix] = [check.name, &check.detail, &check.fix]
                .map(|text| CString::new(text.replace('\0', " ")).unwrap_or_default());
            let check = Check {
                name: name.as_ptr(),
                detail: detail.as_ptr(),
                fix: fix.as_ptr(),
                level: match check.status {
                    preflight::Status::Ok => LEFT_RS_CHECK_OK,
                    preflight::Status::Fail => LEFT_RS_CHECK_FAIL,
                    _ => LEFT_RS_CHECK_WARN,
                },
            };
            // SAFETY: the crate's contract; the finding and its strings outlive the call.
            foreign(|| unsafe { visit(&check, context) });
        }
        Ok(())
    })
}

/// Whether a task could have this `SCHED_FIFO` priority. After `LEFT_RS_NOT_PERMITTED`, best-effort
/// tasks still work. The caller's own priority stays as it is.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_check_priority(priority: i32) -> Status {
    enter(|| Ok(preflight::check_priority(priority)?))
}

/// Writes the numbers of the CPUs that a task can be pinned to, isolated ones included, up to
/// `capacity` of them. `count` gets how many there are, which may be more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_usable_cpus(
    cpus: *mut i32,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> Status {
    enter(|| {
        let cpus = std::ptr::NonNull::new(cpus);
        require!(cpus, count);
        let usable = preflight::usable_cpus();
        count.write(usable.len());
        for (index, cpu) in usable.into_iter().take(capacity).enumerate() {
            // SAFETY: the crate's contract, and the index is below `capacity`.
            unsafe { cpus.add(index).write(cpu as i32) };
        }
        Ok(())
    })
}

/// Locks all of the process's memory into RAM, now and from now on. Call it once, before starting
/// threads.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_lock_memory() -> Status {
    enter(|| Ok(left_rs::lock_memory()?))
}

/// A limit on how long an idle CPU may take to wake. It holds until it is freed.
pub struct CpuLatency {
    _guard: left_rs::CpuLatencyGuard,
}

/// Keeps every CPU of the machine out of the idle states that take longer than `limit_ns` to wake
/// from. 0 keeps idle CPUs polling. It needs the right to write `/dev/cpu_dma_latency`.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_cpu_latency_new(
    limit_ns: u64,
    out: Option<&mut MaybeUninit<*mut CpuLatency>>,
) -> Status {
    create(out, || {
        let _guard = left_rs::limit_cpu_latency(Duration::from_nanos(limit_ns))?;
        Ok(CpuLatency { _guard })
    })
}

/// Ends the limit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_cpu_latency_free(limit: *mut CpuLatency) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(limit, |_| Ok(())) }
}
