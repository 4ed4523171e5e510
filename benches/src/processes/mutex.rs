//! State behind a robust PI mutex, in memory that processes share.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crossbeam_utils::CachePadded;
use left_rs::{AccessError, Job};
use left_rs_harness::protocols::Lock;

use super::mapped::Mapped;
use crate::locks::RobustPi;
use crate::work::{Small, has_advanced};

pub struct SharedMutex {
    /// With the index of the committed buffer.
    lock: CachePadded<(RobustPi, AtomicUsize)>,
    buffers: [CachePadded<UnsafeCell<Small>>; 2],
}

// SAFETY: the buffers are reached only under the lock.
unsafe impl Sync for SharedMutex {}

impl SharedMutex {
    pub fn new() -> std::io::Result<Mapped<Self>> {
        let mutex = Mapped::new(Self {
            lock: CachePadded::new((RobustPi::new(), AtomicUsize::new(0))),
            buffers: Default::default(),
        })?;
        // SAFETY: the lock is new, and stays in this mapping.
        unsafe { mutex.lock.0.initialise() };
        Ok(mutex)
    }

    /// Runs `body` on a copy, and commits that if it passes the test. There is no fault budget.
    pub fn update(&self, job: &Job<'_>, body: impl FnOnce(&mut Small)) -> Result<(), AccessError> {
        let (lock, committed) = &*self.lock;
        lock.hold(job, || {
            let source = committed.load(Relaxed);
            let [before, after] = [source, source ^ 1].map(|index| self.buffers[index].get());
            // SAFETY: we hold the lock, and these are two different buffers.
            let (before, after) = unsafe { (&*before, &mut *after) };
            *after = *before;
            body(after);
            if !has_advanced(before, after) {
                return Err(AccessError::BudgetExhausted);
            }
            // Release: whenever the owner dies, the committed buffer is whole.
            committed.store(source ^ 1, Release);
            Ok(())
        })?
    }
}
