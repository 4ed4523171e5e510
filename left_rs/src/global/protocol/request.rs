//! The life of an access: join, execute round after round, commit or leave.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use super::Step;
use super::control::Control;
use super::counters::Tally;
use super::queue::{BufferIndex, Id, Phase, ROUND_MASK, Turn};
use super::shared::{Seat, Shared, Spare};
use super::wait::{TimedOut, Waiter};
use crate::sync::{self, probe};

/// How one execution ended.
pub(crate) enum Verdict<R, E> {
    Pass(R),
    Fault,
    Decline(E),
}

/// Why an access ended without a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    BudgetExhausted,
    TimedOut,
    Evicted,
}

/// What the caller brings to an access.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    /// The faults that the job may still absorb.
    pub budget: &'a Cell<u32>,
    /// Whether an execution can fault at all.
    pub tested: bool,
    pub requeue: bool,
    /// On the clock of `sync::now`.
    pub deadline: Option<u64>,
    /// How many nanoseconds a waiter spins before it sleeps.
    pub spin: u64,
}

impl Terms<'_> {
    #[inline]
    fn is_final(&self) -> bool {
        !self.tested || self.requeue || self.budget.get() == 0
    }

    /// Charges a fault to the budget, if there is any left.
    pub(super) fn charge(&self, tally: &Tally) -> Result<(), Failure> {
        let left = self.budget.get().checked_sub(1);
        self.budget.set(left.ok_or(Failure::BudgetExhausted)?);
        tally.fault_reexecutions.add(1);
        Ok(())
    }

    pub(super) fn check_deadline(&self) -> Result<(), TimedOut> {
        match self.deadline {
            Some(deadline) if sync::now() >= deadline => Err(TimedOut),
            _ => Ok(()),
        }
    }
}

/// One run of a body, which can ask whether it is still worth finishing.
pub struct Execution<'a> {
    control: &'a Control,
    source: BufferIndex,
    abandoned: Cell<bool>,
}

impl<'a> Execution<'a> {
    #[inline]
    pub(super) fn new(control: &'a Control, source: BufferIndex) -> Self {
        Self {
            control,
            source,
            abandoned: Cell::new(false),
        }
    }

    /// Whether another update has committed since this copy was made.
    ///
    /// Once this has returned true, the body may return at once with any value: the value is
    /// dropped, the test is skipped, and the body runs again on the new state at no charge.
    ///
    /// Wait-free: one atomic load.
    #[inline]
    pub fn is_stale(&self) -> bool {
        if self.control.peek().committed() != self.source {
            self.abandoned.set(true);
        }
        self.abandoned.get()
    }

    /// Whether the body has been told that it is stale.
    #[inline]
    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.get()
    }
}

impl std::fmt::Debug for Execution<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Execution").finish_non_exhaustive()
    }
}

/// The right to make requests, one at a time.
pub(crate) struct Writer<T> {
    pub(super) shared: Arc<Shared<T>>,
    pub(super) seat: ManuallyDrop<Box<Seat>>,
    pub tally: Arc<Tally>,
}

impl<T> Drop for Writer<T> {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let seat = unsafe { ManuallyDrop::take(&mut self.seat) };
        self.shared.vacate_seat(seat);
    }
}

/// How one request ended.
enum Exit<R, E> {
    Done(Result<R, E>),
    Requeued,
    Failed(Failure),
}

impl<T: Clone> Writer<T> {
    /// `None` if every seat is taken.
    pub fn new(shared: &Arc<Shared<T>>) -> Option<Self> {
        Some(Self {
            seat: ManuallyDrop::new(shared.take_seat()?),
            shared: Arc::clone(shared),
            tally: Arc::default(),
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
        terms: Terms<'_>,
        mut protect: impl FnMut() -> G,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let mut rejoins = self.shared.settings.rejoins;
        loop {
            let guard = protect();
            let mut request = Request::join(&self.shared, &mut self.seat, &self.tally, terms);
            let exit = request.run(&mut execute);
            drop(request);
            drop(guard);
            match exit {
                Exit::Done(result) => return Ok(result),
                Exit::Requeued => {}
                Exit::Failed(Failure::Evicted) if rejoins > 0 => rejoins -= 1,
                Exit::Failed(failure) => return Err(failure),
            }
            terms.check_deadline()?;
        }
    }
}

/// A place in the queue. Dropping it gives the place up, which is how a time-out or a panic frees
/// the others.
struct Request<'a, T> {
    shared: &'a Shared<T>,
    seat: &'a mut Seat,
    tally: &'a Tally,
    terms: Terms<'a>,
    queued: bool,
    /// Whether the pin on the source was set before the join, which then confirmed it.
    pinned_by_join: bool,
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

#[cold]
fn withdraw(control: &Control, seat: &mut Seat) {
    let id = seat.id;
    seat.pin.clear();
    control.step(id, &mut seat.view, |queue| queue.remove(id));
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

impl<'a, T: Clone> Request<'a, T> {
    /// Rule 2.
    #[inline]
    fn join(shared: &'a Shared<T>, seat: &'a mut Seat, tally: &'a Tally, terms: Terms<'a>) -> Self {
        let (control, is_final) = (&shared.control, terms.is_final());
        let evictable = shared.settings.overrun_limit.is_some();
        let mut attempts = shared.settings.join_attempts;
        // The word we saw last is a guess. Swapping from it fetches the cache line once, for
        // writing, where a load first would fetch it twice.
        let mut word = seat.view.word;
        let mut alone = false;
        loop {
            let helping = attempts == 0 || control.has_announcements();
            let Some(joined) = word.join(seat.id, is_final).filter(|_| !helping) else {
                join_slowly(control, seat, is_final, attempts);
                break;
            };
            if evictable && word.is_idle() {
                seat.pin.set(word.committed());
            }
            probe(Step::Join);
            match control.swap(word, joined) {
                Ok(()) => {
                    (alone, seat.view.word) = (word.is_idle(), joined);
                    break;
                }
                Err(now) => (word, attempts) = (now, attempts - 1),
            }
        }
        let mut request = Self {
            first_round: seat.view.round(),
            shared,
            seat,
            tally,
            terms,
            queued: true,
            pinned_by_join: alone,
            ahead: 0,
            faults: 0,
        };
        if !alone {
            request.note_arrival();
        }
        probe(Step::Joined);
        request
    }

    fn note_arrival(&mut self) {
        let id = self.seat.id;
        let (ahead, behind_final) = self.seat.view.ahead_of(id);
        self.ahead = ahead;
        if !behind_final && self.seat.view.turn(id) == Turn::Wait {
            self.tally.synchronisation_waits.add(1);
        }
    }

    #[inline]
    fn run<R, E>(
        &mut self,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Exit<R, E> {
        // After the join, so that it overlaps with waiting and other commits cannot prolong it.
        self.shared.prepare_spare(self.seat);
        loop {
            match self.round(execute) {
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
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Option<Exit<R, E>>, TimedOut> {
        let verdict = match self.wait_while(Turn::Wait)? {
            Turn::Absent => return Ok(Some(self.evicted())),
            Turn::Stale => None,
            turn => self.execute(turn, execute),
        };
        probe(Step::Executed);
        // Rule 7: a verdict counts only once everyone ahead has faulted.
        let counts = verdict.is_some() && self.wait_while(Turn::Behind)? == Turn::First;
        let round = self.seat.view.round();
        let exit = match verdict {
            Some(Verdict::Pass(value)) if counts => self.commit().then(|| Exit::Done(Ok(value))),
            Some(Verdict::Decline(reason)) if counts => self
                .end(Phase::Leaving, true)
                .then(|| Exit::Done(Err(reason))),
            Some(Verdict::Fault) if counts && self.terms.is_final() => self
                .end(Phase::Leaving, true)
                .then(|| self.leave_after_fault()),
            _ if self.stay(counts, verdict.is_some()) => {
                return self.terms.check_deadline().map(|()| None);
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
                suspicion: &mut self.seat.suspicion,
                id: self.seat.id,
                overrun_limit: self.shared.settings.overrun_limit,
                deadline: self.terms.deadline,
                spin: self.terms.spin,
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
        let pinned = std::mem::take(&mut self.pinned_by_join);
        if exposed && !pinned && pin.try_hold(control, source).is_err() {
            pin.clear();
            return None;
        }
        let execution = Execution::new(control, source);
        let run = |before: &T, after: &mut T| execute(before, after, &execution);
        // SAFETY: `source` is pinned or cannot be displaced, as just shown. `prepare_spare` has
        // seen the spare unread, and nobody can name it until we commit it.
        let verdict = unsafe { self.shared.on_copy(source, self.seat.spare, run) };
        if exposed {
            pin.clear();
        }
        if execution.is_abandoned() {
            self.tally.data_reexecutions.add(1);
            return None;
        }
        Some(verdict)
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
                let Some(place) = control.commit_slowly(id, view, word, spare) else {
                    return false;
                };
                break self.tally.overtakes.add((place > 0).into());
            };
            match control.swap(word, next) {
                Ok(()) => break view.word = next,
                Err(now) => word = now,
            }
        }
        (self.seat.spare, self.seat.spare_is) = (displaced, Spare::InUse);
        self.tally.commits.add(1);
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
        let last_fault = counts && self.terms.budget.get() == 1;
        if !self.end(Phase::Ended, last_fault || self.terms.is_final()) {
            return false;
        }
        if counts {
            self.faults += 1;
            let charged = self.terms.charge(self.tally);
            debug_assert!(charged.is_ok(), "a request without a budget is final");
        } else if executed {
            self.tally.data_reexecutions.add(1);
        }
        true
    }

    #[cold]
    fn leave_after_fault<R, E>(&mut self) -> Exit<R, E> {
        match self.terms.charge(self.tally) {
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
            self.terms.deadline = None;
        }
        if self.wait_while(Turn::Wait).is_ok() {
            self.queued = false;
            if self.seat.spare_is == Spare::InUse {
                self.seat.spare_is = Spare::Displaced;
            }
        }
        let rounds = (round.wrapping_sub(self.first_round) & ROUND_MASK) + 1;
        self.tally.worst_rounds.raise_to(rounds.into());
        probe(Step::Left {
            ahead: self.ahead,
            faults: self.faults,
            rounds,
        });
    }

    #[cold]
    fn evicted<R, E>(&mut self) -> Exit<R, E> {
        self.queued = false;
        self.tally.evictions.add(1);
        Exit::Failed(Failure::Evicted)
    }
}

impl From<TimedOut> for Failure {
    fn from(TimedOut: TimedOut) -> Self {
        Self::TimedOut
    }
}
