//! Waiting for a turn: spin, then sleep, and evict a member that holds the round for too long.

use super::Step;
use super::control::{Control, View};
use super::queue::{Id, Turn, channel};
use crate::sync::{self, probe};

/// A waiter looks at the clock after a quiet spell, and after this many changes of the word.
const CHANGES_PER_CLOCK_READ: u32 = 16;
/// A sleeper sees progress only when it wakes, so it wakes this often in one overrun limit.
const LOOKS_PER_LIMIT: u64 = 4;

pub(crate) struct TimedOut;

pub(super) struct Waiter<'a> {
    pub control: &'a Control,
    pub view: &'a mut View,
    pub id: Id,
    pub overrun_limit: Option<u64>,
    pub deadline: Option<u64>,
    pub spin: u64,
}

/// A round and the member that it waits for. Any change to either is progress; a join is not.
type Holder = (u32, Option<Id>);

struct Timer {
    began: u64,
    holder: Holder,
    holder_since: u64,
}

impl Waiter<'_> {
    /// Waits until the turn is something other than `turn`, and returns that.
    pub fn wait_while(mut self, turn: Turn) -> Result<Turn, TimedOut> {
        let mut timer = None;
        let mut changes = 0_u32;
        loop {
            probe(Step::Wait);
            let changed = self.control.spin(self.view.word);
            changes = changes.wrapping_add(1);
            if !changed || changes % CHANGES_PER_CLOCK_READ == 0 {
                self.look_at_clock(&mut timer, turn)?;
            }
            self.control.refresh(self.view);
            let now = self.view.turn(self.id);
            if now != turn {
                return Ok(now);
            }
        }
    }

    #[cold]
    fn look_at_clock(&mut self, timer: &mut Option<Timer>, turn: Turn) -> Result<(), TimedOut> {
        let now = sync::now();
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return Err(TimedOut);
        }
        let queue = self.view.queue();
        let holder = (queue.round, queue.holder());
        let timer = timer.get_or_insert(Timer {
            began: now,
            holder,
            holder_since: now,
        });
        if timer.holder != holder {
            (timer.holder, timer.holder_since) = (holder, now);
        }
        let overrun = self
            .overrun_limit
            .map(|limit| timer.holder_since.saturating_add(limit));
        if overrun.is_some_and(|overrun| now >= overrun) {
            self.evict(holder);
        } else if now - timer.began >= self.spin {
            let look = self
                .overrun_limit
                .map(|limit| now.saturating_add(limit / LOOKS_PER_LIMIT));
            self.sleep(
                turn,
                [self.deadline, overrun, look].into_iter().flatten().min(),
            );
        }
        Ok(())
    }

    fn evict(&mut self, (round, holder): Holder) {
        let Some(stalled) = holder else { return };
        let control = self.control;
        probe(Step::Evict);
        control.retract(stalled);
        control.step(self.id, self.view, |queue| {
            (queue.round, queue.holder()) == (round, holder) && queue.remove(stalled)
        });
    }

    fn sleep(&mut self, turn: Turn, until: Option<u64>) {
        let (control, id) = (self.control, self.id);
        let bell = control.bell();
        control.refresh(self.view);
        control.step(id, self.view, |queue| {
            queue.turn(id) == turn && queue.fall_asleep(id)
        });
        if self.view.turn(id) == turn {
            probe(Step::Sleep);
            control.sleep(bell, channel(id), until);
        }
    }
}
