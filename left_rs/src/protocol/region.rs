//! The state that the users of one resource share, apart from their buffers and records.
//!
//! It is flat, holds no pointer, and starts as all zeroes, so the heap, shared memory and loom back
//! the same layout. In shared memory it is stored data: a change here needs a new format version.

use std::array::from_fn;
use std::ops::Deref;
// For what no outcome depends on, and for what only one thread uses. Loom need not explore these.
use std::sync::atomic as plain;

use super::queue::{BufferIndex, Id};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU16, AtomicU32, AtomicU64, LoanWord, MAX_HANDLES, MAX_READERS};

/// Two for each writer, one for each reader, and the committed one.
pub(crate) const MAX_BUFFERS: usize = 2 * MAX_HANDLES + MAX_READERS + 1;
/// A power of two, so that a table of this length needs no bounds check.
pub(crate) const BUFFER_INDICES: usize = MAX_BUFFERS.next_power_of_two();
/// The writers' slots come first, and are numbered by their ids.
pub(crate) const SLOTS: usize = MAX_HANDLES + MAX_READERS;
const WRITER_WORDS: usize = MAX_HANDLES.div_ceil(64);

/// The two kinds of slot. Handles and updaters are both writers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Writer,
    Reader,
}

impl Role {
    /// Where the `nth` slot of this kind is among all slots.
    pub fn slot(self, nth: usize) -> usize {
        match self {
            Self::Writer => nth,
            Self::Reader => MAX_HANDLES + nth,
        }
    }
}

#[repr(C)]
pub(crate) struct Region {
    /// The queue and the committed buffer: see `word`.
    pub(crate) word: Padded<AtomicU64>,
    /// Changes before every wake-up, so that none is lost: see `events`.
    pub(crate) event_count: Padded<AtomicU32>,
    pub(crate) changes: Changes,
    /// The writers whose announcement may stand.
    pub(crate) announced: SlotSet<WRITER_WORDS>,
    /// The writers' slots that are taken.
    pub(crate) writers: SlotSet<WRITER_WORDS>,
    /// Those who may read a buffer from outside the queue: readers and updaters. In format 1 also
    /// every handle.
    pub(crate) watched: SlotSet<{ SLOTS.div_ceil(64) }>,
    pub(crate) slots: [Slot; SLOTS],
    /// For each buffer, whether it is in the pool or who is trading it: see `ownership`.
    pub(crate) pool: [AtomicU16; MAX_BUFFERS],
    /// For each buffer, who has written it and may yet commit it: see `ownership`.
    pub(crate) authors: [AtomicU16; BUFFER_INDICES],
}

/// What seldom changes, and closes the short way when it does.
#[repr(C, align(128))]
pub(crate) struct Changes {
    /// Counts announcements, and the changes to `watched` and `evicted`, so that one load tells a
    /// writer that there has been none.
    count: AtomicU64,
    /// The writers' slots from which a request may have been evicted, and so be reading from outside
    /// the queue. None is ever taken out, so a late evictor cannot find its flag gone.
    pub evicted: SlotSet<WRITER_WORDS>,
}

/// What one writer or reader shows to the others, on a cache line of its own.
#[repr(C, align(64))]
pub(crate) struct Slot {
    /// One more than the buffer that it is reading, or zero: see `hazard`.
    pub hazard: AtomicU32,
    /// Non-zero while it asks the others to enqueue it: see `announcement`.
    pub announcement: AtomicU32,
    /// Which buffer it owns: see `ownership`.
    pub claim: AtomicU32,
    /// Non-zero from before it sleeps until it runs again. The mark in the queue does not tell
    /// that, since it goes with the step that is to wake it.
    pub sleeping: plain::AtomicU32,
    /// Counts its records and announcements, through all its owners, so that neither recurs.
    pub stamp: plain::AtomicU64,
    /// Counts its requests.
    pub requests: plain::AtomicU64,
    /// The id of the process that has taken it, or zero. Only ever shown to people.
    pub process: plain::AtomicU32,
    /// One more than the CPU whose gate its task uses, or zero. Only a hint.
    pub gate: plain::AtomicU32,
    // Programs of format 1 neither read nor write the rest.
    /// The thread that makes its update: see `activity`.
    pub thread: AtomicU32,
    /// Where that id means that thread. Zero if this is unknown.
    pub namespace: plain::AtomicU32,
    /// Zero outside an update, and on the short way. Otherwise it is odd, but even during a long wait. Only onlookers
    /// read it.
    pub activity: plain::AtomicU32,
    /// The channels of those who may be lending to it: see `loan`.
    pub lenders: AtomicU32,
    /// Whom it lends to.
    pub loan: LoanWord,
}

/// Keeps a value on a pair of cache lines of its own. The size is the same on every processor.
#[repr(C, align(128))]
pub(crate) struct Padded<T>(T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// One flag for each slot. Unlike a count, flags stay right when their owners die.
#[repr(C)]
pub(crate) struct SlotSet<const WORDS: usize>([AtomicU64; WORDS]);

impl<const WORDS: usize> SlotSet<WORDS> {
    pub fn new() -> Self {
        Self(from_fn(|_| AtomicU64::new(0)))
    }

    pub fn insert(&self, slot: usize) {
        // Relaxed: a swap of the control word, or a fence, shows it to those who must see it.
        self.0[slot / 64].fetch_or(1 << (slot % 64), Relaxed);
    }

    pub fn remove(&self, slot: usize) {
        // Release: our reads of a buffer come before the writes of one who no longer looks at us.
        self.0[slot / 64].fetch_and(!(1 << (slot % 64)), Release);
    }

    /// The flags, 64 at a time.
    #[inline]
    pub fn words(&self) -> [u64; WORDS] {
        // Acquire: pairs with `remove`.
        from_fn(|at| self.0[at].load(Acquire))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words().into_iter().fold(0, |any, word| any | word) == 0
    }

    pub fn contains(&self, slot: usize) -> bool {
        self.words()[slot / 64] & (1 << (slot % 64)) != 0
    }

    pub fn len(&self) -> u32 {
        self.words().into_iter().map(u64::count_ones).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        set_bits(self.words())
    }
}

/// The positions of the ones in `words`, lowest first.
fn set_bits<const WORDS: usize>(words: [u64; WORDS]) -> impl Iterator<Item = usize> {
    words.into_iter().enumerate().flat_map(|(at, mut word)| {
        std::iter::from_fn(move || {
            let lowest = (word != 0).then(|| at * 64 + word.trailing_zeros() as usize);
            word &= word.wrapping_sub(1);
            lowest
        })
    })
}

impl Region {
    #[inline]
    pub(crate) fn writer(&self, id: Id) -> &Slot {
        &self.slots[usize::from(id)]
    }

    /// The slots of all who may read a buffer, from inside the queue or outside.
    pub(crate) fn users(&self) -> impl Iterator<Item = &Slot> {
        self.watched_and(&self.writers)
            .map(|slot| &self.slots[slot])
    }

    /// The slots of all who may read a buffer from outside the queue.
    pub(crate) fn outsiders(&self) -> impl Iterator<Item = usize> {
        self.watched_and(&self.changes.evicted)
    }

    fn watched_and(&self, writers: &SlotSet<WRITER_WORDS>) -> impl Iterator<Item = usize> {
        let mut words = self.watched.words();
        let pairs = words.iter_mut().zip(writers.words());
        pairs.for_each(|(word, more)| *word |= more);
        set_bits(words)
    }

    /// Follows an announcement, or a change to `watched` or `evicted`.
    pub(crate) fn note_change(&self) {
        // Release: whoever sees the new count sees the change.
        self.changes.count.fetch_add(2, Release);
    }

    /// Never zero.
    #[inline]
    pub(crate) fn changes(&self) -> u64 {
        // Acquire: pairs with `note_change`.
        self.changes.count.load(Acquire) | 1
    }

    /// The process that has taken a slot and not given it back.
    pub fn process(&self, slot: usize) -> Option<u32> {
        // Relaxed: nothing is read through it.
        Some(self.slots[slot].process.load(Relaxed)).filter(|&process| process != 0)
    }

    /// How many buffers a resource with so many slots has.
    pub fn buffers_for(writers: usize, readers: usize) -> BufferIndex {
        (2 * writers + readers + 1) as BufferIndex
    }
}

/// All zeroes, for atomics that cannot be made from zeroed memory.
impl Default for Region {
    fn default() -> Self {
        let slot = |_| Slot {
            hazard: AtomicU32::new(0),
            announcement: AtomicU32::new(0),
            claim: AtomicU32::new(0),
            sleeping: plain::AtomicU32::new(0),
            stamp: plain::AtomicU64::new(0),
            requests: plain::AtomicU64::new(0),
            process: plain::AtomicU32::new(0),
            gate: plain::AtomicU32::new(0),
            thread: AtomicU32::new(0),
            namespace: plain::AtomicU32::new(0),
            activity: plain::AtomicU32::new(0),
            lenders: AtomicU32::new(0),
            loan: LoanWord::default(),
        };
        Self {
            word: Padded(AtomicU64::new(0)),
            event_count: Padded(AtomicU32::new(0)),
            changes: Changes {
                count: AtomicU64::new(0),
                evicted: SlotSet::new(),
            },
            announced: SlotSet::new(),
            writers: SlotSet::new(),
            watched: SlotSet::new(),
            slots: from_fn(slot),
            pool: from_fn(|_| AtomicU16::new(0)),
            authors: from_fn(|_| AtomicU16::new(0)),
        }
    }
}
