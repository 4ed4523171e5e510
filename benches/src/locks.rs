//! Ordinary locks. They pass no gate.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::time::Duration;

use left_rs::{AccessError, Job, SetupError};
use left_rs_harness::protocols::{Access, Lock, Locked, State};

use crate::machine::PRIORITY;

pub type Pi = Pthread<{ libc::PTHREAD_PRIO_INHERIT }>;
pub type RobustPi = Pthread<{ libc::PTHREAD_PRIO_INHERIT }, true>;
pub type RobustPiMutex<T> = Locked<RobustPi, T>;
pub type PiMutex<T> = Locked<Pi, T>;
pub type CeilingMutex<T> = Locked<Pthread<{ libc::PTHREAD_PRIO_PROTECT }>, T>;
pub type ParkingLot<T> = Locked<ParkingLotLock, T>;
pub type StdMutex<T> = Locked<StdLock, T>;

pub struct ParkingLotLock(parking_lot::Mutex<()>);

// SAFETY: it is a mutex.
unsafe impl Lock for ParkingLotLock {
    fn new() -> Self {
        Self(parking_lot::Mutex::new(()))
    }

    #[inline]
    fn hold<R>(&self, _: &Job<'_>, section: impl FnOnce() -> R) -> Result<R, AccessError> {
        let _guard = self.0.lock();
        Ok(section())
    }
}

pub struct StdLock(std::sync::Mutex<()>);

// SAFETY: it is a mutex, and a poisoned one is locked all the same.
unsafe impl Lock for StdLock {
    fn new() -> Self {
        Self(std::sync::Mutex::new(()))
    }

    #[inline]
    fn hold<R>(&self, _: &Job<'_>, section: impl FnOnce() -> R) -> Result<R, AccessError> {
        let _guard = self.0.lock();
        Ok(section())
    }
}

/// A pthread mutex with this protocol. A `ROBUST` one is also process-shared. On Linux it owns
/// nothing, so it needs no destructor.
pub struct Pthread<const PROTOCOL: i32, const ROBUST: bool = false>(
    UnsafeCell<libc::pthread_mutex_t>,
);

// SAFETY: a pthread mutex is made to be shared.
unsafe impl<const PROTOCOL: i32, const ROBUST: bool> Sync for Pthread<PROTOCOL, ROBUST> {}

unsafe extern "C" {
    fn pthread_mutexattr_setprioceiling(
        attributes: *mut libc::pthread_mutexattr_t,
        ceiling: i32,
    ) -> i32;
}

struct Held<'a>(&'a UnsafeCell<libc::pthread_mutex_t>);

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is made only after locking.
        unsafe { libc::pthread_mutex_unlock(self.0.get()) };
    }
}

// SAFETY: it is a mutex, and a failure to lock it panics.
unsafe impl<const PROTOCOL: i32, const ROBUST: bool> Lock for Pthread<PROTOCOL, ROBUST> {
    fn new() -> Self {
        Self(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER))
    }

    unsafe fn initialise(&self) {
        let mut storage = MaybeUninit::uninit();
        let attributes = storage.as_mut_ptr();
        let (sharing, robustness) = match ROBUST {
            true => (libc::PTHREAD_PROCESS_SHARED, libc::PTHREAD_MUTEX_ROBUST),
            false => (libc::PTHREAD_PROCESS_PRIVATE, libc::PTHREAD_MUTEX_STALLED),
        };
        // SAFETY: the attributes are initialised first, and nobody uses the mutex yet.
        let failed = unsafe {
            libc::pthread_mutexattr_init(attributes)
                | libc::pthread_mutexattr_setprotocol(attributes, PROTOCOL)
                | pthread_mutexattr_setprioceiling(attributes, PRIORITY + 1)
                | libc::pthread_mutexattr_setpshared(attributes, sharing)
                | libc::pthread_mutexattr_setrobust(attributes, robustness)
                | libc::pthread_mutex_init(self.0.get(), attributes)
        };
        assert_eq!(failed, 0, "the C library lacks this mutex protocol");
    }

    #[inline]
    fn hold<R>(&self, _: &Job<'_>, section: impl FnOnce() -> R) -> Result<R, AccessError> {
        // SAFETY: the mutex is initialised and does not move.
        let mut status = unsafe { libc::pthread_mutex_lock(self.0.get()) };
        if ROBUST && status == libc::EOWNERDEAD {
            // An update works on a copy, so a dead owner leaves nothing to repair.
            // SAFETY: as above, and this thread now holds it.
            status = unsafe { libc::pthread_mutex_consistent(self.0.get()) };
        }
        assert_eq!(status, 0);
        let _held = Held(&self.0);
        Ok(section())
    }
}

/// A PI mutex as most programs use it: the body changes the state itself, and nothing tests it.
pub struct InPlace<T>(PiMutex<T>);

impl<T: State> Access<T> for InPlace<T> {
    fn share(initial: T, handles: usize, _: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let handles = PiMutex::share(initial, handles, None)?;
        Ok(handles.into_iter().map(Self).collect())
    }

    #[inline(always)]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        _: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        self.0.in_place(job, body)
    }

    fn state(&mut self) -> T {
        self.0.state()
    }
}
