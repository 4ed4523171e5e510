//! All that `ticket` and `helping` take from the platform. The loom models supply a twin.

pub use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub use left_rs::internals::wake;

/// As in the library: most waits end before the clock is read at all.
const SPINS_PER_CLOCK_READ: u32 = 32;
/// Ends a sleep whose wake-up was missed, which spares every unlock a fence.
const LONGEST_SLEEP: Duration = Duration::from_micros(200);

/// The standard cell behind the interface of loom's.
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub fn new(value: T) -> Self {
        Self(value.into())
    }

    #[inline]
    pub fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        f(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        f(self.0.get())
    }
}

/// One wait: a spin for as long as the task's spin limit.
pub struct Spin {
    limit: Duration,
    spins: u32,
    began: Option<Instant>,
    over: bool,
}

impl Spin {
    #[inline]
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            spins: 0,
            began: None,
            over: false,
        }
    }

    /// Pauses for a moment. False once it is time to sleep.
    #[inline]
    pub fn pause(&mut self) -> bool {
        std::hint::spin_loop();
        self.spins = self.spins.wrapping_add(1);
        if self.spins % SPINS_PER_CLOCK_READ == 0 {
            self.over = self.began.get_or_insert_with(Instant::now).elapsed() >= self.limit;
        }
        !self.over
    }
}

pub fn sleep(word: &AtomicU32, seen: u32, channels: u32) {
    left_rs::internals::sleep(word, seen, channels, LONGEST_SLEEP);
}

/// Lets a thread that has lost its CPU run.
pub fn nap() {
    std::thread::sleep(Duration::from_micros(1));
}
