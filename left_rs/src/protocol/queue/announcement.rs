//! How a joiner that keeps losing the race for the word asks the others to enqueue it.

use super::rules::{Id, Queue};
use crate::protocol::region::{Region, Slot};
use crate::step::Step;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::probe;

const ANNOUNCED: u32 = 1;
const FINAL: u32 = 2;

impl Slot {
    /// For the slot's owner: a number that the slot has not used before.
    pub fn next_stamp(&self) -> u64 {
        // Relaxed, both: one thread at a time has the slot.
        let stamp = self.stamp.load(Relaxed).wrapping_add(1);
        self.stamp.store(stamp, Relaxed);
        stamp
    }
}

impl Region {
    /// Only a hint: a step that misses an announcement leaves it to the next.
    #[inline]
    pub(crate) fn has_announcements(&self) -> bool {
        !self.announced.is_empty()
    }

    /// At most once for each request: a second could outlive an eviction, and enqueue a request
    /// that has gone.
    pub(crate) fn announce(&self, id: Id, is_final: bool) -> u32 {
        let slot = self.writer(id);
        let flags = ANNOUNCED + if is_final { FINAL } else { 0 };
        let announcement = ((slot.next_stamp() as u32) << 2) + flags;
        // Release: whoever finds the request in the queue, put there by a helper, sees its caller.
        slot.announcement.store(announcement, Release);
        probe(Step::Announcing);
        self.raise_announcement(id);
        announcement
    }

    /// Also closes everybody's short way, which takes no other look at the flags.
    fn raise_announcement(&self, id: Id) {
        self.announced.insert(id.into());
        self.note_change();
    }

    /// Raises the flag of a standing announcement again, if a late thread has taken it down.
    pub(crate) fn repeat_announcement(&self, id: Id) {
        if !self.announced.contains(id.into()) && self.announcement(id) != 0 {
            self.raise_announcement(id);
        }
    }

    pub(crate) fn announcement(&self, id: Id) -> u32 {
        // Acquire: pairs with `announce`.
        self.writer(id).announcement.load(Acquire)
    }

    /// Must come before the step that takes `id` out, or it would be enqueued a second time.
    pub(crate) fn retract(&self, id: Id, announcement: u32) {
        if announcement == 0 {
            return;
        }
        let slot = &self.writer(id).announcement;
        // Relaxed, both: that step's swap publishes it.
        let retracted = slot.compare_exchange(announcement, 0, Relaxed, Relaxed);
        if matches!(retracted, Ok(_) | Err(0)) {
            probe(Step::Retracting);
            self.announced.remove(id.into());
        }
    }

    pub(crate) fn enqueue_announced(&self, queue: &mut Queue) {
        for id in self.announced.iter().map(|slot| slot as Id) {
            // If this request has been served since, the word has changed and our swap fails.
            match self.announcement(id) {
                // Whoever retracted it may have died before it took the flag down.
                0 => self.announced.remove(id.into()),
                announcement => _ = queue.join(id, announcement & FINAL != 0),
            }
        }
    }
}
