//! The atomic shell around the rules. A step reads the state, applies a rule to a private copy,
//! and swaps the control word once, so a thread that stalls never leaves half a step behind.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex, PoisonError};

use super::events::Channel;
use super::record::{Record, Records};
use super::rules::{BufferIndex, Id, Queue, Turn};
use super::word::{RecordName, Word};
use crate::protocol::buffers::storage::{Addresses, Allocation};
use crate::protocol::region::Region;
use crate::step::Step;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{self, MAX_HANDLES, probe};

impl Region {
    #[inline]
    pub(crate) fn load(&self) -> Word {
        // Acquire: the buffer and the record that the word names were written before the swap.
        Word(self.word.load(Acquire))
    }

    #[inline(always)]
    pub(crate) fn load_for_swap(&self) -> Word {
        Word(sync::load_for_swap(&self.word))
    }

    /// The word, for comparison only.
    #[inline]
    pub(crate) fn peek(&self) -> Word {
        // Relaxed: nothing is read through it.
        Word(self.word.load(Relaxed))
    }

    /// Swaps the word if it is still `old`, and else returns what it is.
    #[inline]
    pub(crate) fn swap(&self, old: Word, new: Word) -> Result<(), Word> {
        // Release: our writes to a buffer or record come before anyone's reads of it, and our
        // reads of a displaced buffer before its reuse. Acquire: the same, seen from the other
        // side. Relaxed on failure: that word is only compared, or swapped from.
        let swapped = self.word.compare_exchange(old.0, new.0, AcqRel, Relaxed);
        swapped.map(drop).map_err(Word)
    }

    /// For a new region, which starts at round zero.
    pub(crate) fn start_at_round(&self, round: u32) {
        let _ = self.swap(Word(0), Word::idle(round, 0));
    }

    /// The buffer that is committed.
    pub fn committed(&self) -> BufferIndex {
        self.load().committed()
    }

    /// Rewrites the word unchanged: each commit is either seen by the caller or sees what the
    /// caller did before.
    pub(crate) fn synchronise(&self) {
        let mut word = self.peek();
        while let Err(now) = self.swap(word, word) {
            word = now;
        }
    }

    /// Spins for a moment, and returns the word if it has left `seen`.
    #[inline]
    pub(crate) fn spin(&self, seen: Word) -> Option<Word> {
        sync::spin_while_equal(&self.word, seen.0, || self.load().0).map(Word)
    }
}

/// One thread's latest sight of the state.
pub(crate) struct View {
    pub word: Word,
    /// Matches `word` if that names a record. A short word is unpacked only when needed.
    queue: Queue,
}

impl View {
    pub fn new(word: Word) -> Self {
        Self {
            word,
            queue: Queue::new(),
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

/// What keeps a region valid, and knows its users. The defaults are those of a single process.
pub(crate) trait Memory: Send + Sync {
    /// Names the set of threads that know each other by the same ids as the caller does. Zero if
    /// that is unknown.
    fn namespace(&self) -> u32 {
        1
    }

    /// Whether the system says that nobody has this writer's slot any more.
    fn is_dead(&self, _writer: Id) -> bool {
        false
    }
}

/// One process's way to a region and its records.
pub(crate) struct Control {
    region: NonNull<Region>,
    records: Addresses<Records, MAX_HANDLES>,
    pub between_processes: bool,
    pub memory: Arc<dyn Memory>,
    allocated: Mutex<Vec<Allocation<Records>>>,
}

// SAFETY: the region and the records are all atomics, and outlive this by the contracts below.
unsafe impl Send for Control {}
// SAFETY: as above.
unsafe impl Sync for Control {}

impl Control {
    /// # Safety
    /// `region` must stay valid for as long as `memory` lives.
    pub unsafe fn new(
        region: NonNull<Region>,
        memory: Arc<dyn Memory>,
        between_processes: bool,
    ) -> Self {
        Self {
            region,
            records: Addresses::new(),
            between_processes,
            memory,
            allocated: Mutex::default(),
        }
    }

    /// Gives writer `id` its records on the heap. For all 256, they would be most of a resource.
    pub(crate) fn allocate_records(&self, id: Id) {
        let records = Allocation::new(Box::default());
        self.records.set(id.into(), records.address());
        let mut allocated = self
            .allocated
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        allocated.push(records);
    }

    /// # Safety
    /// `records` must stay valid for as long as `self` is used.
    pub unsafe fn add_records(&self, id: Id, records: NonNull<Records>) {
        self.records.set(id.into(), records);
    }

    #[inline]
    pub fn region(&self) -> &Region {
        // SAFETY: the contract of `new`.
        unsafe { self.region.as_ref() }
    }

    fn record(&self, name: RecordName) -> Option<&Record> {
        // SAFETY: the contract of `add_records`.
        let records = unsafe { self.records.get(name.owner.into())?.as_ref() };
        Some(&records.0[usize::from(name.second)])
    }

    pub(crate) fn channel(&self, mask: u32) -> Channel<'_> {
        Channel {
            count: &self.region().event_count,
            mask,
            between_processes: self.between_processes,
        }
    }

    /// The queue as it is now. It writes nothing that is shared.
    pub fn snapshot(&self) -> Queue {
        let mut view = View::new(self.region().peek());
        self.refresh(&mut view);
        view.queue().clone()
    }

    /// Sets `view` to `word`. Fails, and leaves `view` unusable, if a step gets in between.
    #[inline]
    pub(crate) fn try_see(&self, view: &mut View, word: Word) -> bool {
        view.word = word;
        word.record().is_none_or(|name| {
            match self.record(name) {
                Some(record) => record.read(word, &mut view.queue),
                // Only in a corrupt region. A panic here could come while another unwinds.
                None => view.queue.reset(0, word.committed(), false),
            }
            probe(Step::RecordCopied);
            self.region().peek() == word
        })
    }

    /// Brings `view` up to date.
    #[inline]
    pub(crate) fn refresh(&self, view: &mut View) {
        while !self.try_see(view, self.region().load()) {}
    }

    /// Applies `rule` as writer `id`. Returns false if the rule, which then must have changed
    /// nothing, does not apply.
    pub(crate) fn step(
        &self,
        id: Id,
        view: &mut View,
        mut rule: impl FnMut(&mut Queue) -> bool,
    ) -> bool {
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
    pub(crate) fn commit_slowly(
        &self,
        id: Id,
        view: &mut View,
        buffer: BufferIndex,
    ) -> Option<usize> {
        let mut place = None;
        self.step(id, view, |queue| {
            place = queue.position(id);
            queue.commit(id, buffer)
        })
        .then_some(place)?
    }

    /// Tries once to make the queue in `view` the state. Leaves `view` unusable if it fails.
    pub(crate) fn publish(&self, id: Id, view: &mut View) -> bool {
        let (region, old) = (self.region(), view.word);
        let mut short = true;
        if region.has_announcements() {
            // A short word can recur, and a swap from it could enqueue a request that has since
            // come and gone. So this step moves to a record, and the next one helps.
            match old.record() {
                Some(_) => region.enqueue_announced(&mut view.queue),
                None => short = view.queue.entries().is_empty(),
            }
        }
        let packed = Word::pack(&view.queue).filter(|_| short);
        let new = packed.unwrap_or_else(|| self.write_record(id, old, &view.queue));
        probe(Step::Publish);
        if region.swap(old, new).is_err() {
            return false;
        }
        view.word = new;
        probe(Step::Published);
        match std::mem::take(&mut view.queue.to_wake) {
            0 => {}
            sleepers => self.channel(sleepers).wake(),
        }
        true
    }

    /// Writes `queue` to that record of `id` which `old` does not name, and returns a word for it.
    fn write_record(&self, id: Id, old: Word, queue: &Queue) -> Word {
        let mut name = RecordName {
            owner: id,
            second: false,
        };
        name.second = old.record() == Some(name);
        let record = self.record(name).expect("a writer has its records");
        record.write(queue);
        let stamp = self.region().writer(id).next_stamp();
        Word::naming(name, stamp, queue.committed)
    }
}
