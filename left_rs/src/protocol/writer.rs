//! An access: one request after another, with a short way for one that is alone.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use super::Step;
use super::buffers::Pair;
use super::control::Control;
use super::counters::HandleCounters;
use super::join::{join, withdraw};
use super::parameters::{Execution, Failure, Parameters};
use super::queue::Id;
use super::request::{Exit, Request, Start, execute_once};
use super::shared::{Seat, Shared, Spare};
use super::word::Word;
use crate::section::Verdict;
use crate::sync::probe;

/// The right to make requests, one at a time.
pub(crate) struct Writer<T> {
    pub(super) shared: Arc<Shared<T>>,
    pub(super) seat: ManuallyDrop<Box<Seat>>,
    pub counters: Arc<HandleCounters>,
}

impl<T> Drop for Writer<T> {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let seat = unsafe { ManuallyDrop::take(&mut self.seat) };
        self.shared.vacate_seat(seat);
    }
}

impl<T: Clone> Writer<T> {
    /// `None` if every seat is taken.
    pub fn new(shared: &Arc<Shared<T>>) -> Option<Self> {
        Some(Self {
            seat: ManuallyDrop::new(shared.take_seat()?),
            shared: Arc::clone(shared),
            counters: Arc::default(),
        })
    }

    pub fn id(&self) -> Id {
        self.seat.id
    }

    pub fn copier(&self) -> fn(&mut T, &T) {
        self.shared.copy.unwrap_or(T::clone_from)
    }

    /// Makes requests until one ends the access. Each lasts no longer than the guard that
    /// `protect` returns (rule 9). `execute` gets the state and a private copy of it.
    #[inline]
    pub fn access<R, E, G>(
        &mut self,
        parameters: Parameters<'_>,
        mut protect: impl FnMut() -> G,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let (shared, seat, counters) = (&*self.shared, &mut **self.seat, &*self.counters);
        let mut evictions = 0;
        loop {
            let exit = {
                // Loads cannot pass an atomic swap, so these come before the first.
                let mut pair = shared.buffers.pair(seat.view.word.committed(), seat.spare);
                let is_final = parameters.is_final();
                let _guard = protect();
                let alone = join(&shared.control, &shared.settings, seat, is_final);
                probe(Step::Joined);
                // After the join, so that it overlaps with waiting and commits cannot prolong it.
                shared.prepare_spare(seat);
                let mut start = Start::Joined;
                if alone {
                    let source = seat.view.word.committed();
                    if (pair.source, pair.spare) != (source, seat.spare) {
                        pair = shared.buffers.pair(source, seat.spare);
                    }
                    match run_alone(shared, seat, counters, &pair, &mut execute) {
                        Ok(value) => return Ok(Ok(value)),
                        Err(verdict) => start = Start::Executed(verdict),
                    }
                }
                Request::run(shared, seat, counters, &parameters, start, &mut execute)
            };
            match exit {
                Exit::Done(result) => return Ok(result),
                Exit::Requeued => {}
                Exit::Failed(Failure::Evicted) if evictions < shared.settings.rejoins => {
                    evictions += 1
                }
                Exit::Failed(failure) => return Err(failure),
            }
            parameters.check_deadline()?;
        }
    }
}

/// Withdraws a request whose execution panics.
struct OnPanic<'a>(&'a Control, &'a mut Seat);

impl Drop for OnPanic<'_> {
    fn drop(&mut self) {
        withdraw(self.0, self.1);
    }
}

/// The first round of a request that found the queue empty. If it passes and is still alone, it
/// commits and leaves; otherwise its verdict is left to `Request`.
///
/// `Request` would do the same, but here everything stays in registers, which halves the cost.
#[inline]
fn run_alone<T: Clone, R, E>(
    shared: &Shared<T>,
    seat: &mut Seat,
    counters: &HandleCounters,
    pair: &Pair<'_, T>,
    execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Result<R, Option<Verdict<R, E>>> {
    let (joined, source, spare) = (seat.view.word, pair.source, pair.spare);
    let on_panic = OnPanic(&shared.control, seat);
    // SAFETY: the join has confirmed the source, and pinned it if we, the first member, can be
    // evicted. `prepare_spare` has seen the spare unread.
    let verdict = unsafe { execute_once(shared, counters, pair, execute) };
    std::mem::forget(on_panic);
    if shared.settings.overrun_limit.is_some() {
        seat.pin.clear();
    }
    let Some(Verdict::Pass(value)) = verdict else {
        return Err(verdict);
    };
    let idle = Word::idle(joined.round() + 1, spare);
    probe(Step::Commit);
    if shared.control.swap(joined, idle).is_err() {
        return Err(Some(Verdict::Pass(value)));
    }
    (seat.view.word, seat.spare, seat.spare_is) = (idle, source, Spare::Displaced);
    counters.commits.add(1);
    counters.worst_rounds.raise_to(1);
    probe(Step::Left {
        ahead: 0,
        faults: 0,
        rounds: 1,
    });
    Ok(value)
}
