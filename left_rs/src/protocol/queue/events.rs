//! Sleeping and waking, on an event count.

use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{self, AtomicU32};

/// Where some of a resource's waiters sleep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Channel<'a> {
    pub(crate) count: &'a AtomicU32,
    /// One bit for each channel that this stands for.
    pub(crate) mask: u32,
    pub(crate) between_processes: bool,
}

impl Channel<'_> {
    /// To be read before the last look at the queue, and passed to `sleep`.
    pub(crate) fn count(self) -> u32 {
        // Acquire: a sleeper that sees this wake-up also sees the step before it, and does not go
        // to sleep on a turn that has already come.
        self.count.load(Acquire)
    }

    /// Sleeps unless the count has left `seen`. It may also return for no reason.
    pub(crate) fn sleep(self, seen: u32, until: Option<u64>) {
        sync::sleep(self.count, seen, self.mask, until, self.between_processes);
    }

    pub fn wake(self) {
        // Release: pairs with `count`.
        self.count.fetch_add(1, Release);
        sync::wake(self.count, self.mask, self.between_processes);
    }
}
