//! The atomic shell around the rules. A step reads the state, applies a rule to a private copy,
//! and swaps the control word once, so a thread that stalls never leaves half a step behind.

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use super::Step;
use super::queue::{BufferIndex, Entry, Id, Queue, Turn};
use super::word::{RecordName, Word};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{self, AtomicU32, AtomicU64, MAX_HANDLES, fence, probe};

const ENTRIES_PER_CELL: usize = 4;

/// A queue too long for the control word. Only its owner writes it, and only while the word does
/// not name it. Its cells are atomic, so a copy that races with a rewrite is merely discarded.
struct Record {
    /// Round, `won` and length.
    header: AtomicU64,
    cells: [AtomicU64; MAX_HANDLES.div_ceil(ENTRIES_PER_CELL)],
}

impl Record {
    fn new() -> Self {
        Self {
            header: AtomicU64::new(0),
            cells: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }

    fn write(&self, queue: &Queue) {
        // Release: whoever copies a cell written below also sees that the word has moved on, and
        // does not take a mix of two queues for one.
        fence(Release);
        let len = queue.entries().len() as u64;
        let header = (u64::from(queue.round) << 32) + (u64::from(queue.won) << 16) + len;
        // Relaxed, here and below: the swap of the word publishes the record.
        self.header.store(header, Relaxed);
        for (cell, entries) in self
            .cells
            .iter()
            .zip(queue.entries().chunks(ENTRIES_PER_CELL))
        {
            let packed = entries
                .iter()
                .rfold(0, |all, e| (all << 16) + u64::from(e.0));
            cell.store(packed, Relaxed);
        }
    }

    fn read(&self, word: Word, queue: &mut Queue) {
        // Relaxed, here and below: the caller checks the word again before it trusts the copy.
        let header = self.header.load(Relaxed);
        queue.reset(
            (header >> 32) as u32,
            word.committed(),
            (header >> 16) as u16 == 1,
        );
        for cell in &self.cells[..usize::from(header as u16).div_ceil(ENTRIES_PER_CELL)] {
            let packed = cell.load(Relaxed);
            (0..ENTRIES_PER_CELL).for_each(|at| queue.push(Entry((packed >> (16 * at)) as u16)));
        }
        // Acquire: pairs with the fence in `write`, so that the check sees a rewrite.
        fence(Acquire);
    }
}

/// What one handle shows to the others.
struct Desk {
    /// Non-zero while this handle asks the others to enqueue it: two flags, and a serial number.
    announcement: AtomicU32,
    records: [Record; 2],
}

const ANNOUNCED: u32 = 1;
const FINAL: u32 = 2;

pub(super) struct Control {
    word: CachePadded<AtomicU64>,
    /// Changes before every wake-up, so that none is lost.
    bell: CachePadded<AtomicU32>,
    /// How many announcements stand. Only a hint: a stalled thread can leave it off by one.
    announcements: AtomicU32,
    desks: Box<[OnceLock<Box<CachePadded<Desk>>>]>,
}

/// One thread's latest sight of the state.
pub(super) struct View {
    pub word: Word,
    /// Matches `word` if that names a record. A short word is unpacked only when needed.
    queue: Queue,
    /// How many records this handle has written.
    stamp: u64,
    /// How many announcements it has made.
    serial: u32,
}

impl View {
    pub fn new(word: Word, stamp: u64) -> Self {
        Self {
            word,
            queue: Queue::new(),
            stamp,
            serial: stamp as u32,
        }
    }

    #[inline]
    pub fn turn(&self, id: Id) -> Turn {
        match self.word.record() {
            None => self.word.turn(id),
            Some(_) => self.queue.turn(id),
        }
    }

    #[inline]
    pub fn round(&self) -> u32 {
        match self.word.record() {
            None => self.word.round(),
            Some(_) => self.queue.round,
        }
    }

    /// How many requests stand ahead of `id`, and whether one of them is final.
    #[inline]
    pub fn ahead_of(&self, id: Id) -> (u32, bool) {
        let short = self.word.entries();
        let entries = match self.word.record() {
            None => &short,
            Some(_) => self.queue.entries(),
        };
        let ahead = entries.iter().take_while(|entry| entry.id() != id);
        ahead.fold((0, false), |(count, any), entry| {
            (count + 1, any || entry.is_final())
        })
    }

    pub fn queue(&mut self) -> &mut Queue {
        if self.word.record().is_none() {
            self.word.unpack(&mut self.queue);
        }
        &mut self.queue
    }
}

impl Control {
    pub fn new(word: Word) -> Self {
        Self {
            word: CachePadded::new(AtomicU64::new(word.0)),
            bell: CachePadded::new(AtomicU32::new(0)),
            announcements: AtomicU32::new(0),
            desks: (0..MAX_HANDLES).map(|_| OnceLock::new()).collect(),
        }
    }

    /// Makes room for handle `id`. Ids are given out in order.
    pub fn add_desk(&self, id: Id) {
        self.desks[usize::from(id)].get_or_init(|| {
            Box::new(CachePadded::new(Desk {
                announcement: AtomicU32::new(0),
                records: [Record::new(), Record::new()],
            }))
        });
    }

    fn desk(&self, id: Id) -> &Desk {
        let desk = self.desks[usize::from(id)].get();
        desk.expect("a handle gets its desk before it joins")
    }

    fn record(&self, name: RecordName) -> &Record {
        &self.desk(name.owner).records[usize::from(name.second)]
    }

    #[inline]
    pub fn load(&self) -> Word {
        // Acquire: the buffer and the record that the word names were written before the swap.
        Word(self.word.load(Acquire))
    }

    /// The word, for comparison only.
    #[inline]
    pub fn peek(&self) -> Word {
        // Relaxed: nothing is read through it.
        Word(self.word.load(Relaxed))
    }

    /// Swaps the word if it is still `old`, and else returns what it is.
    #[inline]
    pub fn swap(&self, old: Word, new: Word) -> Result<(), Word> {
        // Release: our writes to a buffer or record come before anyone's reads of it, and our
        // reads of a displaced buffer before its reuse. Acquire: the same, seen from the other
        // side. Relaxed on failure: that word is only compared, or swapped from.
        let swapped = self.word.compare_exchange(old.0, new.0, AcqRel, Relaxed);
        swapped.map(drop).map_err(Word)
    }

    /// Rewrites the word unchanged: each commit is either seen by the caller or sees what the
    /// caller did before.
    pub fn synchronise(&self) {
        let mut word = self.peek();
        while let Err(now) = self.swap(word, word) {
            word = now;
        }
    }

    /// Spins for a moment, and returns the word if it has left `seen`.
    #[inline]
    pub fn spin(&self, seen: Word) -> Option<Word> {
        sync::spin_while_equal(&self.word, seen.0, || self.load().0).map(Word)
    }

    /// Sets `view` to `word`. Fails, and leaves `view` unusable, if a step gets in between.
    #[inline]
    pub fn try_see(&self, view: &mut View, word: Word) -> bool {
        view.word = word;
        word.record().is_none_or(|name| {
            self.record(name).read(word, &mut view.queue);
            probe(Step::RecordCopied);
            self.peek() == word
        })
    }

    /// Brings `view` up to date.
    #[inline]
    pub fn refresh(&self, view: &mut View) {
        while !self.try_see(view, self.load()) {}
    }

    /// Applies `rule` as handle `id`. Returns false if the rule, which then must have changed
    /// nothing, does not apply.
    pub fn step(&self, id: Id, view: &mut View, mut rule: impl FnMut(&mut Queue) -> bool) -> bool {
        while rule(view.queue()) {
            if self.publish(id, view) {
                return true;
            }
            self.refresh(view);
        }
        false
    }

    /// Commits `buffer` for `id` in a queue that `Word::commit_alone` does not cover. Returns its
    /// place in the queue, unless it was evicted.
    pub fn commit_slowly(&self, id: Id, view: &mut View, buffer: BufferIndex) -> Option<usize> {
        let mut place = None;
        self.step(id, view, |queue| {
            place = queue.position(id);
            queue.commit(id, buffer)
        })
        .then_some(place)?
    }

    /// Tries once to make the queue in `view` the state. Leaves `view` unusable if it fails.
    pub fn publish(&self, id: Id, view: &mut View) -> bool {
        let old = view.word;
        let mut short = true;
        if self.has_announcements() {
            // A short word can recur, and a swap from it could enqueue a request that has since
            // come and gone. So this step moves to a record, and the next one helps.
            match old.record() {
                Some(_) => self.enqueue_announced(&mut view.queue),
                None => short = view.queue.entries().is_empty(),
            }
        }
        let new = Word::pack(&view.queue)
            .filter(|_| short)
            .unwrap_or_else(|| {
                let first = RecordName {
                    owner: id,
                    second: false,
                };
                let name = RecordName {
                    owner: id,
                    second: old.record() == Some(first),
                };
                self.record(name).write(&view.queue);
                view.stamp = view.stamp.wrapping_add(1);
                Word::naming(name, view.stamp, view.queue.committed)
            });
        probe(Step::Publish);
        if self.swap(old, new).is_err() {
            return false;
        }
        view.word = new;
        probe(Step::Published);
        self.ring(std::mem::take(&mut view.queue.to_wake));
        true
    }

    #[inline]
    pub fn has_announcements(&self) -> bool {
        // Relaxed: a step that misses one only leaves it to the next.
        self.announcements.load(Relaxed) != 0
    }

    /// Asks the others to enqueue `id`, which keeps losing the race for the word. At most once for
    /// each request: a second could outlive an eviction, and enqueue a request that has gone.
    pub fn announce(&self, id: Id, view: &mut View, is_final: bool) -> u32 {
        view.serial = view.serial.wrapping_add(1);
        let announcement = (view.serial << 2) + ANNOUNCED + if is_final { FINAL } else { 0 };
        // Relaxed, both: the announcement is all there is to see.
        self.desk(id).announcement.store(announcement, Relaxed);
        self.announcements.fetch_add(1, Relaxed);
        announcement
    }

    pub fn announcement(&self, id: Id) -> u32 {
        // Relaxed: the word that showed `id` in the queue came after it.
        self.desk(id).announcement.load(Relaxed)
    }

    /// Must come before the step that takes `id` out, or it would be enqueued a second time.
    pub fn retract(&self, id: Id, announcement: u32) {
        let slot = &self.desk(id).announcement;
        // Relaxed, both: that step's swap publishes it.
        if announcement != 0
            && slot
                .compare_exchange(announcement, 0, Relaxed, Relaxed)
                .is_ok()
        {
            self.announcements.fetch_sub(1, Relaxed);
        }
    }

    fn enqueue_announced(&self, queue: &mut Queue) {
        for (id, desk) in self.desks.iter().map_while(OnceLock::get).enumerate() {
            // Relaxed: if this request has been served since, the word has changed.
            let announcement = desk.announcement.load(Relaxed);
            if announcement != 0 {
                queue.join(id as Id, announcement & FINAL != 0);
            }
        }
    }

    /// To be read before the last look at the queue, and passed to `sleep`.
    pub fn bell(&self) -> u32 {
        // Acquire: a sleeper that hears this ring also sees the step before it, and does not go
        // to sleep on a turn that has already come.
        self.bell.load(Acquire)
    }

    pub fn sleep(&self, bell: u32, channel: u32, until: Option<u64>) {
        sync::sleep(&self.bell, bell, channel, until);
    }

    fn ring(&self, channels: u32) {
        if channels != 0 {
            // Release: pairs with `bell`.
            self.bell.fetch_add(1, Release);
            sync::wake(&self.bell, channels);
        }
    }
}
