//! A value behind a lock that the jobs of its core know about.

use std::cell::UnsafeCell;

use nix::errno::Errno;

use crate::AccessError;
use crate::os::clock;
use crate::task::gate::{Ceiling, Core};

/// The lock is always taken, so exclusion does not rest on priorities or on pinning.
pub(super) struct CeilingLock<T> {
    ceiling: &'static Ceiling,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only under the lock, by one thread at a time.
unsafe impl<T: Send> Sync for CeilingLock<T> {}

impl<T> CeilingLock<T> {
    pub fn new(value: T, cpu: usize, ceiling: i32) -> Self {
        Self {
            ceiling: Core::of(cpu).claim_ceiling(ceiling),
            value: UnsafeCell::new(value),
        }
    }

    /// `thread` is the caller's id, and `limit` the most nanoseconds that it waits.
    pub fn with<R>(
        &self,
        thread: u32,
        limit: Option<u64>,
        f: impl FnOnce(&mut T) -> R,
    ) -> Result<R, AccessError> {
        let lock = &self.ceiling.lock;
        let wait = || lock.lock_in_kernel(thread, limit.map(|l| clock::now().saturating_add(l)));
        let _guard = lock
            .try_lock(thread)
            .map_or_else(wait, Ok)
            .map_err(|errno| match errno {
                Errno::ETIMEDOUT => AccessError::TimedOut,
                errno => AccessError::Lock {
                    errno: errno as i32,
                },
            })?;
        // SAFETY: we hold the lock, which no other value shares and the kernel refuses to give to
        // the same thread twice.
        Ok(f(unsafe { &mut *self.value.get() }))
    }
}

impl<T> Drop for CeilingLock<T> {
    fn drop(&mut self) {
        self.ceiling.release();
    }
}
