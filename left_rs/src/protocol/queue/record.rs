//! Queues that are too long for the control word.

use super::rules::{Entry, Queue, ROUND_MASK};
use super::word::Word;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, MAX_HANDLES, fence};

const ENTRIES_PER_CELL: usize = 4;

/// The two records of one writer, which start as all zeroes. In shared memory they are stored data.
#[derive(Default)]
#[repr(C, align(128))]
pub(crate) struct Records(pub(crate) [Record; 2]);

/// Only its owner writes a record, and only while the word does not name it. Its cells are atomic,
/// so a copy that races with a rewrite is merely discarded.
#[repr(C)]
pub(crate) struct Record {
    /// Round, `won` and length.
    header: AtomicU64,
    cells: [AtomicU64; MAX_HANDLES.div_ceil(ENTRIES_PER_CELL)],
}

impl Default for Record {
    fn default() -> Self {
        Self {
            header: AtomicU64::new(0),
            cells: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

impl Record {
    pub fn write(&self, queue: &Queue) {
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

    pub fn read(&self, word: Word, queue: &mut Queue) {
        // Relaxed, here and below: the caller checks the word again before it trusts the copy.
        let header = self.header.load(Relaxed);
        queue.reset(
            (header >> 32) as u32 & ROUND_MASK,
            word.committed(),
            (header >> 16) as u16 == 1,
        );
        let cells = usize::from(header as u16).div_ceil(ENTRIES_PER_CELL);
        for cell in self.cells.iter().take(cells) {
            let packed = cell.load(Relaxed);
            (0..ENTRIES_PER_CELL).for_each(|at| queue.push(Entry((packed >> (16 * at)) as u16)));
        }
        // Acquire: pairs with the fence in `write`, so that the check sees a rewrite.
        fence(Acquire);
    }
}
