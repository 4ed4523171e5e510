//! Checkpointed sections.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use left_rs::Checkpointed;

use crate::block::Block;
use crate::boundary::{create, destroy, enter, require};
use crate::callback::{self, Body, Test};
use crate::exclusive::Exclusive;
use crate::status::Status;
use crate::task::Task;

/// A task's own state, changed in sections that are rolled back if they fail their test.
pub struct Checkpoint(Exclusive<Checkpointed<Block>>);

/// Makes a checkpointed state, from a state as for `left_rs_global_new`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_checkpoint_new(
    initial: *const c_void,
    size: usize,
    alignment: usize,
    out: Option<&mut MaybeUninit<*mut Checkpoint>>,
) -> Status {
    create(out, || {
        // SAFETY: the crate's contract.
        let state = unsafe { Block::new(initial, size, alignment) }?;
        Ok(Checkpoint(Exclusive::new(Checkpointed::new(state))))
    })
}

/// As `left_rs_handle_update`, but it never waits and can be preempted. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_checkpoint_run(
    checkpoint: Option<&Checkpoint>,
    task: Option<&Task>,
    body: Body,
    test: Test,
    context: *mut c_void,
) -> Status {
    enter(|| {
        require!(checkpoint, task);
        // SAFETY: the crate's contract.
        let (body, test) = unsafe {
            (
                callback::body(body, context)?,
                callback::test(test, context)?,
            )
        };
        task.with_job(|job| {
            checkpoint
                .0
                .with(|state| Ok(state.try_run(job, body, test)??))
        })
    })
}

/// Copies the last accepted state to `out`. `size` must be the state's size. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_checkpoint_copy(
    checkpoint: Option<&Checkpoint>,
    out: *mut c_void,
    size: usize,
) -> Status {
    enter(|| {
        require!(checkpoint);
        // SAFETY: the crate's contract.
        let copy = |state: &Block| unsafe { state.copy_out(out, size) };
        checkpoint.0.with(|state| copy(state.get()))
    })
}

/// Frees a checkpointed state.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_checkpoint_free(checkpoint: *mut Checkpoint) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(checkpoint, |checkpoint| checkpoint.0.unused()) }
}
