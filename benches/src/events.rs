//! Keeping two threads in step, without a sleep between them.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;

/// Counts events, for another thread to wait on.
#[derive(Default)]
pub struct EventCount(CachePadded<AtomicU32>);

impl EventCount {
    pub fn raise(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    pub fn wait_for(&self, count: u32) -> Result<()> {
        let began = Instant::now();
        while self.0.load(SeqCst) < count {
            ensure!(
                began.elapsed() < Duration::from_secs(20),
                "the other thread has stopped"
            );
        }
        Ok(())
    }
}
