//! Ordinary locks, doing the same work as the protocols: copy, body, test, and change an index.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use left_rs::{AccessError, Job, SetupError};
use left_rs_harness::protocols::{Access, State};
use parking_lot::lock_api::RawMutex as _;

use crate::machine::PRIORITY;

/// Mutual exclusion.
///
/// # Safety
/// At most one thread is between `lock` and `unlock`.
pub unsafe trait Lock: Send + Sync + 'static {
    fn new() -> Self;

    /// Called once, when the lock lies where it will stay.
    fn initialise(&self) {}

    fn lock(&self);

    /// # Safety
    /// The caller holds the lock.
    unsafe fn unlock(&self);
}

// SAFETY: it is a mutex.
unsafe impl Lock for parking_lot::RawMutex {
    fn new() -> Self {
        Self::INIT
    }

    #[inline]
    fn lock(&self) {
        parking_lot::lock_api::RawMutex::lock(self);
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller's contract.
        unsafe { parking_lot::lock_api::RawMutex::unlock(self) }
    }
}

/// A pthread mutex with this protocol. On Linux it owns nothing, so it needs no destructor.
pub struct Pthread<const PROTOCOL: i32>(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: a pthread mutex is made to be shared.
unsafe impl<const PROTOCOL: i32> Sync for Pthread<PROTOCOL> {}

unsafe extern "C" {
    fn pthread_mutexattr_setprioceiling(
        attributes: *mut libc::pthread_mutexattr_t,
        ceiling: i32,
    ) -> i32;
}

// SAFETY: it is a mutex, and a failure to lock it panics.
unsafe impl<const PROTOCOL: i32> Lock for Pthread<PROTOCOL> {
    fn new() -> Self {
        Self(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER))
    }

    fn initialise(&self) {
        let mut storage = MaybeUninit::uninit();
        let attributes = storage.as_mut_ptr();
        // SAFETY: the attributes are initialised first, and nobody uses the mutex yet.
        let failed = unsafe {
            libc::pthread_mutexattr_init(attributes)
                | libc::pthread_mutexattr_setprotocol(attributes, PROTOCOL)
                | pthread_mutexattr_setprioceiling(attributes, PRIORITY + 1)
                | libc::pthread_mutex_init(self.0.get(), attributes)
        };
        assert_eq!(failed, 0, "the C library lacks this mutex protocol");
    }

    #[inline]
    fn lock(&self) {
        // SAFETY: the mutex is initialised and does not move.
        assert_eq!(unsafe { libc::pthread_mutex_lock(self.0.get()) }, 0);
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller's contract.
        unsafe { libc::pthread_mutex_unlock(self.0.get()) };
    }
}

struct Shared<L, T> {
    /// The index of the committed buffer travels with the lock, on its cache line.
    lock: CachePadded<(L, UnsafeCell<usize>)>,
    buffers: [CachePadded<UnsafeCell<T>>; 2],
}

// SAFETY: the cells are reached only under the lock.
unsafe impl<L: Lock, T: Send> Sync for Shared<L, T> {}

struct Guard<'a, L: Lock>(&'a L);

impl<L: Lock> Drop for Guard<'_, L> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a guard is made only after locking.
        unsafe { self.0.unlock() }
    }
}

/// A handle to state behind a lock. It passes no gate.
pub struct Locked<L, T>(Arc<Shared<L, T>>);

impl<L: Lock, T> Locked<L, T> {
    /// Runs `f` on the index of the committed buffer, that buffer, and the other one.
    #[inline]
    fn locked<R>(&self, f: impl FnOnce(&mut usize, &T, &mut T) -> R) -> R {
        let ((lock, committed), buffers) = (&*self.0.lock, &self.0.buffers);
        lock.lock();
        let _guard = Guard(lock);
        // SAFETY: we hold the lock, and these are two different buffers.
        unsafe {
            let source = *committed.get() % 2;
            f(
                &mut *committed.get(),
                &*buffers[source].get(),
                &mut *buffers[1 - source].get(),
            )
        }
    }

    #[inline]
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        self.locked(|_, state, _| read(state))
    }
}

impl<L: Lock, T: State> Access<T> for Locked<L, T> {
    fn share(initial: T, handles: usize, _: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let shared = Arc::new(Shared {
            lock: CachePadded::new((L::new(), UnsafeCell::new(0))),
            buffers: [initial.clone(), initial].map(|state| CachePadded::new(state.into())),
        });
        shared.lock.0.initialise();
        Ok((0..handles).map(|_| Self(Arc::clone(&shared))).collect())
    }

    #[inline]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        self.locked(|committed, before, after| {
            loop {
                after.clone_from(before);
                body(after);
                if test(before, after) {
                    *committed ^= 1;
                    return Ok(());
                }
                left_rs::internals::charge_fault(job)?;
            }
        })
    }
}

pub type PiMutex<T> = Locked<Pthread<{ libc::PTHREAD_PRIO_INHERIT }>, T>;
pub type CeilingMutex<T> = Locked<Pthread<{ libc::PTHREAD_PRIO_PROTECT }>, T>;
pub type ParkingLot<T> = Locked<parking_lot::RawMutex, T>;
