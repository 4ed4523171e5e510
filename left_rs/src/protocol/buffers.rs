//! The copies of the state, and who may touch which.
//!
//! A buffer is committed, or the spare of one writer, or in the pool. Only a spare is written, and
//! only once nobody reads it. Readers say what they read with a pin. There are two buffers for
//! each writer, one for each reader and one more, so the pool always holds one that is not pinned.

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use super::Step;
use super::control::Control;
use super::queue::BufferIndex;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{self, AtomicU32, AtomicU64, MAX_HANDLES, MAX_READERS, UnsafeCell, fence, probe};

pub(super) const MAX_BUFFERS: usize = 2 * MAX_HANDLES + MAX_READERS + 1;
const POOL_WORDS: usize = MAX_BUFFERS.div_ceil(64);
const UNPINNED: u32 = u32::MAX;

/// A state and the number of the commit that made it, on cache lines of their own.
#[repr(C, align(64))]
pub(super) struct Version<T> {
    pub value: T,
    pub number: u64,
}

impl<T> Version<T> {
    /// Moves `value` from heap to heap: it may be larger than the stack.
    fn boxed(value: Box<T>, number: u64) -> Box<Self> {
        let mut version = Box::<Self>::new_uninit();
        let (to, from) = (version.as_mut_ptr(), Box::into_raw(value));
        // SAFETY: both pointers come from live, distinct boxes. Both fields are written before
        // `assume_init`, and the old box is freed without dropping the value that moved out.
        unsafe {
            (&raw mut (*to).value).copy_from_nonoverlapping(from, 1);
            (&raw mut (*to).number).write(number);
            drop(Box::from_raw(from.cast::<std::mem::MaybeUninit<T>>()));
            version.assume_init()
        }
    }
}

/// Says which buffer one handle or reader is reading.
#[derive(Clone)]
pub(super) struct Pin(std::sync::Arc<CachePadded<AtomicU32>>);

impl Pin {
    /// Pins `buffer`. It is safe to read only if it is found committed afterwards.
    #[inline]
    pub fn set(&self, buffer: BufferIndex) {
        self.store(u32::from(buffer));
    }

    #[inline]
    pub fn clear(&self) {
        self.store(UNPINNED);
    }

    #[inline]
    fn store(&self, pin: u32) {
        // Release: our reads of the buffer pinned until now come before a writer reuses it.
        self.0.store(pin, Release);
    }

    /// Pins `buffer` if it is the committed one, and else returns the one that is.
    #[inline]
    pub fn try_hold(&self, control: &Control, buffer: BufferIndex) -> Result<(), BufferIndex> {
        probe(Step::Pin);
        self.set(buffer);
        // SeqCst: with the fence in `Buffers::pinned`, either we see the commit that displaces
        // the buffer or its next writer sees our pin.
        fence(SeqCst);
        probe(Step::Pinned);
        let committed = control.load().committed();
        if committed == buffer {
            Ok(())
        } else {
            Err(committed)
        }
    }

    /// Pins the committed buffer. Tries again only if a commit intervenes.
    #[inline]
    pub fn hold_latest(&self, control: &Control) -> BufferIndex {
        let mut buffer = control.peek().committed();
        while let Err(newer) = self.try_hold(control, buffer) {
            buffer = newer;
        }
        buffer
    }
}

/// The two buffers of one execution.
pub(super) struct Pair<'a, T> {
    pub source: BufferIndex,
    pub spare: BufferIndex,
    cells: [&'a UnsafeCell<Version<T>>; 2],
}

impl<T> Pair<'_, T> {
    /// # Safety
    /// The source must be safe to `read`, or be the committed buffer of a round that cannot be won
    /// until the caller, who cannot be evicted, gives its verdict. The spare must be the caller's,
    /// and nobody may still be reading it.
    #[inline]
    pub unsafe fn open<R>(&self, f: impl FnOnce(&Version<T>, &mut Version<T>) -> R) -> R {
        let [source, spare] = self.cells;
        // SAFETY: by the contract, nobody writes the source, and nobody else refers to the spare.
        source.with(|before| spare.with_mut(|after| unsafe { f(&*before, &mut *after) }))
    }
}

type Slot<T> = OnceLock<Box<UnsafeCell<Version<T>>>>;

pub(super) struct Buffers<T> {
    slots: Box<[Slot<T>]>,
    pins: Box<[OnceLock<Pin>]>,
    /// One bit for each buffer in the pool.
    pool: CachePadded<[AtomicU64; POOL_WORDS]>,
}

// SAFETY: threads share `&T` of committed buffers, and write and drop values that others made.
// The contracts of `read` and `Pair::open` keep a write apart from every other access.
unsafe impl<T: Send + Sync> Sync for Buffers<T> {}

impl<T> Buffers<T> {
    pub fn new() -> Self {
        Self {
            slots: (0..MAX_BUFFERS).map(|_| OnceLock::new()).collect(),
            pins: (0..MAX_HANDLES + MAX_READERS)
                .map(|_| OnceLock::new())
                .collect(),
            pool: CachePadded::new(std::array::from_fn(|_| AtomicU64::new(0))),
        }
    }

    /// Adds a buffer, which the caller then owns. One thread at a time may add.
    pub fn add(&self, value: Box<T>, number: u64) -> BufferIndex {
        let index = self.slots.iter().map_while(OnceLock::get).count();
        self.slots[index].get_or_init(|| sync::into_cell(Version::boxed(value, number)));
        index as BufferIndex
    }

    /// Adds a pin. One thread at a time may add.
    pub fn add_pin(&self) -> Pin {
        let index = self.pins.iter().map_while(OnceLock::get).count();
        let pin = || Pin(CachePadded::new(AtomicU32::new(UNPINNED)).into());
        self.pins[index].get_or_init(pin).clone()
    }

    #[inline]
    fn cell(&self, buffer: BufferIndex) -> &UnsafeCell<Version<T>> {
        let slot = self.slots[usize::from(buffer)].get();
        slot.expect("a buffer is added before it is named")
    }

    /// Looks up a source and a spare.
    #[inline]
    pub fn pair(&self, source: BufferIndex, spare: BufferIndex) -> Pair<'_, T> {
        Pair {
            source,
            spare,
            cells: [self.cell(source), self.cell(spare)],
        }
    }

    /// # Safety
    /// `buffer` must have been committed while the caller pinned it, and writers must be looking
    /// at the pins.
    #[inline]
    pub unsafe fn read<R>(&self, buffer: BufferIndex, f: impl FnOnce(&Version<T>) -> R) -> R {
        // SAFETY: by the contract, no writer takes this buffer for its spare.
        self.cell(buffer).with(|version| f(unsafe { &*version }))
    }

    /// Every buffer that someone may be reading, among those displaced before this call.
    fn pinned(&self) -> impl Iterator<Item = u32> {
        // SeqCst: pairs with the fence in `Pin::try_hold`.
        fence(SeqCst);
        // Acquire: a pin that has moved on means that the reads under it are over.
        let pins = self.pins.iter().map_while(OnceLock::get);
        pins.map(|pin| pin.0.load(Acquire))
    }

    /// Puts a buffer that the caller owns into the pool.
    pub fn give(&self, buffer: BufferIndex) {
        // Release: a buffer made at set-up exists before its first owner looks for it. A spare
        // that is traded in is ordered by the fences in `pinned` already.
        self.pool[usize::from(buffer / 64)].fetch_or(1 << (buffer % 64), Release);
    }

    /// Returns `spare` if nobody reads it, and else trades it for a buffer that nobody reads.
    #[inline(never)]
    pub fn unread(&self, mut spare: BufferIndex) -> BufferIndex {
        // A buffer from the pool is checked too: it may have been round the cycle since we chose it.
        while self.pinned().any(|pin| pin == u32::from(spare)) {
            self.give(spare);
            probe(Step::SpareReturned);
            spare = self.take();
            probe(Step::SpareClaimed);
        }
        spare
    }

    #[cold]
    fn take(&self) -> BufferIndex {
        loop {
            let mut pinned = [0_u64; POOL_WORDS];
            for pin in self.pinned().filter(|&pin| pin != UNPINNED) {
                pinned[pin as usize / 64] |= 1 << (pin % 64);
            }
            for (at, (pool, pinned)) in self.pool.iter().zip(pinned).enumerate() {
                // Relaxed: only a guess, which the claim below confirms.
                let free = pool.load(Relaxed) & !pinned;
                let lowest = free & free.wrapping_neg();
                probe(Step::SpareChosen);
                // Relaxed: the caller's next look at the pins begins with a fence.
                if lowest != 0 && pool.fetch_and(!lowest, Relaxed) & lowest != 0 {
                    return (at as u32 * 64 + lowest.trailing_zeros()) as BufferIndex;
                }
            }
            sync::relax();
        }
    }
}
