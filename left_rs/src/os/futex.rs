//! Futexes: plain ones to sleep on, and locks with priority inheritance (PI).

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::SystemTime;

use nix::errno::Errno;

use super::clock;

/// A `shared` word lies in memory that other processes have mapped.
fn futex(
    word: &AtomicU32,
    op: i32,
    value: u32,
    until: Option<u64>,
    bits: u32,
    shared: bool,
) -> nix::Result<()> {
    let op = op | if shared { 0 } else { libc::FUTEX_PRIVATE_FLAG };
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
pub(crate) fn wait(word: &AtomicU32, seen: u32, channel: u32, until: Option<u64>, shared: bool) {
    let _ = futex(word, libc::FUTEX_WAIT_BITSET, seen, until, channel, shared);
}

pub(crate) fn wake(word: &AtomicU32, channels: u32, shared: bool) {
    let (op, all) = (libc::FUTEX_WAKE_BITSET, i32::MAX as u32);
    let _ = futex(word, op, all, None, channels, shared);
}

/// Takes the lock whose holder's thread id is in `word`. Until then, or until the absolute time
/// `until`, the holder runs at the caller's priority at least.
fn lock(word: &AtomicU32, until: Option<u64>, shared: bool) -> nix::Result<()> {
    let call = |op, until| futex(word, op, 0, until, 0, shared);
    loop {
        let locked = match until.map(|until| (until, call(libc::FUTEX_LOCK_PI2, Some(until)))) {
            None => call(libc::FUTEX_LOCK_PI, None),
            // Before Linux 5.14 the time-out can only be on the wall clock.
            Some((until, Err(Errno::ENOSYS))) => {
                let wall = SystemTime::UNIX_EPOCH.elapsed().map_or(0, clock::nanos);
                let until = wall.saturating_add(until.saturating_sub(clock::now()));
                call(libc::FUTEX_LOCK_PI, Some(until))
            }
            Some((_, locked)) => locked,
        };
        if !matches!(locked, Err(Errno::EINTR | Errno::EAGAIN)) {
            return locked;
        }
    }
}

/// The kernel refuses any thread but the one that `word` names.
fn unlock(word: &AtomicU32, shared: bool) {
    while futex(word, libc::FUTEX_UNLOCK_PI, 0, None, 0, shared) == Err(Errno::EAGAIN) {}
}

/// A lock that guards nothing. One thread locks it in another's name and then blocks on it, so that
/// the kernel lends its priority to that other. Relaxed throughout: the callers order it.
#[derive(Debug, Default)]
#[repr(transparent)]
pub(crate) struct LoanWord(AtomicU32);

impl LoanWord {
    pub fn name(&self, borrower: u32) {
        // A lender that was recalled may still be in the kernel, which then would not set the flag.
        self.0.store(borrower | libc::FUTEX_WAITERS, Relaxed);
    }

    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }

    /// Ends the loan if it is to the caller, which is `thread`.
    pub fn repay(&self, thread: u32, shared: bool) {
        if self.0.load(Relaxed) & libc::FUTEX_TID_MASK == thread {
            unlock(&self.0, shared);
        }
    }

    /// Lends until the borrower repays, or until the absolute time `until`. `ESRCH` means that the
    /// borrower has ended.
    pub fn block(&self, until: u64, shared: bool) -> nix::Result<()> {
        match lock(&self.0, Some(until), shared) {
            Err(Errno::ETIMEDOUT) => return Ok(()),
            locked => locked?,
        }
        let has_died = self.0.load(Relaxed) & libc::FUTEX_OWNER_DIED != 0;
        unlock(&self.0, shared);
        if has_died { Err(Errno::ESRCH) } else { Ok(()) }
    }
}

/// A lock whose holder runs at the priority of its most urgent waiter. The word is the holder's
/// thread id, so the kernel is needed only under contention.
#[derive(Debug, Default)]
struct PiLock(AtomicU32);

struct PiGuard<'a> {
    lock: &'a PiLock,
    thread: u32,
}

impl PiLock {
    /// `thread` is the caller's id.
    #[inline]
    fn try_lock(&self, thread: u32) -> Option<PiGuard<'_>> {
        // Acquire: the last holder's writes come before our reads.
        let locked = self.0.compare_exchange(0, thread, Acquire, Relaxed);
        locked.is_ok().then(|| PiGuard { lock: self, thread })
    }

    #[cold]
    fn lock_in_kernel(&self, thread: u32, until: Option<u64>) -> nix::Result<PiGuard<'_>> {
        lock(&self.0, until, false)?;
        // Acquire: as in `try_lock`, for a lock that the kernel handed over.
        self.0.load(Acquire);
        Ok(PiGuard { lock: self, thread })
    }

    #[cold]
    fn unlock_in_kernel(&self) {
        // Release: as in `drop`, for a lock that the kernel hands over.
        self.0.fetch_or(0, Release);
        unlock(&self.0, false);
    }
}

impl Drop for PiGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: our writes come before the next holder's reads. The swap fails if the kernel
        // has marked the word as having waiters.
        let unlocked = (self.lock.0).compare_exchange(self.thread, 0, Release, Relaxed);
        if unlocked.is_err() {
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
            lock: PiLock::default(),
            value: UnsafeCell::new(value),
        }
    }

    /// Runs `f` under the lock. `thread` is the caller's id. If the lock is held, `contended` gets
    /// the holder's. It may wait itself, and returns the time at which to give up, or an error.
    #[inline]
    pub fn with<R>(
        &self,
        thread: u32,
        contended: impl FnOnce(u32) -> nix::Result<Option<u64>>,
        f: impl FnOnce(&mut T) -> R,
    ) -> nix::Result<R> {
        let _guard = match self.lock.try_lock(thread) {
            Some(guard) => guard,
            None => {
                // Relaxed: nothing is read through it.
                let holder = self.lock.0.load(Relaxed) & libc::FUTEX_TID_MASK;
                self.lock.lock_in_kernel(thread, contended(holder)?)?
            }
        };
        // SAFETY: we hold the lock, which the kernel refuses to give to the same thread twice.
        Ok(f(unsafe { &mut *self.value.get() }))
    }
}
