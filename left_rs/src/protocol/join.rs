//! Rule 2: getting into the queue in a bounded number of steps, and out of it in a hurry.

use super::Step;
use super::control::Control;
use super::shared::{Seat, Settings};
use crate::sync::probe;

/// Joins the queue, and tells whether that was empty. If so the seat's view has the word that the
/// join made, and the committed buffer is pinned if the request can be evicted.
#[inline(always)]
pub(super) fn join(
    control: &Control,
    settings: &Settings,
    seat: &mut Seat,
    is_final: bool,
) -> bool {
    // The word we saw last is a guess. Swapping from it fetches the cache line once, for writing,
    // where a load first would fetch it twice.
    let (mut word, mut attempts) = (seat.view.word, settings.join_attempts);
    while attempts > 0 && !control.has_announcements() {
        let Some(joined) = word.join(seat.id, is_final) else {
            break;
        };
        if settings.overrun_limit.is_some() && word.is_idle() {
            // The swap confirms the pin, and shows it to whoever commits next.
            seat.pin.set(word.committed());
        }
        probe(Step::Join);
        match control.swap(word, joined) {
            Ok(()) => {
                seat.view.word = joined;
                return word.is_idle();
            }
            Err(now) => (word, attempts) = (now, attempts - 1),
        }
    }
    join_slowly(control, seat, is_final, attempts);
    false
}

/// Joins a queue that is long or busy.
#[cold]
fn join_slowly(control: &Control, seat: &mut Seat, is_final: bool, mut attempts: u32) {
    let (id, view) = (seat.id, &mut seat.view);
    let mut announcement = 0;
    loop {
        if attempts == 0 && announcement == 0 {
            announcement = control.announce(id, view, is_final);
            probe(Step::Announced);
        }
        attempts = attempts.saturating_sub(1);
        if control.try_see(view, control.load())
            && (!view.queue().join(id, is_final) || control.publish(id, view))
        {
            break;
        }
    }
    control.retract(id, announcement);
}

/// Gives up a place at once, which is how a time-out or a panic frees the others.
#[cold]
pub(super) fn withdraw(control: &Control, seat: &mut Seat) {
    let id = seat.id;
    seat.pin.clear();
    control.step(id, &mut seat.view, |queue| queue.remove(id));
}
