//! What `&mut` proves in Rust, checked at run time for C.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::status::{LEFT_RS_BUSY, Outcome};

/// A lock that never waits. Unlike a `Mutex`, it is sure to make no system call.
pub(crate) struct Exclusive<T> {
    taken: AtomicBool,
    value: UnsafeCell<T>,
}

struct Taken<'a>(&'a AtomicBool);

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        // Release: our writes to the value must not race with the next user's.
        self.0.store(false, Release);
    }
}

impl<T: Send> Exclusive<T> {
    pub fn new(value: T) -> Self {
        Self {
            taken: AtomicBool::new(false),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub fn with<R>(&self, f: impl FnOnce(&mut T) -> Outcome<R>) -> Outcome<R> {
        // Acquire: our use of the value must not race with the last user's.
        if self.taken.swap(true, Acquire) {
            return Err(LEFT_RS_BUSY.into());
        }
        let _taken = Taken(&self.taken);
        // SAFETY: the flag admits one caller at a time.
        f(unsafe { &mut *self.value.get() })
    }

    pub fn unused(&self) -> Outcome {
        self.with(|_| Ok(()))
    }
}
