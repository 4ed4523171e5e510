//! Futexes: plain ones to sleep on, and locks with priority inheritance (PI).

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::SystemTime;

use nix::errno::Errno;

use super::clock;

/// An operation on a futex of this process alone.
fn futex(word: &AtomicU32, op: i32, value: u32, until: Option<u64>, bits: u32) -> nix::Result<()> {
    any_futex(word, op | libc::FUTEX_PRIVATE_FLAG, value, until, bits)
}

fn any_futex(
    word: &AtomicU32,
    op: i32,
    value: u32,
    until: Option<u64>,
    bits: u32,
) -> nix::Result<()> {
    #[cfg(test)]
    crate::tests::probe::count_futex_call();
    let until = until.map(clock::timespec);
    let until = until.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    let unused = std::ptr::null::<u32>();
    // SAFETY: `word` and `until` outlive the call, and the kernel changes `word` only atomically.
    let result = unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            op,
            value,
            until,
            unused,
            bits,
        )
    };
    Errno::result(result).map(drop)
}

/// Sleeps while `word` is `seen`, until a wake-up on `channel` or the absolute time `until`. It may
/// also return for no reason, so the caller looks again whatever happened.
pub(crate) fn wait(word: &AtomicU32, seen: u32, channel: u32, until: Option<u64>) {
    let _ = futex(word, libc::FUTEX_WAIT_BITSET, seen, until, channel);
}

pub(crate) fn wake(word: &AtomicU32, channels: u32) {
    let _ = futex(
        word,
        libc::FUTEX_WAKE_BITSET,
        i32::MAX as u32,
        None,
        channels,
    );
}

/// As [`wait`], on a word in memory that other processes have mapped.
pub(crate) fn wait_shared(word: &AtomicU32, seen: u32, channel: u32, until: u64) {
    let _ = any_futex(word, libc::FUTEX_WAIT_BITSET, seen, Some(until), channel);
}

pub(crate) fn wake_shared(word: &AtomicU32, channels: u32) {
    let _ = any_futex(
        word,
        libc::FUTEX_WAKE_BITSET,
        i32::MAX as u32,
        None,
        channels,
    );
}

/// A lock whose holder runs at the priority of its most urgent waiter. The word is the holder's
/// thread id, so the kernel is needed only under contention.
#[derive(Debug, Default)]
pub(crate) struct PiLock(AtomicU32);

/// Holds a [`PiLock`]. It stays on its thread, since the kernel lets only the holder unlock.
pub(crate) struct PiGuard<'a> {
    lock: &'a PiLock,
    thread: u32,
    _not_send: std::marker::PhantomData<*const ()>,
}

impl PiLock {
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// The guard of `thread`, which has locked it and forgotten its own. A mistake here cannot
    /// unlock for another thread: the word is compared.
    #[inline]
    pub fn assume_locked(&self, thread: u32) -> PiGuard<'_> {
        PiGuard {
            lock: self,
            thread,
            _not_send: std::marker::PhantomData,
        }
    }

    /// The id of the thread that holds it, or zero.
    #[inline]
    pub fn holder(&self) -> u32 {
        // Relaxed: nothing is read through it.
        self.0.load(Relaxed) & libc::FUTEX_TID_MASK
    }

    /// `thread` is the caller's id.
    #[inline]
    pub fn try_lock(&self, thread: u32) -> Option<PiGuard<'_>> {
        // Acquire: the last holder's writes come before our reads.
        let locked = self.0.compare_exchange(0, thread, Acquire, Relaxed);
        locked.is_ok().then(|| self.assume_locked(thread))
    }

    /// Lends our priority to the holder until it unlocks, or until the absolute time `until`.
    #[cold]
    pub fn lock_in_kernel(&self, thread: u32, until: Option<u64>) -> nix::Result<PiGuard<'_>> {
        loop {
            let locked = match until {
                None => futex(&self.0, libc::FUTEX_LOCK_PI, 0, None, 0),
                Some(until) => self.lock_until(until),
            };
            match locked {
                Ok(()) => break,
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(errno) => return Err(errno),
            }
        }
        // Acquire: as in `try_lock`, for a lock that the kernel handed over.
        self.0.load(Acquire);
        Ok(self.assume_locked(thread))
    }

    fn lock_until(&self, until: u64) -> nix::Result<()> {
        match futex(&self.0, libc::FUTEX_LOCK_PI2, 0, Some(until), 0) {
            // Before Linux 5.14 the time-out can only be on the wall clock.
            Err(Errno::ENOSYS) => {
                let wall = SystemTime::UNIX_EPOCH.elapsed().map_or(0, clock::nanos);
                let until = wall.saturating_add(until.saturating_sub(clock::now()));
                futex(&self.0, libc::FUTEX_LOCK_PI, 0, Some(until), 0)
            }
            locked => locked,
        }
    }

    #[cold]
    fn unlock_in_kernel(&self) {
        // Release: as in `drop`, for a lock that the kernel hands over.
        self.0.fetch_or(0, Release);
        while futex(&self.0, libc::FUTEX_UNLOCK_PI, 0, None, 0) == Err(Errno::EAGAIN) {}
    }
}

impl Drop for PiGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: our writes come before the next holder's reads. The swap fails if the kernel
        // has marked the word as having waiters.
        if self
            .lock
            .0
            .compare_exchange(self.thread, 0, Release, Relaxed)
            .is_err()
        {
            self.lock.unlock_in_kernel();
        }
    }
}

/// A value behind a [`PiLock`].
#[derive(Debug, Default)]
pub(crate) struct PiMutex<T> {
    lock: PiLock,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only under the lock, by one thread at a time.
unsafe impl<T: Send> Sync for PiMutex<T> {}

impl<T> PiMutex<T> {
    pub fn new(value: T) -> Self {
        Self {
            lock: PiLock::new(),
            value: UnsafeCell::new(value),
        }
    }

    /// Runs `f` under the lock. `thread` is the caller's id. If the lock is held, `until` is asked
    /// for the time at which to give up.
    #[inline]
    pub fn with<R>(
        &self,
        thread: u32,
        until: impl FnOnce() -> Option<u64>,
        f: impl FnOnce(&mut T) -> R,
    ) -> nix::Result<R> {
        let _guard = match self.lock.try_lock(thread) {
            Some(guard) => guard,
            None => self.lock.lock_in_kernel(thread, until())?,
        };
        // SAFETY: we hold the lock, which the kernel refuses to give to the same thread twice.
        Ok(f(unsafe { &mut *self.value.get() }))
    }
}
