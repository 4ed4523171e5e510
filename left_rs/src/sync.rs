//! All that the protocol takes from the platform. The loom models supply a twin of this module.

use std::alloc::{self, Layout};
use std::sync::atomic::compiler_fence;
pub(crate) use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering, fence};
pub(crate) use std::sync::{Mutex, MutexGuard};

pub(crate) use crate::os::futex::{LoanWord, wake};
use crate::os::{clock, futex};
use crate::step::Step;

/// The most writing handles, of either kind, that one [`GlobalResource`](crate::GlobalResource)
/// has at a time. The queue is as long, so all of them can make a request at once.
pub const MAX_HANDLES: usize = 256;

/// The most readers that one [`GlobalResource`](crate::GlobalResource) has at a time.
pub const MAX_READERS: usize = 256;

/// About a microsecond: most waits end before the clock is read at all.
const SPINS: u32 = 32;

/// A fence that follows a successful compare-and-swap of the same thread. On x86 that instruction
/// is a full fence already.
#[inline]
pub(crate) fn fence_after_swap(order: Ordering) {
    if cfg!(target_arch = "x86_64") {
        compiler_fence(order);
    } else {
        fence(order);
    }
}

/// Loads a word that the caller is about to swap. Its cache line comes once, for writing, where a
/// plain load would fetch it twice.
#[inline(always)]
pub(crate) fn load_for_swap(word: &AtomicU64) -> u64 {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: it is only a hint.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) word.as_ptr(), options(nostack, preserves_flags, readonly));
    }
    // Relaxed: only the swap that follows makes the value count.
    word.load(Ordering::Relaxed)
}

/// Keeps the compiler from moving anything past `store`, so that a thread that is killed has done
/// what comes before and nothing that comes after.
#[inline]
pub(crate) fn in_order(store: impl FnOnce()) {
    compiler_fence(Ordering::SeqCst);
    store();
    compiler_fence(Ordering::SeqCst);
}

/// The default value, made without passing through the stack.
///
/// # Safety
/// The default of `T` must be all zeroes, and `T` not empty.
pub(crate) unsafe fn zeroed<T: Default>() -> Box<T> {
    let layout = Layout::new::<T>();
    // SAFETY: the caller's contract, and a box frees with this layout.
    unsafe {
        let value = alloc::alloc_zeroed(layout);
        if value.is_null() {
            alloc::handle_alloc_error(layout);
        }
        Box::from_raw(value.cast())
    }
}

/// The standard cell behind the interface of loom's.
#[repr(transparent)]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline(always)]
    pub fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        f(self.0.get())
    }

    #[inline(always)]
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

/// Sleeps while `count` is `seen`, until a wake-up on one of `channels` or the time `until`.
pub(crate) fn sleep(
    count: &AtomicU32,
    seen: u32,
    channels: u32,
    until: Option<u64>,
    between_processes: bool,
) {
    #[cfg(test)]
    let until = crate::tests::probe::virtual_sleep(until);
    futex::wait(count, seen, channels, until, between_processes);
}

pub(crate) fn sleep_until(time: u64) {
    #[cfg(test)]
    let time = crate::tests::probe::virtual_sleep(Some(time)).unwrap_or(time);
    clock::sleep_until(time);
}

#[inline(always)]
pub(crate) fn probe(_step: Step) {
    #[cfg(test)]
    crate::tests::probe::reach(_step);
}
