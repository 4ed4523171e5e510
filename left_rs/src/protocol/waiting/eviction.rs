//! Telling how long a member has held the round, and putting it out.

use crate::protocol::queue::control::{Control, View};
use crate::protocol::queue::{Id, Queue};
use crate::protocol::region::Region;
use crate::step::Step;
use crate::sync::probe;

/// The member that a round waits for. A change is progress; a join is not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Holder {
    pub id: Id,
    round: u32,
    /// Round numbers recur within seconds, and this count does not. A late one only looks like
    /// progress.
    requests: u64,
}

impl Holder {
    pub fn of(region: &Region, queue: &Queue) -> Option<Self> {
        // Only a corrupt queue has requests and no holder. Evicting its head opens a round.
        let id = queue.holder().or(queue.entries().first().map(|e| e.id()))?;
        Some(Self {
            id,
            round: queue.round,
            requests: region.writer(id).requests(),
        })
    }

    /// As writer `id`, takes it out of the queue, unless it has made progress.
    pub fn evict(self, control: &Control, view: &mut View, id: Id) {
        let region = control.region();
        // The announcement is read before the holder is confirmed, so that a late evictor does not
        // retract that of the member's next request.
        let announcement = region.announcement(self.id);
        probe(Step::Evict);
        control.refresh(view);
        if Self::of(region, view.queue()) == Some(self) {
            region.retract(self.id, announcement);
            region.watch_evicted(self.id);
            control.step(id, view, |queue| {
                Self::of(region, queue) == Some(self) && queue.remove(self.id)
            });
        }
    }
}

/// Whom one writer has seen holding the round, and since when. It outlasts a wait, so that waiters
/// whose deadlines are shorter than the overrun limit evict all the same.
#[derive(Default)]
pub(crate) struct StallTimer(Option<(Holder, u64)>);

impl StallTimer {
    /// For how long `holder` has been seen.
    pub fn look(&mut self, holder: Holder, now: u64) -> u64 {
        self.0.take_if(|(known, _)| *known != holder);
        now.saturating_sub(self.0.get_or_insert((holder, now)).1)
    }
}
