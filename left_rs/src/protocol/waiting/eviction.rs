//! Telling when a member has held the round for too long, and putting it out.

use crate::protocol::queue::control::{Control, View};
use crate::protocol::queue::{Id, Queue};
use crate::step::Step;
use crate::sync::probe;

/// A sleeper sees progress only when it wakes, so it wakes this often in one overrun limit.
const LOOKS_PER_LIMIT: u64 = 4;

/// A round and the member that it waits for. A change to either is progress; a join is not.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Holder {
    round: u32,
    id: Id,
}

impl Holder {
    fn of(queue: &Queue) -> Option<Self> {
        // Only a corrupt queue has requests and no holder. Evicting its head opens a round.
        let id = queue.holder().or(queue.entries().first().map(|e| e.id()))?;
        let round = queue.round;
        Some(Self { round, id })
    }
}

/// Whom one writer has seen holding the round, and since when. It outlasts a wait, so that waiters
/// whose deadlines are shorter than the limit evict all the same. Round numbers recur, so it also
/// has the holder's count of requests, which does not.
#[derive(Default)]
pub(crate) struct StallTimer(Option<((Holder, u64), u64)>);

/// What a look at the holder came to.
pub(crate) enum Look {
    /// The holder had overrun. It is gone now, by our step or by another.
    Evicted,
    /// When to look again, if ever.
    Again(Option<u64>),
}

impl StallTimer {
    /// Notes the holder in `view`, and evicts it, as writer `id`, if it has overrun `limit`.
    pub fn look(
        &mut self,
        control: &Control,
        view: &mut View,
        id: Id,
        now: u64,
        limit: u64,
    ) -> Look {
        let next_look = now.saturating_add(limit / LOOKS_PER_LIMIT);
        let Some(holder) = Holder::of(view.queue()) else {
            return Look::Again(Some(next_look));
        };
        // A count that is late only starts the timer again.
        let seen = (holder, control.region().requests(holder.id));
        let since = self
            .0
            .filter(|&(known, _)| known == seen)
            .map_or(now, |(_, since)| since);
        self.0 = Some((seen, since));
        let due = since.saturating_add(limit);
        if now < due {
            return Look::Again(Some(due.min(next_look)));
        }
        evict(control, view, id, holder);
        Look::Evicted
    }
}

fn evict(control: &Control, view: &mut View, id: Id, stalled: Holder) {
    // The announcement is read before the holder is confirmed, so that a late evictor does not
    // retract that of the member's next request.
    let announcement = control.region().announcement(stalled.id);
    probe(Step::Evict);
    control.refresh(view);
    if Holder::of(view.queue()) == Some(stalled) {
        control.region().retract(stalled.id, announcement);
        control.step(id, view, |queue| {
            Holder::of(queue) == Some(stalled) && queue.remove(stalled.id)
        });
    }
}
