//! What the harness needs to give rival protocols the same gate and budget as ours.
//!
//! Outside the compatibility promise: anything here may change in any release.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use crate::os::thread::InSection;
use crate::os::{clock, futex};
use crate::{AccessError, Job};

/// Runs `access` as one global critical section: under the gate (rule 9), and never nested.
///
/// # Errors
///
/// [`AccessError::Nested`].
#[inline]
pub fn protected<R>(job: &Job<'_>, access: impl FnOnce() -> R) -> Result<R, AccessError> {
    let _section = InSection::enter()?;
    let _protection = job.protect();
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
    Duration::from_nanos(job.parameters(true, None).spin)
}

/// Sleeps while `word` is `seen`, until a [`wake`] that shares a bit with `channels`, or for
/// `limit`. It may also return for no reason.
pub fn sleep(word: &AtomicU32, seen: u32, channels: u32, limit: Duration) {
    futex::wait(
        word,
        seen,
        channels,
        Some(clock::now().saturating_add(clock::nanos(limit))),
    );
}

/// Wakes those that [`sleep`] on `word` and one of `channels`.
pub fn wake(word: &AtomicU32, channels: u32) {
    futex::wake(word, channels);
}

/// The protocol's rules as pure functions on a queue, for the simulator.
pub mod rules {
    pub use crate::protocol::queue::{Entry, Id, Phase, Queue, Turn};
}
