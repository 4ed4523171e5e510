//! Rule 2: getting into the queue in a bounded number of steps, and out of it in a hurry.

use crate::protocol::queue::control::Control;
use crate::protocol::region::Slot;
use crate::protocol::resource::Settings;
use crate::protocol::slot::{NEVER, WriterState};
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::probe;

impl Slot {
    /// Comes before each request of the slot's owner.
    #[inline]
    pub fn count_request(&self) {
        // Relaxed, both: only the owner writes it, and others only compare it.
        let requests = self.requests.load(Relaxed).wrapping_add(1);
        self.requests.store(requests, Relaxed);
    }
}

/// Joins the queue, and makes sure that the spare is unread.
#[inline]
pub(crate) fn join(
    control: &Control,
    settings: &Settings,
    state: &mut WriterState,
    is_final: bool,
) {
    let region = control.region();
    region.writer(state.id).count_request();
    // The word we saw last is a guess, as on the short way.
    let (mut word, mut attempts) = (state.view.word, settings.join_attempts);
    loop {
        let may_race = attempts > 0 && !region.has_announcements();
        let Some(joined) = word.join(state.id, is_final).filter(|_| may_race) else {
            break join_slowly(control, state, is_final, attempts);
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
pub(crate) fn withdraw(control: &Control, state: &mut WriterState) {
    let id = state.id;
    state.alone_at = NEVER;
    control.region().writer(id).clear_hazard();
    control.refresh(&mut state.view);
    control.step(id, &mut state.view, |queue| queue.remove(id));
}

/// Withdraws a request that panics.
pub(crate) struct OnPanic<'a>(pub &'a Control, pub &'a mut WriterState);

impl Drop for OnPanic<'_> {
    #[inline]
    fn drop(&mut self) {
        withdraw(self.0, self.1);
    }
}
