//! The short way through the protocol, for a request that finds the queue empty.
//!
//! `Request` would do the same, but here everything stays in registers, which halves the cost.

use super::activity::Caller;
use super::counters::HandleCounters;
use super::join::OnPanic;
use super::parameters::Execution;
use super::rounds::{Start, execute_once};
use super::state::WriterState;
use crate::hint::{cold_path, unlikely};
use crate::protocol::queue::word::Word;
use crate::protocol::resource::Resource;
use crate::section::Verdict;
use crate::step::Step;
use crate::sync::probe;

/// How far the short way led.
pub(super) enum Alone<R, E> {
    Committed(R),
    /// The queue was not empty, and nothing has changed.
    Busy,
    /// The request is in the queue, and must go on from here.
    Queued(Start<R, E>),
}

/// Whether the short way is open: nothing has changed or been announced, and nobody reads the spare.
#[inline(always)]
pub(super) fn is_open<T>(resource: &Resource<T>, state: &WriterState, caller: Caller) -> bool {
    let region = resource.region();
    !(unlikely(state.caller != caller)
        || unlikely(region.changes() != state.alone_at)
        || unlikely(resource.settings.is_format_1) && region.has_announcements()
        || unlikely(state.watched.names(region, state.spare)))
}

/// Joins an empty queue, executes, and commits if that passes and nobody else is in the queue.
///
/// # Safety
/// `is_open` has held since the writer's last request.
#[inline(always)]
pub(super) unsafe fn attempt<T, R, E>(
    resource: &Resource<T>,
    state: &mut WriterState,
    counters: &HandleCounters,
    is_final: bool,
    execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Alone<R, E> {
    // Fields are read again where they are needed: to keep one would cost a store.
    let (region, id) = (resource.region(), state.id);
    let (slot, word) = (region.writer(id), region.load_for_swap());
    if unlikely(!word.is_idle()) {
        state.view.word = word;
        return Alone::Busy;
    }
    let joined = word.join_idle(id, is_final);
    slot.count_request();
    // The swap confirms the hazard, and shows it to whoever evicts us and commits.
    slot.set_hazard(word.committed());
    probe(Step::Join);
    if let Err(now) = region.swap(word, joined) {
        cold_path();
        slot.clear_hazard();
        state.view.word = now;
        return Alone::Busy;
    }
    probe(Step::Joined);
    let on_panic = OnPanic(&resource.control, state);
    let pair = resource.buffers.pair(joined.committed(), on_panic.1.spare);
    // SAFETY: the join has confirmed the source under our hazard. The caller has seen the spare
    // unread.
    let verdict = unsafe { execute_once(resource, id, counters, &pair, execute) };
    std::mem::forget(on_panic);
    let Some(Verdict::Pass(value)) = verdict else {
        cold_path();
        state.view.word = joined;
        return Alone::Queued(Start::Executed(verdict));
    };
    probe(Step::Commit);
    let idle = Word::idle(joined.round() + 1, state.spare);
    if unlikely(resource.region().swap(joined, idle).is_err()) {
        state.view.word = joined;
        return Alone::Queued(Start::Executed(Some(Verdict::Pass(value))));
    }
    let slot = resource.region().writer(state.id);
    slot.clear_hazard();
    state.committed(counters, joined.committed());
    // A waiter may have come, lent and gone.
    resource.control.repay(slot);
    // A writer's first request takes the long way, so `worst_rounds` is at least one already.
    probe(Step::Left {
        ahead: 0,
        faults: 0,
        rounds: 1,
    });
    Alone::Committed(value)
}
