//! Waiting for a turn: spin, then sleep, with an eye on the deadline and the overrun limit.

use super::Step;
use super::control::{Control, View};
use super::eviction::{Look, StallTimer};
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
    pub stall_timer: &'a mut StallTimer,
    pub id: Id,
    pub overrun_limit: Option<u64>,
    pub deadline: Option<u64>,
    pub spin: u64,
}

impl Waiter<'_> {
    /// Waits until the turn is something other than `turn`, and returns that.
    pub fn wait_while(mut self, turn: Turn) -> Result<Turn, TimedOut> {
        let mut began = None;
        let mut changes = 0_u32;
        loop {
            probe(Step::Wait);
            let changed = self.control.spin(self.view.word);
            changes = changes.wrapping_add(1);
            match changed.filter(|_| changes % CHANGES_PER_CLOCK_READ != 0) {
                // Loading the word again could cost another transfer of its cache line.
                Some(word) if self.control.try_see(self.view, word) => {}
                Some(_) => self.control.refresh(self.view),
                None => {
                    self.look_at_clock(&mut began, turn)?;
                    self.control.refresh(self.view);
                }
            }
            let now = self.view.turn(self.id);
            if now != turn {
                return Ok(now);
            }
        }
    }

    #[cold]
    fn look_at_clock(&mut self, began: &mut Option<u64>, turn: Turn) -> Result<(), TimedOut> {
        let now = sync::now();
        let mut next_look = None;
        if let Some(limit) = self.overrun_limit {
            match self
                .stall_timer
                .look(self.control, self.view, self.id, now, limit)
            {
                Some(Look::Due(due)) => {
                    next_look = Some(due.min(now.saturating_add(limit / LOOKS_PER_LIMIT)));
                }
                Some(Look::Evicted) | None => return Ok(()),
            }
        }
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return Err(TimedOut);
        }
        if now - *began.get_or_insert(now) >= self.spin {
            self.sleep(turn, self.deadline.into_iter().chain(next_look).min());
        }
        Ok(())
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
