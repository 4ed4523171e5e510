//! Changing 64 bytes at random places in 1 MiB.

use std::ops::{Deref, IndexMut, Range};

use anyhow::{Result, ensure};
use left_rs_harness::protocols::{Access, State};

use crate::contender::Workload;
use crate::machine;
use crate::samples::Samples;
use crate::work::{advance, has_advanced};

const WORDS: usize = (1 << 20) / 8;

/// One slice of updates from one core, on a `Vec` or a `Paged`.
pub struct Scattered<T> {
    pub cpu: usize,
    /// Makes the state from its words.
    pub state: fn(Vec<u64>) -> T,
    /// Whether the body borrows all of the state, so that each spare is as far behind as can be.
    pub borrow_all: bool,
    /// How many updates share one reading of the clock.
    pub batch: u32,
}

impl<T> Workload for Scattered<T>
where
    T: State + Deref<Target = [u64]> + IndexMut<Range<usize>, Output = [u64]>,
{
    type State = T;
    type Output = Samples;

    /// Not zeros, which the allocator would leave unmapped.
    fn initial(&self) -> T {
        (self.state)(vec![1; WORDS])
    }

    fn writers(&self) -> usize {
        1
    }

    fn run<A: Access<T>>(&self, mut handles: Vec<A>) -> Result<Samples> {
        let (handle, mut random) = (&mut handles[0], 1_u64);
        let (samples, updates) = machine::run_one(machine::real_time(self.cpu), |task| {
            let mut job = task.job()?;
            Ok(Samples::time_slice(self.batch, || {
                // Knuth's 64-bit linear congruential generator.
                random = random
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1);
                let at = (random >> 33) as usize % (WORDS - 8);
                let body = |state: &mut T| match self.borrow_all {
                    true => advance(&mut &mut state[0..WORDS][at..at + 8]),
                    false => advance(&mut &mut state[at..at + 8]),
                };
                let test = |b: &T, a: &T| has_advanced(&&b[at..at + 8], &&a[at..at + 8]);
                handle.update(&mut job, body, test).expect("nothing faults");
            }))
        })?;
        let sum: u64 = machine::state(self.cpu, handle)?.iter().sum();
        ensure!(sum == WORDS as u64 + 8 * updates, "an update was lost");
        Ok(samples)
    }
}
