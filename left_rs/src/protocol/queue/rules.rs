//! The rules, as pure functions on the queue. Nothing here is shared or atomic.

#![allow(missing_docs, reason = "public only through `internals`")]

use crate::sync::MAX_HANDLES;

/// Names a writing handle.
pub type Id = u8;
/// Names a buffer.
pub type BufferIndex = u16;

/// Rounds are numbered modulo this mask plus one.
pub(crate) const ROUND_MASK: u32 = (1 << 26) - 1;

/// Where a request stands in the running round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Not a member: it joined late (rule 6) or stands behind a final request (rule 10).
    Waiting = 1,
    /// A member that has not given its verdict.
    Executing = 2,
    /// A member that runs again once the round has closed (rules 4 and 8).
    Ended = 3,
    /// A member that goes when the round closes.
    Leaving = 4,
}

/// One request, packed so that two fit in the control word. Zero is no request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry(pub u16);

impl Entry {
    pub const BITS: u32 = 13;
    pub const NONE: Self = Self(0);
    const PHASE_SHIFT: u32 = 8;
    const PHASE: u16 = 7 << Self::PHASE_SHIFT;
    const FINAL: u16 = 1 << 11;
    const ASLEEP: u16 = 1 << 12;

    #[inline]
    pub fn new(id: Id, phase: Phase, is_final: bool) -> Self {
        Self(u16::from(id) + if is_final { Self::FINAL } else { 0 }).in_phase(phase)
    }

    #[inline]
    pub fn id(self) -> Id {
        self.0 as Id
    }

    #[inline]
    pub fn is(self, phase: Phase) -> bool {
        (self.0 & Self::PHASE) >> Self::PHASE_SHIFT == phase as u16
    }

    /// Whether it leaves as soon as a verdict of its own counts.
    #[inline]
    pub fn is_final(self) -> bool {
        self.0 & Self::FINAL != 0
    }

    #[inline]
    pub fn is_asleep(self) -> bool {
        self.0 & Self::ASLEEP != 0
    }

    #[inline]
    pub fn in_phase(self, phase: Phase) -> Self {
        Self((self.0 & !Self::PHASE) + ((phase as u16) << Self::PHASE_SHIFT))
    }
}

/// What a request may do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// It is not in the queue: it has left, or was evicted.
    Absent,
    /// It has nothing to do in this round.
    Wait,
    /// It executes, and everyone ahead has faulted, so its verdict counts (rule 7).
    First,
    /// It executes, but a member ahead has yet to give a verdict.
    Behind,
    /// It executes on a copy that a commit has outdated (rule 4).
    Stale,
}

/// The turn of request `id`. Verdicts are given in queue order, so whoever still executes in a
/// round that is `won` stands behind the winner.
#[inline]
pub(crate) fn turn(entries: &[Entry], won: bool, id: Id) -> Turn {
    let mut behind = false;
    for &entry in entries {
        let executing = entry.is(Phase::Executing);
        if entry != Entry::NONE && entry.id() == id {
            return match (executing, won, behind) {
                (false, _, _) => Turn::Wait,
                (true, true, _) => Turn::Stale,
                (true, false, true) => Turn::Behind,
                (true, false, false) => Turn::First,
            };
        }
        behind |= executing;
    }
    Turn::Absent
}

/// The channel on which request `id` sleeps. Sharing one only costs a needless wake-up.
pub(crate) fn channel(id: Id) -> u32 {
    1 << (id % 32)
}

/// The whole state of the protocol for one resource.
#[derive(Clone, Debug)]
pub struct Queue {
    pub round: u32,
    pub committed: BufferIndex,
    /// Whether a member has committed in this round.
    pub won: bool,
    /// The channels of sleepers that the rules applied so far have given something to do.
    pub to_wake: u32,
    len: usize,
    entries: [Entry; MAX_HANDLES],
}

impl Default for Queue {
    fn default() -> Self {
        Self::new()
    }
}

impl Queue {
    pub fn new() -> Self {
        Self {
            round: 0,
            committed: 0,
            won: false,
            to_wake: 0,
            len: 0,
            entries: [Entry::NONE; MAX_HANDLES],
        }
    }

    /// Empties the queue, to be filled again with `push`.
    pub fn reset(&mut self, round: u32, committed: BufferIndex, won: bool) {
        (self.round, self.committed, self.won) = (round, committed, won);
        (self.len, self.to_wake) = (0, 0);
    }

    pub fn push(&mut self, entry: Entry) {
        // Only a corrupt region can fill the queue with others.
        if entry != Entry::NONE && self.len < MAX_HANDLES {
            self.entries[self.len] = entry;
            self.len += 1;
        }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries[..self.len]
    }

    pub fn position(&self, id: Id) -> Option<usize> {
        self.entries().iter().position(|entry| entry.id() == id)
    }

    pub fn turn(&self, id: Id) -> Turn {
        turn(self.entries(), self.won, id)
    }

    /// The member that the round is waiting for.
    pub fn holder(&self) -> Option<Id> {
        let executing = self.entries().iter().find(|e| e.is(Phase::Executing));
        executing.map(|entry| entry.id())
    }

    /// Rules 2 and 6: a request goes to the tail, and is no member of a round that already runs.
    pub fn join(&mut self, id: Id, is_final: bool) -> bool {
        if self.position(id).is_some() {
            return false;
        }
        self.push(Entry::new(id, Phase::Waiting, is_final));
        if self.len == 1 {
            self.open_round();
        }
        true
    }

    /// Rules 3, 4 and 7: the first member that passes publishes its buffer, and leaves with the
    /// round. Were it to leave sooner, its core could block a third party twice.
    pub fn commit(&mut self, id: Id, buffer: BufferIndex) -> bool {
        if self.turn(id) != Turn::First {
            return false;
        }
        (self.committed, self.won) = (buffer, true);
        self.end_execution(id, Phase::Leaving, true)
    }

    /// Rules 5 and 8: a member ends without a commit, and waits in phase `next` for the others.
    pub fn end_execution(&mut self, id: Id, next: Phase, is_final: bool) -> bool {
        let Some(at) = self.position(id) else {
            return false;
        };
        self.entries[at] = Entry::new(id, next, is_final);
        self.advance();
        true
    }

    /// Takes a request out at once: an eviction, a time-out or a panic.
    pub fn remove(&mut self, id: Id) -> bool {
        let Some(at) = self.position(id) else {
            return false;
        };
        self.take_out(at);
        self.advance();
        true
    }

    /// Yielding: a request that is not executing leaves. A member must run, since leaving a round
    /// that it has not executed in would cost those behind it another.
    pub fn give_way(&mut self, id: Id) -> bool {
        let may_leave = |entry: Entry| entry.is(Phase::Waiting) || entry.is(Phase::Ended);
        self.position(id)
            .is_some_and(|at| may_leave(self.entries[at]))
            && self.remove(id)
    }

    /// Asks that request `id` be woken when its turn changes.
    pub fn fall_asleep(&mut self, id: Id) -> bool {
        match self.position(id) {
            Some(at) if !self.entries[at].is_asleep() => {
                self.entries[at].0 += Entry::ASLEEP;
                true
            }
            _ => false,
        }
    }

    /// Closes the round if every member has ended, and else wakes those who can now end.
    fn advance(&mut self) {
        let Some(holder) = self.holder() else {
            return self.close_round();
        };
        for at in 0..self.len {
            let entry = self.entries[at];
            if entry.is(Phase::Executing) && (self.won || entry.id() == holder) {
                self.wake(at);
            }
        }
    }

    fn close_round(&mut self) {
        for at in (0..self.len).rev() {
            if self.entries[at].is(Phase::Leaving) {
                self.take_out(at);
            } else {
                self.entries[at] = self.entries[at].in_phase(Phase::Waiting);
            }
        }
        self.round = (self.round + 1) & ROUND_MASK;
        self.won = false;
        self.open_round();
    }

    /// Rules 1 and 10: everyone up to the first final request executes, all at once.
    fn open_round(&mut self) {
        for at in 0..self.len {
            self.entries[at] = self.entries[at].in_phase(Phase::Executing);
            self.wake(at);
            if self.entries[at].is_final() {
                break;
            }
        }
    }

    fn take_out(&mut self, at: usize) {
        self.wake(at);
        self.entries.copy_within(at + 1..self.len, at);
        self.len -= 1;
    }

    fn wake(&mut self, at: usize) {
        let entry = &mut self.entries[at];
        if entry.is_asleep() {
            entry.0 -= Entry::ASLEEP;
            self.to_wake |= channel(entry.id());
        }
    }
}
