//! Rule 2: getting into the queue in a bounded number of steps, and out of it in a hurry.

use super::control::Control;
use super::region::Region;
use super::resource::Settings;
use super::slot::WriterState;
use super::word::Word;
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::probe;

/// Joins the queue. If that was empty, returns the word that the join made, and the committed
/// buffer is protected if the request can be evicted.
#[inline(always)]
pub(super) fn join(
    control: &Control,
    region: &Region,
    settings: &Settings,
    state: &mut WriterState,
    is_final: bool,
) -> Option<Word> {
    let (id, evictable) = (state.id, settings.overrun_limit.is_some());
    let slot = region.writer(id);
    if evictable {
        // Relaxed, both: only we write it, and stall timers only compare it.
        let requests = slot.requests.load(Relaxed).wrapping_add(1);
        slot.requests.store(requests, Relaxed);
    }
    // The word we saw last is a guess. Swapping from it fetches the cache line once, for writing,
    // where a load first would fetch it twice.
    let (mut word, mut attempts) = (state.view.word, settings.join_attempts);
    while attempts > 0 && !region.has_announcements() {
        let Some(joined) = word.join(id, is_final) else {
            break;
        };
        if evictable && word.is_idle() {
            // The swap confirms the hazard, and shows it to whoever commits next.
            slot.set_hazard(word.committed());
        }
        probe(Step::Join);
        match region.swap(word, joined) {
            Ok(()) if word.is_idle() => return Some(joined),
            Ok(()) => {
                state.view.word = joined;
                return None;
            }
            Err(now) => (word, attempts) = (now, attempts - 1),
        }
    }
    join_slowly(control, state, is_final, attempts);
    None
}

/// Joins a queue that is long or busy.
#[cold]
fn join_slowly(control: &Control, state: &mut WriterState, is_final: bool, mut attempts: u32) {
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
        if control.try_see(view, region.load())
            && (!view.queue().join(id, is_final) || control.publish(id, view))
        {
            break;
        }
    }
    region.retract(id, announcement);
}

/// Gives up a place at once, which is how a time-out or a panic frees the others.
#[cold]
pub(super) fn withdraw(control: &Control, state: &mut WriterState) {
    let id = state.id;
    control.region().writer(id).clear_hazard();
    control.refresh(&mut state.view);
    control.step(id, &mut state.view, |queue| queue.remove(id));
}
