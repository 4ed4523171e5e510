//! How a request waits for its turn: it spins, and then sleeps, lends its priority or yields, with
//! an eye on the deadline and the overrun limit. This is the one place that decides which.

use super::eviction::Look;
use super::scheduler::{Borrower, Scheduler};
use crate::protocol::queue::control::Control;
use crate::protocol::queue::{Id, Turn, channel};
use crate::protocol::request::parameters::Parameters;
use crate::protocol::resource::Settings;
use crate::protocol::slot::WriterState;
use crate::section::Retry;
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::{self, probe};

/// A waiter looks at the clock after a quiet spell, and after this many changes of the word.
const CHANGES_PER_CLOCK_READ: u32 = 16;
/// After so many nanoseconds with one holder, a real-time waiter asks whether that is running.
const FIRST_CHECK: u64 = 5_000;
/// The most between two such checks, and all that a holder behind a gate gets.
const LATER_CHECKS: u64 = 100_000;
/// A real-time waiter is not woken when the holder changes, or comes to need it. So it blocks for
/// an eighth of the time that it has waited for this holder, within these bounds.
const SHORTEST_SLICE: u64 = 50_000;
const LONGEST_SLICE: u64 = 10_000_000;
/// How long it spins for a holder that cannot borrow its priority, and may be on its CPU.
const BLIND_SPIN: u64 = 20_000;

/// Why a wait ended before its turn came.
pub(crate) enum Interruption {
    TimedOut,
    /// The request has left the queue, for a more urgent job.
    Yielded,
}

/// What a real-time waiter knows of the member that the round is waiting for.
struct Holder {
    id: Id,
    since: u64,
    checked: u64,
    cpu_time: Option<u64>,
    raised: bool,
}

pub(crate) struct Waiter<'a> {
    control: &'a Control,
    settings: &'a Settings,
    state: &'a mut WriterState,
    parameters: &'a Parameters<'a>,
    scheduler: &'a dyn Scheduler,
    turn: Turn,
    yields: bool,
    began: Option<u64>,
    holder: Option<Holder>,
    has_lent: bool,
}

impl Drop for Waiter<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.began.is_some() {
            self.forget_holder();
            self.scheduler.wait_ends();
        }
    }
}

impl<'a> Waiter<'a> {
    /// A wait for the turn to be something other than `turn`.
    #[inline]
    pub fn new(
        control: &'a Control,
        settings: &'a Settings,
        state: &'a mut WriterState,
        parameters: &'a Parameters<'a>,
        scheduler: &'a dyn Scheduler,
        turn: Turn,
    ) -> Self {
        Self {
            control,
            settings,
            state,
            parameters,
            scheduler,
            turn,
            yields: turn == Turn::Wait && parameters.retry == Retry::Yield,
            began: None,
            holder: None,
            has_lent: false,
        }
    }

    /// For a request that has given its last verdict, and has no place to give up.
    #[inline]
    pub fn never_yielding(mut self) -> Self {
        self.yields = false;
        self
    }

    /// Returns the new turn.
    #[inline]
    pub fn wait(mut self) -> Result<Turn, Interruption> {
        let (control, region, id) = (self.control, self.control.region(), self.state.id);
        let mut changes = 0_u32;
        loop {
            probe(Step::Wait);
            let view = &mut self.state.view;
            if self.yields && self.scheduler.urgent_job_waits() {
                if control.step(id, view, |queue| queue.give_way(id)) {
                    return Err(Interruption::Yielded);
                }
                // It has become a member, or been evicted.
                if view.turn(id) != self.turn {
                    return Ok(view.turn(id));
                }
            }
            let changed = region.spin(view.word);
            changes = changes.wrapping_add(1);
            match changed.filter(|_| changes % CHANGES_PER_CLOCK_READ != 0) {
                // Loading the word again could cost another transfer of its cache line.
                Some(word) if control.try_see(view, word) => {}
                Some(_) => control.refresh(view),
                None => {
                    self.look_at_clock()?;
                    control.refresh(&mut self.state.view);
                }
            }
            let now = self.state.view.turn(id);
            if now != self.turn {
                return Ok(now);
            }
        }
    }

    #[cold]
    fn look_at_clock(&mut self) -> Result<(), Interruption> {
        let now = sync::now();
        let began = *self.began.get_or_insert_with(|| {
            self.scheduler.wait_begins();
            now
        });
        let next_look = match self.state.look_at_holder(self.control, self.settings, now) {
            Look::Evicted => return Ok(()),
            Look::Again(at) => at,
        };
        let deadline = self.parameters.deadline;
        if deadline.is_some_and(|deadline| now >= deadline) {
            return Err(Interruption::TimedOut);
        }
        let until = deadline.into_iter().chain(next_look).min();
        let spun_out = now - began >= self.parameters.spin || self.scheduler.must_not_spin(now);
        if self.parameters.real_time {
            self.wait_in_real_time(now, until, spun_out);
        } else if spun_out {
            self.sleep(until, false);
        }
        Ok(())
    }

    fn wait_in_real_time(&mut self, now: u64, until: Option<u64>, spun_out: bool) {
        let queue = self.state.view.queue();
        let Some(id) = queue.holder() else {
            return;
        };
        // Then the holder cannot change before our turn does, which wakes us.
        let is_next = queue.position(id) == Some(0) && queue.position(self.state.id) == Some(1);
        if self.holder.as_ref().is_some_and(|holder| holder.id != id) {
            self.forget_holder();
        }
        let holder = self.holder.get_or_insert(Holder {
            id,
            since: now,
            checked: now,
            cpu_time: None,
            raised: false,
        });
        let slice = ((now - holder.since) / 8).clamp(SHORTEST_SLICE, LONGEST_SLICE);
        let after = |nanos| until.unwrap_or(u64::MAX).min(now.saturating_add(nanos));
        let sleep_end = Some(after(if is_next { LONGEST_SLICE } else { slice }));
        let Some(borrower) = self.scheduler.borrower(id) else {
            let gate = self.control.region().gate(id);
            let may_need_our_cpu = gate.is_none() || gate == self.parameters.gate;
            if spun_out || may_need_our_cpu && now - holder.since >= BLIND_SPIN {
                self.sleep(sleep_end, false);
            }
            return;
        };
        // Blocking on a thread that runs would only spin in the kernel, past any time-out.
        if !holder.raised && !holder.stands_still(borrower, self.scheduler, now) {
            if spun_out {
                self.sleep(Some(after(slice)), false);
            }
            return;
        }
        if !std::mem::replace(&mut self.has_lent, true) {
            self.scheduler.lending_begins();
        }
        // Relaxed: only a hint. Whoever was to wake it may have been preempted first.
        if self.control.region().writer(id).sleeping.load(Relaxed) != 0 {
            self.control.channel(channel(id)).wake();
        }
        // A holder that has inherited our priority keeps us blocked for as long as it runs. So a
        // waiter that must be able to act sets the holder just below itself, and sleeps.
        if (until.is_some() || self.yields) && self.scheduler.raise(id) {
            holder.raised = true;
            return self.sleep(sleep_end, true);
        }
        // An urgent job cannot wake a yielder that is blocked on the holder.
        let end = after(if self.yields { SHORTEST_SLICE } else { slice });
        if !self.scheduler.block_on(id, end) {
            self.sleep(Some(end), false);
        }
    }

    fn forget_holder(&mut self) {
        if let Some(holder) = self.holder.take().filter(|holder| holder.raised) {
            self.scheduler.recall(holder.id);
        }
    }

    /// If it `is_lending`, it wakes for a job at the gate, to pass that one's priority on.
    fn sleep(&mut self, until: Option<u64>, is_lending: bool) {
        let (control, id, turn) = (self.control, self.state.id, self.turn);
        let (view, channel) = (&mut self.state.view, control.channel(channel(id)));
        let seen = channel.count();
        control.refresh(view);
        control.step(id, view, |queue| {
            queue.turn(id) == turn && queue.fall_asleep(id)
        });
        if view.turn(id) == turn {
            // Relaxed, both: only a hint.
            let sleeping = &control.region().writer(id).sleeping;
            sleeping.store(1, Relaxed);
            probe(Step::Sleep);
            if self.yields || is_lending {
                self.scheduler.wakeable(channel, &|| {
                    // A job that comes after this look finds the channel.
                    if !(self.yields && self.scheduler.urgent_job_waits()) {
                        channel.sleep(seen, until);
                    }
                });
            } else {
                channel.sleep(seen, until);
            }
            sleeping.store(0, Relaxed);
        }
    }
}

impl Holder {
    /// Asks, now and then, whether the member has run since the last check. True if it has not.
    fn stands_still(&mut self, borrower: Borrower, scheduler: &dyn Scheduler, now: u64) -> bool {
        let least = if borrower.gated {
            LATER_CHECKS
        } else {
            FIRST_CHECK
        };
        let interval = ((now - self.since) / 4).clamp(least, LATER_CHECKS);
        if now - self.checked < interval {
            return false;
        }
        let last = std::mem::replace(&mut self.cpu_time, scheduler.cpu_time(self.id));
        self.checked = now;
        last.is_some() && last == self.cpu_time
    }
}
