//! An ordinary thread's updates of a global resource.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::block::Block;
use crate::boundary::{create, destroy, enter, require};
use crate::callback::{self, Body, Fill, Test};
use crate::exclusive::Exclusive;
use crate::global::Global;
use crate::growable;
use crate::handle::Counters;
use crate::status::Status;

/// An ordinary thread's right to update a global resource. It never delays a task, and can starve.
pub struct Updater(Exclusive<left_rs::Updater<Block>>);

/// Makes an updater. Each of its updates absorbs `fault_budget` faults, and gives up after
/// `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_updater_new(
    global: Option<&Global>,
    timeout_ns: u64,
    fault_budget: u32,
    out: Option<&mut MaybeUninit<*mut Updater>>,
) -> Status {
    create(out, || {
        require!(global);
        let updater = global.0.updater(Duration::from_nanos(timeout_ns))?;
        Ok(Updater(Exclusive::new(updater.fault_budget(fault_budget))))
    })
}

/// As `left_rs_handle_update`, with no task and no time bound. It reads the clock and may sleep.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_updater_update(
    updater: Option<&Updater>,
    body: Body,
    test: Test,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(updater);
        // SAFETY: the crate's contract.
        let (body, test) = unsafe {
            (
                callback::body(body, context)?,
                callback::test(test, context)?,
            )
        };
        let body = callback::polling(body);
        updater
            .0
            .with(|updater| Ok(updater.try_update(body, test)??))
    })
}

/// As `left_rs_updater_update`, for a whole new value: nothing is copied first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_updater_replace(
    updater: Option<&Updater>,
    fill: Fill,
    test: Test,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(updater);
        // SAFETY: the crate's contract.
        let (fill, test) = unsafe {
            (
                callback::fill(fill, context)?,
                callback::test(test, context)?,
            )
        };
        updater.0.with(|updater| Ok(updater.replace(fill, test)?))
    })
}

/// Copies the counts, between updates. `size` is `sizeof *out`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_updater_counters(
    updater: Option<&Updater>,
    out: *mut Counters,
    size: usize,
) -> Status {
    enter(|| {
        require!(updater);
        let counters = updater.0.with(|updater| Ok(updater.counters()))?;
        // SAFETY: the crate's contract.
        unsafe { growable::write(counters.into(), out, size) }
    })
}

/// Frees an updater.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_updater_free(updater: *mut Updater) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(updater, |updater| updater.0.unused()) }
}
