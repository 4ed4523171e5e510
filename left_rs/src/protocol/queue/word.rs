//! The control word: the committed buffer, and either a short queue or the name of a record.
//!
//! ```text
//! short:  | 0 | round 26 | won 1 | second 13 | head 13 | committed 10 |
//! record: | 1 |       stamp 44        |    record 9    | committed 10 |
//! ```
//!
//! A short word is the whole state, so it does no harm if it recurs. A record's stamp counts the
//! records that its owner has written, so such a word recurs only after 2^44 of them.

use super::rules::{self, BufferIndex, Entry, Id, Phase, Queue, ROUND_MASK, Turn};

const BUFFER_BITS: u32 = 10;
const HEAD: u32 = BUFFER_BITS;
const SECOND: u32 = HEAD + Entry::BITS;
const WON: u32 = SECOND + Entry::BITS;
const ROUND: u32 = WON + 1;
const RECORD_BITS: u32 = 9;
const STAMP: u32 = BUFFER_BITS + RECORD_BITS;
const STAMP_BITS: u32 = 44;
const IS_RECORD: u64 = 1 << 63;

const _: () = assert!(crate::protocol::region::MAX_BUFFERS <= 1 << BUFFER_BITS);

/// One of the two records of a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordName {
    pub owner: Id,
    pub second: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word(pub u64);

impl Word {
    #[inline]
    fn field(self, shift: u32, bits: u32) -> u64 {
        (self.0 >> shift) % (1 << bits)
    }

    #[inline]
    fn short(round: u32, committed: BufferIndex, won: bool, entries: [Entry; 2]) -> Self {
        Self(
            (u64::from(round & ROUND_MASK) << ROUND)
                + (u64::from(won) << WON)
                + (u64::from(entries[1].0) << SECOND)
                + (u64::from(entries[0].0) << HEAD)
                + u64::from(committed),
        )
    }

    #[inline]
    pub fn idle(round: u32, committed: BufferIndex) -> Self {
        Self::short(round, committed, false, [Entry::NONE; 2])
    }

    /// The short word for `queue`, if it fits.
    pub fn pack(queue: &Queue) -> Option<Self> {
        let entries = match *queue.entries() {
            [] => [Entry::NONE; 2],
            [head] => [head, Entry::NONE],
            [head, second] => [head, second],
            _ => return None,
        };
        Some(Self::short(
            queue.round,
            queue.committed,
            queue.won,
            entries,
        ))
    }

    /// Fills `queue` from a short word.
    pub fn unpack(self, queue: &mut Queue) {
        queue.reset(self.round(), self.committed(), self.won());
        self.entries().into_iter().for_each(|e| queue.push(e));
    }

    pub fn naming(record: RecordName, stamp: u64, committed: BufferIndex) -> Self {
        let index = u64::from(record.owner) * 2 + u64::from(record.second);
        let stamp = stamp % (1 << STAMP_BITS);
        Self(IS_RECORD + (stamp << STAMP) + (index << BUFFER_BITS) + u64::from(committed))
    }

    #[inline]
    pub fn record(self) -> Option<RecordName> {
        let index = self.field(BUFFER_BITS, RECORD_BITS);
        (self.0 >= IS_RECORD).then_some(RecordName {
            owner: (index / 2) as Id,
            second: index % 2 == 1,
        })
    }

    #[inline]
    pub fn committed(self) -> BufferIndex {
        self.field(0, BUFFER_BITS) as BufferIndex
    }

    /// The round of a short word.
    #[inline]
    pub fn round(self) -> u32 {
        (self.0 >> ROUND) as u32
    }

    #[inline]
    fn won(self) -> bool {
        self.field(WON, 1) == 1
    }

    /// The queue of a short word.
    #[inline]
    pub fn entries(self) -> [Entry; 2] {
        [HEAD, SECOND].map(|shift| Entry(self.field(shift, Entry::BITS) as u16))
    }

    /// A turn in a short word.
    #[inline]
    pub fn turn(self, id: Id) -> Turn {
        rules::turn(&self.entries(), self.won(), id)
    }

    /// Whether the queue is empty. An empty queue is always short.
    #[inline]
    pub fn is_idle(self) -> bool {
        self.0 & (IS_RECORD + (((1 << Entry::BITS) - 1) << HEAD)) == 0
    }

    /// The same queue over another committed buffer.
    #[inline]
    pub fn with_committed(self, buffer: BufferIndex) -> Self {
        Self(self.0 - u64::from(self.committed()) + u64::from(buffer))
    }

    /// `Queue::join` without unpacking, where the result is short. `id` must be absent.
    #[inline]
    pub fn join(self, id: Id, is_final: bool) -> Option<Self> {
        if self.is_idle() {
            return Some(self.join_idle(id, is_final));
        }
        let has_room = self.record().is_none() && self.entries()[1] == Entry::NONE;
        let entry = Entry::new(id, Phase::Waiting, is_final);
        has_room.then(|| Self(self.0 + (u64::from(entry.0) << SECOND)))
    }

    /// The same, for a word that is idle.
    #[inline]
    pub fn join_idle(self, id: Id, is_final: bool) -> Self {
        // In two parts, which takes fewer instructions.
        let flags = u64::from(Entry::new(0, Phase::Executing, is_final).0) << HEAD;
        Self(self.0 + flags + (u64::from(id) << HEAD))
    }

    /// `Queue::commit` without unpacking, where `id` is the round's only member and nobody needs
    /// waking.
    #[inline]
    pub fn commit_alone(self, id: Id, buffer: BufferIndex) -> Option<Self> {
        let [head, second] = self.entries();
        if self.record().is_some() || self.won() || head.id() != id || !head.is(Phase::Executing) {
            return None;
        }
        let next = match second {
            Entry::NONE => Entry::NONE,
            _ if second.is(Phase::Waiting) && !second.is_asleep() => {
                second.in_phase(Phase::Executing)
            }
            _ => return None,
        };
        Some(Self::short(
            self.round() + 1,
            buffer,
            false,
            [next, Entry::NONE],
        ))
    }
}
