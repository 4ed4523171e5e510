//! The life of a request in the queue: execute round after round, then commit or leave.

use super::Step;
use super::buffers::Pair;
use super::counters::HandleCounters;
use super::join::withdraw;
use super::parameters::{Execution, Failure, Parameters};
use super::queue::{Phase, ROUND_MASK, Turn};
use super::shared::{Seat, Shared, Spare};
use super::wait::{TimedOut, Waiter};
use crate::section::Verdict;
use crate::sync::probe;

/// How far a request has come.
pub(super) enum Start<R, E> {
    Joined,
    /// It joined an empty queue, and has executed once.
    Executed(Option<Verdict<R, E>>),
}

/// How one request ended.
pub(super) enum Exit<R, E> {
    Done(Result<R, E>),
    Requeued,
    Failed(Failure),
}

/// Rule 1. `None` if the body learnt that its copy was stale.
///
/// # Safety
/// As for `Shared::on_copy`.
#[inline]
pub(super) unsafe fn execute_once<T: Clone, R, E>(
    shared: &Shared<T>,
    counters: &HandleCounters,
    pair: &Pair<'_, T>,
    execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Option<Verdict<R, E>> {
    let execution = Execution::new(&shared.control, pair.source);
    let run = |before: &T, after: &mut T| execute(before, after, &execution);
    // SAFETY: the caller's contract.
    let verdict = unsafe { shared.on_copy(pair, run) };
    probe(Step::Executed);
    if execution.is_abandoned() {
        counters.data_reexecutions.add(1);
        return None;
    }
    Some(verdict)
}

/// A place in the queue. Dropping it gives the place up.
pub(super) struct Request<'a, T> {
    shared: &'a Shared<T>,
    seat: &'a mut Seat,
    counters: &'a HandleCounters,
    parameters: &'a Parameters<'a>,
    deadline: Option<u64>,
    queued: bool,
    first_round: u32,
    ahead: u32,
    faults: u32,
}

impl<T> Drop for Request<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.queued {
            withdraw(&self.shared.control, self.seat);
        }
    }
}

impl<'a, T: Clone> Request<'a, T> {
    /// Sees a request that has joined, and whose spare is unread, to its end.
    #[inline(never)]
    pub fn run<R, E>(
        shared: &'a Shared<T>,
        seat: &'a mut Seat,
        counters: &'a HandleCounters,
        parameters: &'a Parameters<'a>,
        mut start: Start<R, E>,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Exit<R, E> {
        let (ahead, behind_final) = seat.view.ahead_of(seat.id);
        if !behind_final && seat.view.turn(seat.id) == Turn::Wait {
            counters.synchronisation_waits.add(1);
        }
        let mut request = Self {
            first_round: seat.view.round(),
            shared,
            seat,
            counters,
            parameters,
            deadline: parameters.deadline,
            queued: true,
            ahead,
            faults: 0,
        };
        loop {
            match request.round(std::mem::replace(&mut start, Start::Joined), execute) {
                Ok(None) => {}
                Ok(Some(exit)) => return exit,
                Err(timed_out) => return Exit::Failed(timed_out.into()),
            }
        }
    }

    /// Takes part in one round. `None` means that the request stays for another.
    #[inline]
    fn round<R, E>(
        &mut self,
        start: Start<R, E>,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Option<Exit<R, E>>, TimedOut> {
        let verdict = match start {
            Start::Executed(verdict) => verdict,
            Start::Joined => match self.wait_while(Turn::Wait)? {
                Turn::Absent => return Ok(Some(self.evicted())),
                Turn::Stale => None,
                turn => self.execute(turn, execute),
            },
        };
        // Rule 7: a verdict counts only once everyone ahead has faulted.
        let counts = verdict.is_some() && self.wait_while(Turn::Behind)? == Turn::First;
        let round = self.seat.view.round();
        let exit = match verdict {
            Some(Verdict::Pass(value)) if counts => self.commit().then(|| Exit::Done(Ok(value))),
            Some(Verdict::Decline(reason)) if counts => self
                .end(Phase::Leaving, true)
                .then(|| Exit::Done(Err(reason))),
            Some(Verdict::Fault) if counts && self.parameters.is_final() => self
                .end(Phase::Leaving, true)
                .then(|| self.leave_after_fault()),
            _ if self.stay(counts, verdict.is_some()) => {
                return self.parameters.check_deadline().map(|()| None);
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
    fn wait_while(&mut self, turn: Turn) -> Result<Turn, TimedOut> {
        match self.seat.view.turn(self.seat.id) {
            now if now != turn => Ok(now),
            _ => Waiter {
                control: &self.shared.control,
                view: &mut self.seat.view,
                stall_timer: &mut self.seat.stall_timer,
                id: self.seat.id,
                overrun_limit: self.shared.settings.overrun_limit,
                deadline: self.deadline,
                spin: self.parameters.spin,
            }
            .wait_while(turn),
        }
    }

    /// Rule 1. `None` if the copy was known to be stale, before or during the execution.
    #[inline]
    fn execute<R, E>(
        &mut self,
        turn: Turn,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Option<Verdict<R, E>> {
        let (control, pin) = (&self.shared.control, &self.seat.pin);
        let source = self.seat.view.word.committed();
        // Nobody can commit past the first member, unless they evict it.
        let exposed = turn != Turn::First || self.shared.settings.overrun_limit.is_some();
        if exposed && pin.try_hold(control, source).is_err() {
            pin.clear();
            return None;
        }
        let pair = self.shared.buffers.pair(source, self.seat.spare);
        // SAFETY: `source` is pinned or cannot be displaced, as just shown. `prepare_spare` has
        // seen the spare unread, and nobody can name it until we commit it.
        let verdict = unsafe { execute_once(self.shared, self.counters, &pair, execute) };
        if exposed {
            pin.clear();
        }
        verdict
    }

    /// Rule 3. False if the request has been evicted.
    #[inline]
    fn commit(&mut self) -> bool {
        let (control, id, spare) = (&self.shared.control, self.seat.id, self.seat.spare);
        let view = &mut self.seat.view;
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
            match control.swap(word, next) {
                Ok(()) => break view.word = next,
                Err(now) => word = now,
            }
        }
        (self.seat.spare, self.seat.spare_is) = (displaced, Spare::InUse);
        self.counters.commits.add(1);
        probe(Step::Committed);
        true
    }

    /// Ends an execution without a commit. False if the request has been evicted.
    #[cold]
    fn end(&mut self, next: Phase, is_final: bool) -> bool {
        let (control, id) = (&self.shared.control, self.seat.id);
        control.step(id, &mut self.seat.view, |queue| {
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
    /// cuts the wait short, without changing the result, only where nothing else would bound it.
    #[inline]
    fn leave(&mut self, round: u32) {
        probe(Step::AwaitClose);
        if self.shared.settings.overrun_limit.is_some() {
            self.deadline = None;
        }
        if self.wait_while(Turn::Wait).is_ok() {
            self.queued = false;
            if self.seat.spare_is == Spare::InUse {
                self.seat.spare_is = Spare::Displaced;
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

    #[cold]
    fn evicted<R, E>(&mut self) -> Exit<R, E> {
        self.queued = false;
        self.counters.evictions.add(1);
        Exit::Failed(Failure::Evicted)
    }
}
