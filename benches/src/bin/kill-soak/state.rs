//! The state that the processes share, and what makes it whole.

use anyhow::{Result, ensure};
use bytemuck::{Pod, Zeroable};

/// The processes that are killed.
pub const PEERS: usize = 4;
/// The peers and the supervisor. The resource has exactly this many slots of each kind, so that one
/// which is not reclaimed is missed at once.
pub const USERS: usize = PEERS + 1;
/// The supervisor's number among the users.
pub const SUPERVISOR: usize = PEERS;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct State {
    /// How many updates each user has made.
    pub updates: [u64; USERS],
    /// Every word depends on all of `updates`, so that no mixture of two states is whole.
    checksums: [u64; 32],
}

impl State {
    pub fn total(&self) -> u64 {
        self.updates.iter().sum()
    }

    fn checksum(&self) -> u64 {
        let mix = |sum: u64, &count: &u64| (sum ^ count).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.updates.iter().fold(0, mix)
    }

    /// The body of every update.
    pub fn advance(&mut self, user: usize) {
        self.updates[user] += 1;
        self.checksums = [self.checksum(); 32];
    }

    /// Reads every word anew, though the compiler may assume that borrowed memory cannot change.
    pub fn is_whole(&self) -> bool {
        let state = std::hint::black_box(self);
        state.checksums == [state.checksum(); 32]
    }

    /// Checks a committed state against the number of its commit.
    pub fn check(&self, commit: u64) -> Result<()> {
        ensure!(self.is_whole(), "the state of commit {commit} is torn");
        let total = self.total();
        ensure!(total == commit, "commit {commit} holds {total} updates");
        Ok(())
    }
}
