//! How a best-effort task puts off joining a busy queue.
//!
//! With more threads than CPUs, most of a FIFO queue is asleep, and each commit then costs a
//! wake-up. A real-time task would also find them all ahead of it. So a best-effort task joins only
//! behind one request, which is awake. Each time that it has been passed over for long, it accepts
//! one more.

use crate::protocol::queue::ROUND_MASK;
use crate::protocol::queue::control::{Control, View};
use crate::protocol::region::Region;
use crate::protocol::request::parameters::Parameters;
use crate::protocol::resource::Settings;

/// A task has been passed over once every writer could have had so many turns.
const TURNS: u64 = 4;
/// A round wakes all its members, so behind this many a best-effort request does not retry in place.
const LONG_QUEUE: usize = 8;

pub(crate) struct Postponement {
    /// How many requests it accepts ahead of it.
    pub room: usize,
    patience_per_writer: u64,
    deadline: Option<u64>,
    began: Option<Began>,
}

#[derive(Clone, Copy)]
struct Began {
    time: u64,
    round: u32,
    writers: u64,
}

impl Postponement {
    #[inline]
    pub fn new(settings: &Settings, parameters: &Parameters<'_>) -> Self {
        let postpones = parameters.postpones && settings.postponement > 0;
        Self {
            room: if postpones { 1 } else { usize::MAX },
            patience_per_writer: settings.postponement,
            deadline: parameters.deadline,
            began: None,
        }
    }

    /// As `has_room`, for the queue as it is now.
    #[inline]
    pub fn has_room_at_once(&self, control: &Control, view: &mut View) -> bool {
        self.room == usize::MAX || {
            control.refresh(view);
            view.word.is_idle() || self.has_room(control.region(), view)
        }
    }

    pub fn has_room(&self, region: &Region, view: &mut View) -> bool {
        match view.queue().entries() {
            [only] if self.room == 1 => !region.writer(only.id()).is_sleeping(),
            entries => entries.len() <= self.room,
        }
    }

    pub fn is_long(view: &mut View) -> bool {
        view.queue().entries().len() >= LONG_QUEUE
    }

    /// Widens the room as time and rounds pass. Returns the patience, and when to look again.
    pub(super) fn look(&mut self, region: &Region, round: u32, now: u64) -> (u64, Option<u64>) {
        let began = *self.began.get_or_insert_with(|| Began {
            time: now,
            round,
            writers: region.writers.len().max(1).into(),
        });
        // Time alone would let everybody in behind a long section, and rounds alone behind short ones.
        let patience = self.patience_per_writer * began.writers;
        let rounds = u64::from(round.wrapping_sub(began.round) & ROUND_MASK);
        let passed_over = ((now - began.time) / patience).min(rounds / (TURNS * began.writers));
        self.room = self.room.max(1 + passed_over as usize);
        // Half of the time to a deadline is left for the queue.
        let latest = (self.deadline).map(|end| began.time + end.saturating_sub(began.time) / 2);
        if latest.is_some_and(|latest| now >= latest) {
            self.room = usize::MAX;
        }
        (patience, latest)
    }
}
