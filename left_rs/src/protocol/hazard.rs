//! Hazard slots: how a thread says which buffer it reads, so that no writer reuses that buffer.

use super::queue::BufferIndex;
use super::region::{MAX_BUFFERS, Region, Slot, set_bits};
use crate::step::Step;
use crate::sync::Ordering::{Acquire, Release, SeqCst};
use crate::sync::{fence, fence_after_swap, probe};

/// So many slots in a row are looked at without a branch, if all are watched.
const RUN: usize = 8;

/// Who may still be reading a spare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readers {
    Nobody,
    /// It was displaced in a round that has closed, so only those outside the queue.
    Watched,
    /// It was displaced in a round that may still run, so its members too.
    Anybody,
}

impl Slot {
    /// Names `buffer`. It is safe to read only if it is found committed afterwards.
    #[inline]
    pub fn set_hazard(&self, buffer: BufferIndex) {
        self.store_hazard(u32::from(buffer) + 1);
    }

    #[inline]
    pub fn clear_hazard(&self) {
        self.store_hazard(0);
    }

    #[inline]
    fn store_hazard(&self, hazard: u32) {
        // Release: our reads of the buffer named until now come before a writer reuses it.
        self.hazard.store(hazard, Release);
    }

    /// One more than the buffer that it names, or zero.
    #[inline]
    fn hazard(&self) -> u32 {
        // Acquire: a hazard that has moved on means that the reads under it are over.
        self.hazard.load(Acquire)
    }

    /// Protects `buffer` if it is the committed one, and else returns the one that is.
    #[inline]
    pub fn try_protect(&self, region: &Region, buffer: BufferIndex) -> Result<(), BufferIndex> {
        probe(Step::Hazard);
        self.set_hazard(buffer);
        // SeqCst: with the fence in `Region::is_read`, either we see the commit that displaces the
        // buffer or its next writer sees our hazard.
        fence(SeqCst);
        probe(Step::HazardSet);
        let committed = region.load().committed();
        if committed == buffer {
            Ok(())
        } else {
            Err(committed)
        }
    }

    /// Protects the committed buffer. Tries again only if a commit intervenes.
    #[inline]
    pub fn protect_latest(&self, region: &Region) -> BufferIndex {
        let mut buffer = region.peek().committed();
        while let Err(newer) = self.try_protect(region, buffer) {
            buffer = newer;
        }
        buffer
    }
}

impl Region {
    /// Makes writers look at the hazard in `slot`, until it leaves `watched`.
    pub(super) fn watch(&self, slot: usize) {
        self.watched.insert(slot);
        self.synchronise();
    }

    /// Whether one of `readers` may be reading `buffer`, which the caller came to own by a swap.
    #[inline]
    pub(super) fn is_read(&self, buffer: BufferIndex, readers: Readers) -> bool {
        match readers {
            Readers::Nobody => false,
            Readers::Watched if self.watched.is_empty() => false,
            _ => self.scan(buffer, readers == Readers::Anybody),
        }
    }

    #[inline(never)]
    fn scan(&self, buffer: BufferIndex, members_too: bool) -> bool {
        // SeqCst: pairs with the fence in `Slot::try_protect`.
        fence_after_swap(SeqCst);
        let hazard = u32::from(buffer) + 1;
        let names = |(slots, flags): (&[Slot], u64)| flags != 0 && any_names(slots, flags, hazard);
        self.slots.chunks(64).zip(self.watched.words()).any(names)
            || members_too && self.slots.chunks(64).zip(self.writers.words()).any(names)
    }

    /// A guess at the buffers that are being read, one bit for each.
    pub(super) fn hazards(&self) -> [u64; MAX_BUFFERS.div_ceil(64)] {
        let mut read = [0; MAX_BUFFERS.div_ceil(64)];
        for slot in self.watched.iter().chain(self.writers.iter()) {
            let buffer = (self.slots[slot].hazard() as usize).wrapping_sub(1);
            if buffer < MAX_BUFFERS {
                read[buffer / 64] |= 1 << (buffer % 64);
            }
        }
        read
    }
}

/// Whether one of the flagged `slots` holds `hazard`. Slots are taken lowest first, so many users
/// make long runs of flags.
#[inline(always)]
fn any_names(mut slots: &[Slot], mut flags: u64, hazard: u32) -> bool {
    const FULL: u64 = (1 << RUN) - 1;
    let mut named = false;
    while let Some((run, rest)) = slots
        .split_first_chunk::<RUN>()
        .filter(|_| flags & FULL == FULL)
    {
        run.iter().for_each(|slot| named |= slot.hazard() == hazard);
        (slots, flags) = (rest, flags >> RUN);
    }
    named || set_bits(flags).any(|at| slots[at].hazard() == hazard)
}
