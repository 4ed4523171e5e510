//! Checkpointing: a FIFO spin lock, under the gate, whose holder runs again until it passes.

use left_rs::{AccessError, Job, internals};

use super::locked::{Lock, Locked};
use super::ticket::TicketLock;

/// A handle under Checkpointing.
pub type Checkpointing<T> = Locked<TicketLock, T>;

// SAFETY: one ticket is served at a time, and the section ends before its ticket is dropped.
unsafe impl Lock for TicketLock {
    fn new() -> Self {
        Self::new()
    }

    #[inline]
    fn hold<R>(&self, job: &Job<'_>, section: impl FnOnce() -> R) -> Result<R, AccessError> {
        internals::protected(job, || {
            let _ticket = self.lock(internals::spin_limit(job), || ());
            section()
        })
    }
}
