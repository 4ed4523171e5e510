//! The time of a run: reading it, and spending it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::shared::RunState;
use crate::time::{self, nanos};

/// A stalled thread looks this often whether the run is over.
const STALL_SLICE: u64 = 20_000_000;

/// Counts nanoseconds from a run's first releases.
#[derive(Clone, Copy)]
pub struct RunClock<'a> {
    pub run: &'a RunState,
    pub start: Instant,
}

impl RunClock<'_> {
    pub fn time(&self, instant: Instant) -> u64 {
        nanos(instant.saturating_duration_since(self.start))
    }

    pub fn now(&self) -> u64 {
        self.time(Instant::now())
    }

    fn halt_at(&self) -> u64 {
        self.run.halt_at.load(Relaxed)
    }

    pub fn is_halted(&self) -> bool {
        self.now() >= self.halt_at()
    }

    /// Spins until the thread's processor time is `until`, so preemption does not shorten the work.
    pub fn burn(&self, until: u64) {
        loop {
            // Reading processor time is a system call, so most of the spin watches the wall clock.
            let before = self.now();
            let left = until.saturating_sub(time::thread_cpu());
            if left == 0 || self.is_halted() {
                return;
            }
            while self.now() < before.saturating_add(left).min(self.halt_at()) {}
        }
    }

    pub fn stall(&self) {
        let until = self.now().saturating_add(nanos(self.run.settings.stall));
        while self.now() < until && !self.is_halted() {
            let left = until.saturating_sub(self.now());
            std::thread::sleep(Duration::from_nanos(left.min(STALL_SLICE)));
        }
    }
}
