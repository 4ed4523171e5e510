//! What a writer's slot shows of its update: who makes it, and whether that thread waits.

use crate::protocol::queue::Id;
use crate::protocol::region::{Region, Slot};
use crate::sync::Ordering::Relaxed;

/// The thread that makes an update. A handle may be used by another each time.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Caller(u64);

impl Caller {
    /// `thread` is the system's id, and `gate` the CPU whose gate it uses.
    pub fn new(thread: u32, gate: Option<usize>) -> Self {
        Self(u64::from(thread) + (gate.map_or(0, |cpu| cpu as u64 + 1) << 32))
    }
}

/// Shows an update as under way, until it is dropped.
pub(crate) struct Active<'a>(&'a Slot);

impl Drop for Active<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.activity.store(0, Relaxed);
    }
}

/// An update as an onlooker sees it. Two are equal if it has made no progress in between.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Activity {
    pub thread: u32,
    requests: u64,
    count: u32,
}

impl Activity {
    pub fn is_waiting(self) -> bool {
        self.count % 2 == 0
    }
}

// Relaxed throughout. The step that puts a request in the queue publishes its caller, and the rest
// are hints, which only the slot's owner writes.
impl Slot {
    #[inline(always)]
    pub fn show_update(&self, caller: Caller) -> Active<'_> {
        self.thread.store(caller.0 as u32, Relaxed);
        self.gate.store((caller.0 >> 32) as u32, Relaxed);
        self.activity.store(1, Relaxed);
        Active(self)
    }

    #[inline(always)]
    pub fn count_request(&self) {
        let requests = self.requests.load(Relaxed).wrapping_add(1);
        self.requests.store(requests, Relaxed);
    }

    /// A long wait begins or ends. An updater shows no update, and so no wait.
    pub fn count_wait(&self) {
        let count = self.activity.load(Relaxed);
        if count != 0 {
            self.activity.store(count.saturating_add(1), Relaxed);
        }
    }

    pub fn show_sleeping(&self, sleeping: bool) {
        self.sleeping.store(sleeping.into(), Relaxed);
    }

    /// Takes back what a dead owner has left.
    pub fn show_idle(&self) {
        self.show_sleeping(false);
        self.thread.store(0, Relaxed);
        self.activity.store(0, Relaxed);
    }

    pub fn is_sleeping(&self) -> bool {
        self.sleeping.load(Relaxed) != 0
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn gate(&self) -> Option<usize> {
        (self.gate.load(Relaxed) as usize).checked_sub(1)
    }

    pub fn namespace(&self) -> u32 {
        self.namespace.load(Relaxed)
    }

    /// The caller's id, which means that thread only within `namespace`.
    pub fn thread(&self) -> u32 {
        self.thread.load(Relaxed)
    }
}

impl Region {
    /// The update that writer `id` is in, if that is a thread of `namespace`.
    pub fn activity(&self, id: Id, namespace: u32) -> Option<Activity> {
        let slot = self.writer(id);
        // The short way shows only its hazard.
        let count = slot.activity.load(Relaxed).max(slot.is_reading().into());
        (count != 0 && slot.namespace() == namespace).then(|| Activity {
            thread: slot.thread(),
            requests: slot.requests(),
            count,
        })
    }
}
