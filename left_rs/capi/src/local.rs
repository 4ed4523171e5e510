//! Local resources.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use left_rs::LocalResource;

use crate::block::Block;
use crate::boundary::{create, destroy, enter, require};
use crate::callback::{self, Body, Look, Test};
use crate::status::{Failure, Status};
use crate::task::Task;

/// State that the tasks of one core share, under the priority ceiling protocol. They all use the
/// same pointer.
pub struct Local(LocalResource<Block>);

/// Makes a local resource, from a state as for `left_rs_global_new`. `ceiling` is the priority of
/// the most urgent task that will use it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_local_new(
    initial: *const c_void,
    size: usize,
    alignment: usize,
    cpu: i32,
    ceiling: i32,
    out: Option<&mut MaybeUninit<*mut Local>>,
) -> Status {
    create(out, || {
        let cpu = usize::try_from(cpu).map_err(|_| Failure::invalid("cpu is negative"))?;
        // SAFETY: the crate's contract.
        let builder = LocalResource::builder(unsafe { Block::new(initial, size, alignment) }?);
        Ok(Local(builder.cpu(cpu).ceiling(ceiling).build()?))
    })
}

/// As `left_rs_handle_update`, under the resource's lock. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_local_update(
    local: Option<&Local>,
    task: Option<&Task>,
    body: Body,
    test: Test,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(local, task);
        // SAFETY: the crate's contract.
        let (body, test) = unsafe {
            (
                callback::body(body, context)?,
                callback::test(test, context)?,
            )
        };
        task.with_job(|job| Ok(local.0.try_update(job, body, test)??))
    })
}

/// Runs `look` on the state, in the task's open job and under the lock. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_local_read(
    local: Option<&Local>,
    task: Option<&Task>,
    look: Look,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(local, task);
        // SAFETY: the crate's contract.
        let look = unsafe { callback::look(look, context) }?;
        task.with_job(|job| Ok(local.0.read(job, look)?))
    })
}

/// Copies the state to `out` from any thread, with no job. `size` must be the state's size. It
/// blocks the tasks outside the analysis: use it before they start and after they stop.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_local_inspect(
    local: Option<&Local>,
    out: *mut c_void,
    size: usize,
) -> Status {
    enter(|| {
        require!(local);
        // SAFETY: the crate's contract.
        let copy = |state: &Block| unsafe { state.copy_out(out, size) };
        local.0.inspect(copy)?
    })
}

/// Frees a local resource. Every thread must have finished with it: that is not checked.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_local_free(local: *mut Local) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(local, |_| Ok(())) }
}
