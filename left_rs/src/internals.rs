//! What the harness needs to give rival protocols the same gate and budget as ours and to write
//! task-set files, and what the C interface needs to share a state that has no Rust type.
//!
//! Outside the compatibility promise: anything here may change in any release.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use crate::global::shared::Embedding;
use crate::os::thread::InSection;
use crate::os::{clock, futex};
use crate::{AccessError, GlobalResource, Job, SetupError, SharedBuilder};

/// Runs `access` as one global critical section: under the gate (rule 9), and never nested.
///
/// # Errors
///
/// [`AccessError::Nested`].
#[inline]
pub fn protected<R>(job: &Job<'_>, access: impl FnOnce() -> R) -> Result<R, AccessError> {
    let _section = InSection::enter()?;
    let _protection = job.context.preemption.protect(None);
    Ok(access())
}

/// Charges one fault to the job's budget.
///
/// # Errors
///
/// [`AccessError::BudgetExhausted`].
pub fn charge_fault(job: &Job<'_>) -> Result<(), AccessError> {
    job.charge()
}

/// How long this job's task spins before it sleeps.
#[inline]
pub fn spin_limit(job: &Job<'_>) -> Duration {
    Duration::from_nanos(job.context.preemption.spin())
}

/// Sleeps while `word` is `seen`, until a [`wake`] that shares a bit with `channels`, or for
/// `limit`. It may also return for no reason.
pub fn sleep(word: &AtomicU32, seen: u32, channels: u32, limit: Duration) {
    futex::wait(
        word,
        seen,
        channels,
        Some(clock::now().saturating_add(clock::nanos(limit))),
        false,
    );
}

/// Wakes those that [`sleep`] on `word` and one of `channels`.
pub fn wake(word: &AtomicU32, channels: u32) {
    futex::wake(word, channels, false);
}

/// The protocol's rules as pure functions on a queue, for the simulator.
pub mod rules {
    pub use crate::protocol::queue::{Entry, Id, Phase, Queue, Turn};
}

/// The writer of task-set files, and how it writes times and text.
pub mod notation {
    pub use crate::notation::{escaped, format_time, round_up, writer};
}

/// As [`GlobalResource::shared`], for a state that is opened with [`open_shared`].
pub fn shared_builder<T>(name: &str) -> SharedBuilder<T> {
    SharedBuilder::new(name)
}

/// Opens a shared resource whose state has a layout that is known only at run time, and creates it
/// if there is an `initial` state. `view` makes a `T` that refers to the bytes of one buffer.
///
/// # Errors
///
/// As for [`SharedBuilder::open_or_create`].
///
/// # Safety
///
/// A `T` from `view` must accept any bytes, read them only through `&T`, write them only through
/// `&mut T`, and neither touch nor free them when it is dropped. `clone_from` must copy the bytes.
/// No `T` may be moved out of the resource. `initial` must have the layout's size.
pub unsafe fn open_shared<T: Clone + Send + Sync>(
    builder: SharedBuilder<T>,
    state: Layout,
    initial: Option<&[u8]>,
    view: impl Fn(NonNull<u8>) -> T,
) -> Result<GlobalResource<T>, SetupError> {
    // SAFETY: the caller's contract.
    unsafe { builder.open_as(state, initial, Embedding::Through(&view), None) }
}
