//! The short way through the protocol, for a request that finds the queue empty.
//!
//! `Request` would do the same, but here everything stays in registers, which halves the cost.

use super::join::OnPanic;
use super::parameters::Execution;
use super::rounds::{Executed, execute_once};
use super::writer::Writer;
use crate::protocol::buffers::hazard::Readers;
use crate::protocol::queue::word::Word;
use crate::protocol::slot::NEVER;
use crate::section::Verdict;
use crate::step::Step;
use crate::sync::probe;

/// How far the short way led.
pub(crate) enum Alone<R, E> {
    Committed(R),
    /// The queue was not empty, and nothing has changed.
    Busy,
    /// The request has joined and executed, and must be given to `Writer::access`.
    Executed(Executed<R, E>),
}

impl<T: Clone> Writer<T> {
    /// Whether the short way is open: nothing has been announced, and nobody reads the spare.
    #[inline(always)]
    pub fn expects_to_be_alone(&self) -> bool {
        let (region, state) = (self.lease.resource.region(), &*self.state);
        region.changes() == state.alone_at
            && !region.has_announcements()
            && !state.watched.names(region, state.spare)
    }

    /// Joins an empty queue, executes, and commits if that passes and nobody has joined since.
    ///
    /// # Safety
    /// `expects_to_be_alone` has held since the writer's last request.
    #[inline(always)]
    pub unsafe fn try_alone<R, E>(
        &mut self,
        is_final: bool,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Alone<R, E> {
        let (resource, state) = (&*self.lease.resource, &mut *self.state);
        let (region, id, spare) = (resource.region(), state.id, state.spare);
        let (slot, evictable) = (region.writer(id), resource.settings.overrun_limit.is_some());
        slot.count_request();
        // The word we saw last is a guess. Swapping from it fetches the cache line once, for
        // writing, where a load first would fetch it twice. If it is wrong, we get a second try.
        let (mut word, mut is_guess) = (state.view.word, true);
        debug_assert!(word.is_idle());
        let (joined, pair) = loop {
            // Loads cannot pass an atomic swap, so these come before it.
            let pair = resource.buffers.pair(word.committed(), spare);
            let joined = word.join_idle(id, is_final);
            if evictable {
                // The swap confirms the hazard, and shows it to whoever commits next.
                slot.set_hazard(word.committed());
            }
            probe(Step::Join);
            match region.swap(word, joined) {
                Ok(()) => break (joined, pair),
                Err(now) if now.is_idle() && is_guess => (word, is_guess) = (now, false),
                Err(now) => {
                    slot.clear_hazard();
                    state.view.word = now;
                    state.alone_at = NEVER;
                    return Alone::Busy;
                }
            }
        };
        probe(Step::Joined);
        let on_panic = OnPanic(&resource.control, state);
        // SAFETY: the join has confirmed the source, and protected it if we, the first member, can
        // be evicted. The caller has seen the spare unread.
        let verdict = unsafe { execute_once(resource, id, &self.counters, &pair, execute) };
        std::mem::forget(on_panic);
        if evictable {
            slot.clear_hazard();
        }
        let Some(Verdict::Pass(value)) = verdict else {
            state.view.word = joined;
            return Alone::Executed(Executed(verdict));
        };
        let idle = Word::idle(joined.round() + 1, spare);
        probe(Step::Commit);
        if region.swap(joined, idle).is_err() {
            state.view.word = joined;
            return Alone::Executed(Executed(Some(Verdict::Pass(value))));
        }
        state.view.word = idle;
        state.committed(&self.counters, joined.committed(), Readers::Watched);
        // A writer's first request takes the long way, so `worst_rounds` is at least one already.
        probe(Step::Left {
            ahead: 0,
            faults: 0,
            rounds: 1,
        });
        Alone::Committed(value)
    }
}
