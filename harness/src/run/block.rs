//! The state that the tasks of a run update.

use std::time::Instant;

use crate::time;

/// The start of an execution, on both clocks.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub wall: Instant,
    pub cpu: u64,
}

impl Stamp {
    pub fn now() -> Self {
        Self {
            wall: Instant::now(),
            cpu: time::thread_cpu(),
        }
    }
}

/// Each word is a known function of the number of updates, so damage shows without the checksum.
pub struct Block {
    words: Box<[u64]>,
    checksum: u64,
    pub updates: u64,
    /// How many damaged states earlier updates found, and repaired.
    repairs: u64,
    /// When this copy began to be made. The copy is the one part of an execution that no closure sees.
    pub began: Stamp,
}

fn word(updates: u64, index: usize) -> u64 {
    updates
        .wrapping_add(index as u64)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Any one flipped bit changes the result.
fn mix(checksum: u64, word: u64) -> u64 {
    checksum.rotate_left(1) ^ word
}

impl Block {
    pub fn new(bytes: usize) -> Self {
        let words: Box<[u64]> = (0..bytes.div_ceil(8)).map(|index| word(0, index)).collect();
        Self {
            checksum: words.iter().copied().fold(0, mix),
            words,
            updates: 0,
            repairs: 0,
            began: Stamp::now(),
        }
    }

    /// One update. It repairs what it finds, so that each corrupt commit counts once.
    pub fn advance(&mut self) {
        let (mut damage, mut checksum) = (0, 0);
        for (index, slot) in self.words.iter_mut().enumerate() {
            damage |= *slot ^ word(self.updates, index);
            *slot = word(self.updates + 1, index);
            checksum = mix(checksum, *slot);
        }
        self.checksum = checksum;
        self.updates += 1;
        self.repairs += u64::from(damage != 0);
    }

    /// Flips the bit that `random` selects.
    pub fn flip(&mut self, random: u64) {
        self.words[(random / 64) as usize % self.words.len()] ^= 1 << (random % 64);
    }

    pub fn matches_checksum(&self) -> bool {
        self.words.iter().copied().fold(0, mix) == self.checksum
    }

    /// How many damaged states were committed, this one included.
    pub fn corrupt_commits(&self) -> u64 {
        let mut words = self.words.iter().enumerate();
        self.repairs + u64::from(words.any(|(index, &value)| value != word(self.updates, index)))
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        Self {
            words: self.words.clone(),
            ..*self
        }
    }

    fn clone_from(&mut self, source: &Self) {
        self.began = Stamp::now();
        self.words.copy_from_slice(&source.words);
        (self.checksum, self.updates, self.repairs) =
            (source.checksum, source.updates, source.repairs);
    }
}
