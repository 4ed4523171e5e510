//! The life of a request in the queue: execute round after round, then commit or leave.

use super::counters::HandleCounters;
use super::join::withdraw;
use super::parameters::{Execution, Failure, Parameters, TimedOut};
use super::state::WriterState;
use crate::protocol::buffers::hazard::Readers;
use crate::protocol::buffers::storage::Pair;
use crate::protocol::queue::{Id, Phase, ROUND_MASK, Turn};
use crate::protocol::resource::Resource;
use crate::protocol::waiting::wait::{Goal, wait};
use crate::section::{Retry, Verdict};
use crate::step::Step;
use crate::sync::probe;

/// Why a request ended before a verdict of its own counted.
enum Interruption {
    TimedOut,
    /// It has left the queue, for a more urgent job.
    Yielded,
}

impl From<TimedOut> for Interruption {
    fn from(TimedOut: TimedOut) -> Self {
        Self::TimedOut
    }
}

/// How far a request has come.
pub(crate) enum Start<R, E> {
    Joined,
    /// It joined an empty queue, and has executed once.
    Executed(Option<Verdict<R, E>>),
}

/// How one request ended.
pub(crate) enum Exit<R, E> {
    Done(Result<R, E>),
    Requeued,
    Failed(Failure),
}

/// Rule 1. `None` if the body learnt that its copy was stale.
///
/// # Safety
/// As for `Resource::open`.
#[inline(always)]
pub(crate) unsafe fn execute_once<T, R, E>(
    resource: &Resource<T>,
    id: Id,
    counters: &HandleCounters,
    pair: &Pair<'_, T>,
    execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Option<Verdict<R, E>> {
    let execution = Execution::new(resource.region(), pair.source);
    // SAFETY: the caller's contract.
    let verdict = unsafe {
        resource.open(
            id,
            pair,
            #[inline(always)]
            |before, after| execute(before, after, &execution),
        )
    };
    probe(Step::Executed);
    if execution.is_abandoned() {
        counters.data_reexecutions.add(1);
        return None;
    }
    Some(verdict)
}

/// A place in the queue. Dropping it gives the place up.
pub(crate) struct Request<'a, T> {
    resource: &'a Resource<T>,
    state: &'a mut WriterState,
    counters: &'a HandleCounters,
    parameters: Parameters<'a>,
    queued: bool,
    first_round: u32,
    ahead: u32,
    faults: u32,
}

impl<T> Request<'_, T> {
    #[inline]
    fn repay(&self) {
        let slot = self.resource.region().writer(self.state.id);
        self.resource.control.repay(slot);
    }
}

impl<T> Drop for Request<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.queued {
            withdraw(&self.resource.control, self.state);
        } else {
            self.repay();
        }
    }
}

impl<'a, T> Request<'a, T> {
    /// Sees a request that has joined, and whose spare is unread, to its end.
    #[inline]
    pub fn run<R, E>(
        resource: &'a Resource<T>,
        state: &'a mut WriterState,
        counters: &'a HandleCounters,
        parameters: Parameters<'a>,
        mut start: Start<R, E>,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Exit<R, E> {
        let (ahead, behind_final) = state.view.ahead_of(state.id);
        if !behind_final && state.view.turn(state.id) == Turn::Wait {
            counters.synchronisation_waits.add(1);
        }
        let mut request = Request {
            first_round: state.view.round(),
            resource,
            state,
            counters,
            parameters,
            queued: true,
            ahead,
            faults: 0,
        };
        loop {
            match request.round(std::mem::replace(&mut start, Start::Joined), execute) {
                Ok(None) => {}
                Ok(Some(exit)) => return exit,
                Err(Interruption::TimedOut) => return Exit::Failed(Failure::TimedOut),
                Err(Interruption::Yielded) => return request.yielded(),
            }
        }
    }

    /// Takes part in one round. `None` means that the request stays for another.
    #[inline]
    fn round<R, E>(
        &mut self,
        start: Start<R, E>,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Option<Exit<R, E>>, Interruption> {
        let verdict = match start {
            Start::Executed(verdict) => {
                self.resource.region().writer(self.state.id).clear_hazard();
                verdict
            }
            Start::Joined => match self.wait_while(Turn::Wait)? {
                Turn::Absent => return Ok(Some(self.evicted())),
                Turn::Stale => None,
                turn => self.execute(turn, execute),
            },
        };
        // Rule 7: a verdict counts only once everyone ahead has faulted.
        let counts = verdict.is_some() && self.wait_while(Turn::Behind)? == Turn::First;
        let round = self.state.view.round();
        let exit = match verdict {
            Some(Verdict::Pass(value)) if counts => self.commit().then(|| Exit::Done(Ok(value))),
            Some(Verdict::Decline(reason)) if counts => self
                .end(Phase::Leaving, true)
                .then(|| Exit::Done(Err(reason))),
            Some(Verdict::Fault) if counts && self.parameters.is_final() => self
                .end(Phase::Leaving, true)
                .then(|| self.leave_after_fault()),
            _ if !counts && self.yield_if_wanted() => {
                self.counters
                    .data_reexecutions
                    .add(verdict.is_some().into());
                return Err(Interruption::Yielded);
            }
            _ if self.stay(counts, verdict.is_some()) => {
                self.parameters.check_deadline()?;
                return Ok(None);
            }
            _ => None,
        };
        let Some(exit) = exit else {
            return Ok(Some(self.evicted()));
        };
        self.leave(round);
        Ok(Some(exit))
    }

    /// Waits until the request's turn is something other than `turn`, and returns that.
    #[inline]
    fn wait_while(&mut self, turn: Turn) -> Result<Turn, Interruption> {
        let (control, id) = (&self.resource.control, self.state.id);
        let yields = turn == Turn::Wait && self.parameters.retry == Retry::Yield;
        while self.state.view.turn(id) == turn {
            self.wait(turn, yields)?;
            // Only an urgent job ends a wait early. By now the request may be a member all the same.
            let view = &mut self.state.view;
            if view.turn(id) == turn && control.step(id, view, |queue| queue.give_way(id)) {
                return Err(Interruption::Yielded);
            }
        }
        Ok(self.state.view.turn(id))
    }

    #[inline]
    fn wait(&mut self, from: Turn, yields: bool) -> Result<(), TimedOut> {
        let (control, settings) = (&self.resource.control, &self.resource.settings);
        let goal = Goal::Turn { from, yields };
        wait(control, settings, self.state, &self.parameters, goal)
    }

    /// Rule 1. `None` if the copy was known to be stale, before or during the execution.
    #[inline]
    fn execute<R, E>(
        &mut self,
        turn: Turn,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Option<Verdict<R, E>> {
        let (region, id) = (self.resource.region(), self.state.id);
        let slot = region.writer(id);
        let source = self.state.view.word.committed();
        // Nobody can commit past the first member, unless they evict it.
        let exposed = turn != Turn::First || self.resource.settings.overrun_limit.is_some();
        if exposed && slot.try_protect(region, source).is_err() {
            slot.clear_hazard();
            return None;
        }
        let pair = self.resource.buffers.pair(source, self.state.spare);
        // SAFETY: `source` is protected or cannot be displaced, as just shown. `prepare_spare` has
        // seen the spare unread, and nobody can name it until we commit it.
        let verdict = unsafe { execute_once(self.resource, id, self.counters, &pair, execute) };
        if exposed {
            slot.clear_hazard();
        }
        verdict
    }

    /// Rule 3. False if the request has been evicted.
    #[inline]
    fn commit(&mut self) -> bool {
        let (control, id, spare) = (&self.resource.control, self.state.id, self.state.spare);
        let view = &mut self.state.view;
        let displaced = view.word.committed();
        let mut word = view.word;
        probe(Step::Commit);
        loop {
            let Some(next) = word.commit_alone(id, spare) else {
                let Some(place) = control.commit_slowly(id, view, spare) else {
                    return false;
                };
                break self.counters.overtakes.add((place > 0).into());
            };
            match control.region().swap(word, next) {
                Ok(()) => break view.word = next,
                Err(now) => word = now,
            }
        }
        self.state.spare_readers = Readers::Anybody;
        self.state.committed(self.counters, displaced);
        true
    }

    /// Ends an execution without a commit. False if the request has been evicted.
    #[cold]
    fn end(&mut self, next: Phase, is_final: bool) -> bool {
        let (control, id) = (&self.resource.control, self.state.id);
        control.step(id, &mut self.state.view, |queue| {
            queue.end_execution(id, next, is_final)
        })
    }

    /// Rules 4, 5 and 8: keeps the place after a fault that `counts` or a stale execution. False
    /// if the request has been evicted.
    #[cold]
    fn stay(&mut self, counts: bool, executed: bool) -> bool {
        let last_fault = counts && self.parameters.budget.left() == 1;
        if !self.end(Phase::Ended, last_fault || self.parameters.is_final()) {
            return false;
        }
        self.repay();
        if counts {
            self.faults += 1;
            let charged = self.parameters.charge(self.counters);
            debug_assert!(charged.is_ok(), "a request without a budget is final");
        } else if executed {
            self.counters.data_reexecutions.add(1);
        }
        true
    }

    #[cold]
    fn leave_after_fault<R, E>(&mut self) -> Exit<R, E> {
        match self.parameters.charge(self.counters) {
            Ok(()) => Exit::Requeued,
            Err(failure) => Exit::Failed(failure),
        }
    }

    /// Waits for the close of `round`, in which the request gave its last verdict. A deadline
    /// cuts the wait short, without changing the result.
    #[inline]
    fn leave(&mut self, round: u32) {
        probe(Step::AwaitClose);
        self.repay();
        if self.state.view.turn(self.state.id) != Turn::Wait || self.wait(Turn::Wait, false).is_ok()
        {
            self.queued = false;
            if self.state.spare_readers == Readers::Anybody {
                self.state.spare_readers = Readers::Watched;
            }
        }
        let rounds = (round.wrapping_sub(self.first_round) & ROUND_MASK) + 1;
        self.counters.worst_rounds.raise_to(rounds.into());
        probe(Step::Left {
            ahead: self.ahead,
            faults: self.faults,
            rounds,
        });
    }

    /// Yielding: a member that ends stale while an urgent job waits leaves in that same step, or
    /// the next round would take it in.
    #[cold]
    fn yield_if_wanted(&mut self) -> bool {
        let (control, id) = (&self.resource.control, self.state.id);
        self.parameters.retry == Retry::Yield
            && self.parameters.scheduler.urgent_job_waits()
            && control.step(id, &mut self.state.view, |queue| queue.remove(id))
    }

    #[cold]
    fn yielded<R, E>(&mut self) -> Exit<R, E> {
        self.queued = false;
        self.counters.yields.add(1);
        Exit::Requeued
    }

    #[cold]
    fn evicted<R, E>(&mut self) -> Exit<R, E> {
        self.queued = false;
        self.counters.evictions.add(1);
        Exit::Failed(Failure::Evicted)
    }
}
