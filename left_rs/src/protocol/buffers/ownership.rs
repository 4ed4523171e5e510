//! Who owns which buffer, kept so that a writer may die at any instruction and lose none.
//!
//! A buffer is committed, or the spare of one writer, or in the pool. Only a spare is written, and
//! only once nobody reads it. A commit exchanges the spare for the buffer that it displaces, and a
//! writer whose spare is being read trades it for one from the pool. There is a buffer in the pool
//! for each hazard slot, so one of them is always unread.
//!
//! Before each exchange the writer says in its claim what it is about to do. From that, the slot's
//! next owner can tell whether the exchange happened.

use super::storage::corrupt;
use crate::protocol::queue::{BufferIndex, Id};
use crate::protocol::region::{BUFFER_INDICES, MAX_BUFFERS, Region};
use crate::step::Step;
use crate::sync::Ordering::{Relaxed, Release};
use crate::sync::{self, probe};

/// In `pool` and `authors`. A writer's mark there is one more than its id.
const NOBODY: u16 = 0;
const POOLED: u16 = u16::MAX;
/// A pass over the pool fails only if others trade or read meanwhile, and never so often in a row.
const MOST_PASSES: u32 = 10_000;

fn mark(id: Id) -> u16 {
    u16::from(id) + 1
}

#[derive(Clone, Copy)]
enum Claim {
    Owns(BufferIndex),
    /// It owns `displaced` if `spare` has been committed, and else `spare`.
    Commits {
        spare: BufferIndex,
        displaced: BufferIndex,
    },
    /// It owns the buffer that has its mark in `pool`, if one has.
    Trades,
}

impl Claim {
    /// The spare is in the low half and the displaced buffer in the high, each plus one.
    #[inline]
    fn pack(self) -> u32 {
        match self {
            Self::Owns(spare) => u32::from(spare) + 1,
            Self::Commits { spare, displaced } => {
                ((u32::from(displaced) + 1) << 16) + u32::from(spare) + 1
            }
            Self::Trades => 0,
        }
    }

    fn unpack(claim: u32) -> Self {
        match [claim as u16, (claim >> 16) as u16].map(|half| half.checked_sub(1)) {
            [Some(spare), Some(displaced)] => Self::Commits { spare, displaced },
            [Some(spare), None] => Self::Owns(spare),
            [None, _] => Self::Trades,
        }
    }
}

impl Region {
    #[inline]
    fn claim(&self, id: Id, claim: Claim) {
        // Relaxed: the slot's next owner gets it through a lock.
        sync::in_order(|| self.writer(id).claim.store(claim.pack(), Relaxed));
    }

    /// Notes that writer `id` owns `spare`.
    #[inline]
    pub fn claim_spare(&self, id: Id, spare: BufferIndex) {
        self.claim(id, Claim::Owns(spare));
    }

    /// Comes before an execution that may commit. `spare` is unread, and `source` has been found
    /// committed under the writer's hazard, so that a late mark cannot land on a buffer in new use.
    #[inline]
    pub(crate) fn claim_commit(&self, id: Id, spare: BufferIndex, source: BufferIndex) {
        // Relaxed, both: whoever sees the word move past `source` sees these.
        self.authors[usize::from(source) % BUFFER_INDICES].store(NOBODY, Relaxed);
        self.authors[usize::from(spare) % BUFFER_INDICES].store(mark(id), Relaxed);
        probe(Step::Journalling);
        let displaced = source;
        self.claim(id, Claim::Commits { spare, displaced });
    }

    /// Puts a buffer that the caller owns into the pool.
    pub fn give(&self, buffer: BufferIndex) {
        // Release: a buffer made at set-up exists before its first owner looks for it. A spare that
        // is traded in is ordered by the fence before the look at the hazards already.
        self.pool[usize::from(buffer)].store(POOLED, Release);
    }

    /// The buffers in the pool.
    pub fn pooled(&self) -> impl Iterator<Item = BufferIndex> {
        // Relaxed: only ever shown to people.
        let pooled = self
            .pool
            .iter()
            .zip(0..)
            .filter(|(at, _)| at.load(Relaxed) == POOLED);
        pooled.map(|(_, buffer)| buffer)
    }

    /// Trades `spare`, which is being read, for a buffer that nobody reads.
    #[cold]
    pub(crate) fn trade(&self, id: Id, mut spare: BufferIndex) -> BufferIndex {
        // Relaxed: nobody else looks for our mark while we live.
        self.pool[usize::from(spare)].store(mark(id), Relaxed);
        probe(Step::Trading);
        self.claim(id, Claim::Trades);
        // A buffer from the pool is checked too: it may have been round the cycle since we chose it.
        loop {
            self.give(spare);
            probe(Step::SpareReturned);
            spare = self.take(id);
            probe(Step::SpareClaimed);
            if !self.is_read(spare) {
                return self.keep(id, spare);
            }
        }
    }

    /// Takes a buffer out of the pool, and leaves the writer's mark on it.
    fn take(&self, id: Id) -> BufferIndex {
        for _ in 0..MOST_PASSES {
            let mut read = [0_u64; BUFFER_INDICES.div_ceil(64)];
            for buffer in self.hazards().map(|buffer| buffer % BUFFER_INDICES) {
                read[buffer / 64] |= 1 << (buffer % 64);
            }
            for (buffer, place) in self.pool.iter().enumerate() {
                // Relaxed: only a guess, which the swap below confirms.
                if read[buffer / 64] & (1 << (buffer % 64)) != 0 || place.load(Relaxed) != POOLED {
                    continue;
                }
                probe(Step::SpareChosen);
                // Relaxed: the look at the hazards that comes before any use begins with a fence.
                let taken = place.compare_exchange(POOLED, mark(id), Relaxed, Relaxed);
                if taken.is_ok() {
                    return buffer as BufferIndex;
                }
            }
            sync::relax();
        }
        corrupt()
    }

    /// Ends a trade, or a recovery, with `spare`.
    fn keep(&self, id: Id, spare: BufferIndex) -> BufferIndex {
        self.claim_spare(id, spare);
        probe(Step::Traded);
        // Relaxed: the buffer is ours, and so is its place.
        self.pool[usize::from(spare)].store(NOBODY, Relaxed);
        spare
    }

    /// The spare that the last owner of slot `id` left, wherever that one stopped. Anybody may
    /// still be reading it.
    pub(crate) fn recover_spare(&self, id: Id) -> BufferIndex {
        // Relaxed, here and below: the lock on the slot orders what its last owner wrote, and the
        // load of the word what others did.
        let spare = match Claim::unpack(self.writer(id).claim.load(Relaxed)) {
            Claim::Owns(spare) => spare,
            Claim::Commits { spare, displaced } => {
                // Whoever displaces a buffer has taken its author's mark off first.
                let author = self.authors.get(usize::from(spare));
                let landed = self.load().committed() == spare
                    || author.is_some_and(|author| author.load(Relaxed) != mark(id));
                if landed { displaced } else { spare }
            }
            Claim::Trades => {
                let held = self.pool.iter().position(|at| at.load(Relaxed) == mark(id));
                held.map_or_else(|| self.take(id), |buffer| buffer as BufferIndex)
            }
        };
        if usize::from(spare) >= MAX_BUFFERS {
            corrupt();
        }
        probe(Step::Reclaiming);
        self.keep(id, spare)
    }
}
