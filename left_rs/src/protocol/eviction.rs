//! Telling when a member has held the round for too long, and putting it out.

use super::Step;
use super::control::{Control, View};
use super::queue::Id;
use crate::sync::probe;

/// A round and the member that it waits for. A change to either is progress; a join is not.
type Holder = (u32, Id);

/// Whom one handle has seen holding the round, and since when. It outlasts a wait, so that waiters
/// whose deadlines are shorter than the limit evict all the same.
#[derive(Default)]
pub(super) struct StallTimer(Option<(Holder, u64)>);

/// What a look at the holder came to.
pub(super) enum Look {
    /// The holder had overrun. It is gone now, by our step or by another.
    Evicted,
    /// It will have overrun at this time.
    Due(u64),
}

fn holder(view: &mut View) -> Option<Holder> {
    let queue = view.queue();
    Some((queue.round, queue.holder()?))
}

impl StallTimer {
    /// Notes the holder in `view`, and evicts it, as handle `id`, if it has overrun `limit`.
    pub fn look(
        &mut self,
        control: &Control,
        view: &mut View,
        id: Id,
        now: u64,
        limit: u64,
    ) -> Option<Look> {
        let seen = holder(view)?;
        let since = self
            .0
            .filter(|&(known, _)| known == seen)
            .map_or(now, |(_, since)| since);
        self.0 = Some((seen, since));
        let due = since.saturating_add(limit);
        if now < due {
            return Some(Look::Due(due));
        }
        evict(control, view, id, seen);
        Some(Look::Evicted)
    }
}

fn evict(control: &Control, view: &mut View, id: Id, (round, stalled): Holder) {
    // The announcement is read before the holder is confirmed, so that a late evictor does not
    // retract that of the member's next request.
    let announcement = control.announcement(stalled);
    probe(Step::Evict);
    control.refresh(view);
    if holder(view) == Some((round, stalled)) {
        control.retract(stalled, announcement);
        control.step(id, view, |queue| {
            (queue.round, queue.holder()) == (round, Some(stalled)) && queue.remove(stalled)
        });
    }
}
