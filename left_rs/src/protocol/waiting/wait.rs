//! The one loop in which a writer waits. It owns the clock, the deadline and eviction, and between
//! two looks it spins, sleeps or lends, as the scheduler advises.

use super::eviction::Holder;
use super::postponement::Postponement;
use super::scheduler::{Advice, Dead, Loan, Outlook, Sleep};
use crate::protocol::queue::control::Control;
use crate::protocol::queue::{BufferIndex, Turn, channel};
use crate::protocol::request::parameters::{Parameters, TimedOut};
use crate::protocol::request::state::WriterState;
use crate::protocol::resource::Settings;
use crate::step::Step;
use crate::sync::{self, probe};

/// A waiter looks at the clock after a quiet spell, and after this many changes of the word.
const CHANGES_PER_CLOCK_READ: u32 = 16;
/// A sleeper sees progress only when it wakes, so it wakes this often in one overrun limit.
const LOOKS_PER_LIMIT: u64 = 4;

/// What is waited for.
pub(crate) enum Goal<'a> {
    /// A turn other than `from`. If the request `yields`, also a more urgent job.
    Turn { from: Turn, yields: bool },
    /// A queue that a best-effort task is willing to join.
    Room(&'a mut Postponement),
    /// An empty queue, or a commit that displaces this buffer.
    Gap(BufferIndex),
}

/// Waits until `goal` is reached, and leaves the writer's view at that moment.
#[inline]
pub(crate) fn wait(
    control: &Control,
    settings: &Settings,
    state: &mut WriterState,
    parameters: &Parameters<'_>,
    goal: Goal<'_>,
) -> Result<(), TimedOut> {
    let mut waiter = Waiter {
        control,
        settings,
        state,
        parameters,
        goal,
        began: None,
        holder: None,
        has_lent: false,
        expects_death: false,
    };
    let mut changes = 0_u32;
    loop {
        probe(Step::Wait);
        if waiter.must_yield() {
            return Ok(());
        }
        let view = &mut waiter.state.view;
        let changed = control.region().spin(view.word);
        changes = changes.wrapping_add(1);
        match changed.filter(|_| changes % CHANGES_PER_CLOCK_READ != 0) {
            // Loading the word again could cost another transfer of its cache line.
            Some(word) if control.try_see(view, word) => {}
            Some(_) => control.refresh(view),
            None => {
                waiter.look()?;
                control.refresh(&mut waiter.state.view);
            }
        }
        if waiter.has_reached_goal() {
            return Ok(());
        }
    }
}

struct Waiter<'a, 'g> {
    control: &'a Control,
    settings: &'a Settings,
    state: &'a mut WriterState,
    parameters: &'a Parameters<'a>,
    goal: Goal<'g>,
    /// When it first looked at the clock.
    began: Option<u64>,
    /// At its last look.
    holder: Option<Holder>,
    has_lent: bool,
    /// A process that has died may have left many requests.
    expects_death: bool,
}

impl Drop for Waiter<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        if self.began.is_some() {
            self.recall();
            self.control.region().writer(self.state.id).count_wait();
        }
    }
}

impl Waiter<'_, '_> {
    #[inline]
    fn has_reached_goal(&mut self) -> bool {
        let view = &mut self.state.view;
        match &self.goal {
            Goal::Turn { from, .. } => view.turn(self.state.id) != *from,
            Goal::Room(postponement) => postponement.has_room(self.control.region(), view),
            Goal::Gap(source) => view.word.is_idle() || view.word.committed() != *source,
        }
    }

    #[inline]
    fn yields(&self) -> bool {
        matches!(self.goal, Goal::Turn { yields: true, .. })
    }

    #[inline]
    fn must_yield(&self) -> bool {
        self.yields() && self.parameters.scheduler.urgent_job_waits()
    }

    fn recall(&self) {
        if self.has_lent {
            self.parameters.scheduler.recall();
        }
    }

    #[cold]
    fn look(&mut self) -> Result<(), TimedOut> {
        let (region, now) = (self.control.region(), sync::now());
        let began = *self.began.get_or_insert_with(|| {
            region.writer(self.state.id).count_wait();
            now
        });
        let (outside, latest) = match &mut self.goal {
            Goal::Turn { .. } => (None, None),
            Goal::Gap(_) => (Some(0), None),
            Goal::Room(postponement) => {
                let (patience, latest) = postponement.look(region, self.state.view.round(), now);
                (Some(patience), latest)
            }
        };
        let holder = Holder::of(region, self.state.view.queue());
        let Some(holder) = holder.filter(|_| !self.has_reached_goal()) else {
            return Ok(());
        };
        let is_new_holder = self.holder.replace(holder) != Some(holder);
        if is_new_holder {
            self.recall();
        }
        let (limit, deadline) = (self.settings.overrun_limit, self.parameters.deadline);
        let held = self.state.stall_timer.look(holder, now);
        if limit.is_some_and(|limit| held >= limit) {
            self.evict(holder);
            return Ok(());
        }
        let is_late = deadline.is_some_and(|deadline| now >= deadline);
        let outlook = Outlook {
            now,
            waited: now - began,
            outside,
            is_new_holder,
            held,
            thread: self.thread_of(holder),
            gate: region.writer(holder.id).gate(),
            between_processes: self.control.between_processes,
        };
        let advice = self.parameters.scheduler.advise(&outlook);
        if self.expects_death || is_late || !matches!(advice, Advice::Spin) {
            self.expects_death = self.control.memory.is_dead(holder.id);
            if self.expects_death && self.evict(holder) {
                return Ok(());
            }
        }
        if is_late {
            return Err(TimedOut);
        }
        let (longest, borrower) = match advice {
            Advice::Spin | Advice::Check => return Ok(()),
            Advice::Sleep(longest) => (longest, None),
            Advice::Lend(longest) => (Some(longest), outlook.thread),
        };
        let after = |time: Option<u64>| time.map(|time| now.saturating_add(time));
        let next_look = limit.map(|limit| (limit - held).min(limit / LOOKS_PER_LIMIT));
        let ends = [after(longest), after(next_look), deadline, latest];
        let until = ends.into_iter().flatten().min();
        match self.goal {
            Goal::Turn { from, .. } => self.sleep(from, until, holder, borrower),
            _ => sync::sleep_until(until.unwrap_or(now)),
        }
        Ok(())
    }

    /// An id from another namespace would name a stranger.
    fn thread_of(&self, holder: Holder) -> Option<u32> {
        let [ours, theirs] = [self.state.id, holder.id].map(|id| self.control.region().writer(id));
        let is_known = ours.namespace() != 0 && ours.namespace() == theirs.namespace();
        (!self.settings.is_format_1 && is_known).then(|| theirs.thread())
    }

    /// False if the resource has no overrun limit. Its first member then reads without a hazard,
    /// so not even a report of its death may put it out.
    fn evict(&mut self, holder: Holder) -> bool {
        let may_evict = self.settings.overrun_limit.is_some();
        if may_evict {
            self.recall();
            holder.evict(self.control, &mut self.state.view, self.state.id);
        }
        may_evict
    }

    /// Sleeps in the queue, until the turn leaves `turn` at the latest. `borrower` is the holder's
    /// thread, if that is to have our priority meanwhile.
    fn sleep(&mut self, turn: Turn, until: Option<u64>, holder: Holder, borrower: Option<u32>) {
        let (control, region, id) = (self.control, self.control.region(), self.state.id);
        let (view, slot) = (&mut self.state.view, region.writer(id));
        // Whoever was to wake the holder may have been preempted first. This changes the count, so
        // it must come before we read that, or we would never sleep.
        if borrower.is_some() && region.writer(holder.id).is_sleeping() {
            control.channel(channel(holder.id)).wake();
        }
        let seen = control.channel(channel(id)).count();
        control.refresh(view);
        control.step(id, view, |queue| {
            queue.turn(id) == turn && queue.fall_asleep(id)
        });
        if view.turn(id) != turn || Holder::of(region, view.queue()) != Some(holder) {
            return;
        }
        let (word, yields) = (view.word, self.yields());
        let offer = || borrower.is_some_and(|thread| control.offer(id, holder.id, thread, word));
        let is_limited =
            self.settings.overrun_limit.is_some() || self.parameters.deadline.is_some();
        let sleep = Sleep {
            channel: control.channel(channel(id)),
            seen,
            until,
            yields,
            loan: borrower.map(|thread| Loan {
                thread,
                word: &slot.loan,
                offer: &offer,
                must_act: yields || is_limited,
                is_first: !std::mem::replace(&mut self.has_lent, true),
                memory: Some(&control.memory),
            }),
        };
        slot.show_sleeping(true);
        probe(Step::Sleep);
        let slept = self.parameters.scheduler.sleep(&sleep);
        if matches!(slept, Err(Dead)) && !self.evict(holder) {
            sleep.run();
        }
        slot.show_sleeping(false);
    }
}
