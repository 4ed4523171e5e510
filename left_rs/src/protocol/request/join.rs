//! Rule 2: getting into the queue in a bounded number of steps, and out of it in a hurry.

use super::state::{NEVER, WriterState};
use crate::protocol::queue::control::Control;
use crate::protocol::resource::Settings;
use crate::step::Step;
use crate::sync::probe;

/// Joins the queue, and makes sure that the spare is unread. False, with nothing done, if more than
/// `room` requests would be ahead, which is at least one.
#[inline]
pub(crate) fn join(
    control: &Control,
    settings: &Settings,
    state: &mut WriterState,
    is_final: bool,
    room: usize,
) -> bool {
    let region = control.region();
    region.writer(state.id).count_request();
    // The word we saw last is a guess. Swapping from it fetches the cache line once, for writing,
    // where a load first would fetch it twice.
    let (mut word, mut attempts) = (state.view.word, settings.join_attempts);
    loop {
        let may_race = attempts > 0 && !region.has_announcements();
        let Some(joined) = word.join(state.id, is_final).filter(|_| may_race) else {
            if join_slowly(control, state, is_final, room, attempts) {
                break;
            }
            return false;
        };
        probe(Step::Join);
        match region.swap(word, joined) {
            Ok(()) => break state.view.word = joined,
            Err(now) => (word, attempts) = (now, attempts - 1),
        }
    }
    probe(Step::Joined);
    // After the join, so that it overlaps with waiting and commits cannot prolong it.
    let on_panic = OnPanic(control, state);
    on_panic.1.prepare_spare(region);
    std::mem::forget(on_panic);
    true
}

/// Joins a queue that is long or busy.
#[cold]
fn join_slowly(
    control: &Control,
    state: &mut WriterState,
    is_final: bool,
    room: usize,
    mut attempts: u32,
) -> bool {
    let (region, id, view) = (control.region(), state.id, &mut state.view);
    let mut announcement = 0;
    loop {
        if announcement != 0 {
            region.repeat_announcement(id);
        } else if attempts == 0 {
            announcement = region.announce(id, is_final);
            probe(Step::Announced);
        }
        attempts = attempts.saturating_sub(1);
        if !control.try_see(view, region.load()) {
            continue;
        }
        if announcement == 0 && view.queue().entries().len() > room {
            return false;
        }
        if !view.queue().join(id, is_final) || control.publish(id, view) {
            region.retract(id, announcement);
            return true;
        }
    }
}

/// Gives up a place at once, which is how a time-out or a panic frees the others.
#[cold]
pub(crate) fn withdraw(control: &Control, state: &mut WriterState) {
    let id = state.id;
    state.alone_at = NEVER;
    control.region().writer(id).clear_hazard();
    control.refresh(&mut state.view);
    control.step(id, &mut state.view, |queue| queue.remove(id));
    control.repay(control.region().writer(id));
}

/// Withdraws a request that panics.
pub(crate) struct OnPanic<'a>(pub &'a Control, pub &'a mut WriterState);

impl Drop for OnPanic<'_> {
    #[inline]
    fn drop(&mut self) {
        withdraw(self.0, self.1);
    }
}
