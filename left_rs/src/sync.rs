//! All that the protocol takes from the platform. The loom models supply a twin of this module.

pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};

use crate::os::{clock, futex};
use crate::protocol::Step;

/// The most writing handles, of either kind, that one [`GlobalResource`](crate::GlobalResource)
/// has at a time. The queue is as long, so all of them can make a request at once.
pub const MAX_HANDLES: usize = 256;

/// The most readers that one [`GlobalResource`](crate::GlobalResource) has at a time.
pub const MAX_READERS: usize = 256;

/// About a microsecond: most waits end before the clock is read at all.
const SPINS: u32 = 32;

/// The standard cell behind the interface of loom's.
#[repr(transparent)]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline]
    pub fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        f(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        f(self.0.get())
    }
}

/// Wraps a value where it lies.
pub(crate) fn into_cell<T>(value: Box<T>) -> Box<UnsafeCell<T>> {
    // SAFETY: both layers of `UnsafeCell` are transparent, so the allocation fits the new type.
    unsafe { Box::from_raw(Box::into_raw(value).cast()) }
}

/// Spins for a moment, and returns what `load` finds in the word once that has left `seen`.
#[inline]
pub(crate) fn spin_while_equal(
    _word: &AtomicU64,
    seen: u64,
    load: impl Fn() -> u64,
) -> Option<u64> {
    (0..SPINS).find_map(|_| {
        let now = load();
        if now == seen {
            relax();
        }
        (now != seen).then_some(now)
    })
}

#[inline]
pub(crate) fn relax() {
    std::hint::spin_loop();
}

pub(crate) fn now() -> u64 {
    #[cfg(test)]
    if let Some(now) = crate::tests::probe::virtual_now() {
        return now;
    }
    clock::now()
}

/// Sleeps while `bell` is `seen`, until a wake-up on `channel` or the time `until`.
pub(crate) fn sleep(bell: &AtomicU32, seen: u32, channel: u32, until: Option<u64>) {
    #[cfg(test)]
    let until = crate::tests::probe::virtual_sleep(until);
    futex::wait(bell, seen, channel, until);
}

pub(crate) fn wake(bell: &AtomicU32, channels: u32) {
    futex::wake(bell, channels);
}

#[inline(always)]
pub(crate) fn probe(_step: Step) {
    #[cfg(test)]
    crate::tests::probe::reach(_step);
}
