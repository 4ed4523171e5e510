//! Hazard slots: how a thread says which buffer it reads, so that no writer reuses that buffer.

use crate::hint::cold_path;
use crate::protocol::queue::{BufferIndex, Id};
use crate::protocol::region::{Region, SLOTS, Slot};
use crate::step::Step;
use crate::sync::Ordering::{Acquire, Release, SeqCst};
use crate::sync::{fence, fence_after_swap, probe};

/// Who may still be reading a spare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readers {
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

    pub fn is_reading(&self) -> bool {
        self.hazard() != 0
    }

    /// Protects `buffer` if it is the committed one, and else returns the one that is.
    #[inline]
    pub fn try_protect(&self, region: &Region, buffer: BufferIndex) -> Result<(), BufferIndex> {
        probe(Step::Hazard);
        self.set_hazard(buffer);
        // SeqCst: with the fence before each look at the hazards, either we see the commit that displaces the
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
    /// Makes writers look at the hazard in `slot`.
    pub(crate) fn watch(&self, slot: usize) {
        self.watched.insert(slot);
        self.note_change();
        self.synchronise();
    }

    /// Comes before the swap that evicts writer `id`, which shows it to whoever commits next.
    pub(crate) fn watch_evicted(&self, id: Id) {
        self.changes.evicted.insert(id.into());
        self.note_change();
    }

    /// Undoes `watch`, for the slot's owner or the next.
    pub(crate) fn unwatch(&self, slot: usize) {
        if self.watched.contains(slot) {
            self.slots[slot].clear_hazard();
            probe(Step::Reclaiming);
            self.watched.remove(slot);
            self.note_change();
        }
    }

    /// Every buffer that someone may be reading, among those displaced before this call.
    pub(crate) fn hazards(&self) -> impl Iterator<Item = usize> {
        // SeqCst: pairs with the fence in `Slot::try_protect`.
        fence(SeqCst);
        self.users()
            .filter_map(|slot| (slot.hazard() as usize).checked_sub(1))
    }

    /// Whether anybody may be reading `buffer`, which the caller owns.
    #[cold]
    pub(crate) fn is_read(&self, buffer: BufferIndex) -> bool {
        self.hazards().any(|read| read == buffer.into())
    }
}

/// One writer's list of the other watched slots, so that it looks at no more than there are.
#[repr(C)]
pub(crate) struct WatchList {
    /// How many slots it lists.
    count: u32,
    /// The region's count of changes when the list was made.
    pub as_of: u64,
    /// Slots are taken lowest first, so most lists are one or two runs: the first slot of each,
    /// and its length. An empty run ends the list.
    runs: [(u16, u16); SLOTS / 2 + 1],
}

impl WatchList {
    pub fn new() -> Self {
        Self {
            count: 0,
            as_of: 0,
            runs: [(0, 0); SLOTS / 2 + 1],
        }
    }

    /// Brings the list of writer `id` up to date.
    #[inline]
    pub fn refresh(&mut self, region: &Region, id: Id) {
        let changes = region.changes();
        if changes != self.as_of {
            self.rebuild(region, id, changes);
        }
    }

    #[cold]
    fn rebuild(&mut self, region: &Region, id: Id, changes: u64) {
        (self.as_of, self.count) = (changes, 0);
        let mut used = 0;
        for slot in region.outsiders().filter(|&slot| slot != id.into()) {
            self.count += 1;
            match self.runs[..used].last_mut() {
                Some((first, len)) if usize::from(*first + *len) == slot => *len += 1,
                _ => (self.runs[used], used) = ((slot as u16, 1), used + 1),
            }
        }
        self.runs[used] = (0, 0);
    }

    /// Whether a listed slot names `buffer`, which the caller's commit displaced. The list must be
    /// as new as that commit.
    #[inline(always)]
    pub fn names(&self, region: &Region, buffer: BufferIndex) -> bool {
        if self.count == 0 {
            return false;
        }
        // SeqCst: pairs with the fence in `Slot::try_protect`.
        fence_after_swap(SeqCst);
        let hazard = u32::from(buffer) + 1;
        match self.count {
            // The remainder changes nothing, and saves a bounds check.
            1 => region.slots[usize::from(self.runs[0].0) % SLOTS].hazard() == hazard,
            _ => {
                cold_path();
                self.any_holds(region, hazard)
            }
        }
    }

    #[inline(never)]
    fn any_holds(&self, region: &Region, hazard: u32) -> bool {
        let holds = move |slot: &Slot| slot.hazard() == hazard;
        let mut runs = self.runs.iter().take_while(|&&(_, len)| len != 0);
        runs.any(|&(first, len)| {
            // In eights, which the compiler unrolls.
            let mut eights = region.slots[first.into()..][..len.into()].chunks_exact(8);
            eights.any(|eight| eight.iter().any(holds)) || eights.remainder().iter().any(holds)
        })
    }
}
