//! The FIFO spin lock under both baselines.

use std::time::Duration;

use super::sync::Ordering::{Acquire, Relaxed, Release};
use super::sync::{self, AtomicU32, Spin};

pub struct TicketLock {
    next: AtomicU32,
    serving: AtomicU32,
    /// Relaxed throughout: a sleeper that an unlock misses wakes by itself.
    sleepers: AtomicU32,
}

/// Holds the lock.
pub struct Ticket<'a>(&'a TicketLock, u32);

fn channel(ticket: u32) -> u32 {
    1 << (ticket % 32)
}

impl TicketLock {
    pub fn new() -> Self {
        Self {
            next: AtomicU32::new(0),
            serving: AtomicU32::new(0),
            sleepers: AtomicU32::new(0),
        }
    }

    /// Calls `meanwhile`, which must not panic, at each turn of the wait.
    #[inline]
    pub fn lock(&self, spin_limit: Duration, mut meanwhile: impl FnMut()) -> Ticket<'_> {
        // Relaxed: the ticket only has to be unique.
        let ticket = self.next.fetch_add(1, Relaxed);
        let mut spin = Spin::new(spin_limit);
        loop {
            // Acquire: the last holder's writes come before our reads.
            let serving = self.serving.load(Acquire);
            if serving == ticket {
                return Ticket(self, ticket);
            }
            meanwhile();
            if !spin.pause() {
                self.sleepers.fetch_add(1, Relaxed);
                sync::sleep(&self.serving, serving, channel(ticket));
                self.sleepers.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Drop for Ticket<'_> {
    #[inline]
    fn drop(&mut self) {
        let (lock, next) = (self.0, self.1.wrapping_add(1));
        // Release: pairs with `lock`.
        lock.serving.store(next, Release);
        if lock.sleepers.load(Relaxed) != 0 {
            sync::wake(&lock.serving, channel(next));
        }
    }
}
