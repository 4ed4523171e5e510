//! One update at a time, after other work has emptied the core's own caches.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use left_rs_harness::protocols::Access;

use crate::contender::Workload;
use crate::machine;
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

/// Several times the second-level cache of today's cores.
const OTHER_BYTES: usize = 8 << 20;
const UPDATES: u64 = 16;

/// One slice on this CPU. A sample includes one reading of the clock.
#[derive(Clone)]
pub struct Cold(pub usize);

impl Workload for Cold {
    type State = Small;
    type Output = Samples;

    fn initial(&self) -> Small {
        Small::default()
    }

    fn writers(&self) -> usize {
        1
    }

    fn run<A: Access<Small>>(&self, mut handles: Vec<A>) -> Result<Samples> {
        let (handle, mut other) = (&mut handles[0], vec![1_u8; OTHER_BYTES]);
        let samples = machine::run_one(machine::real_time(self.0), |task| {
            let (mut job, mut samples) = (task.job()?, Samples::with_room(UPDATES as usize));
            for _ in 0..UPDATES {
                let lines = black_box(&mut other).iter_mut().step_by(64);
                lines.for_each(|byte| *byte ^= 1);
                // Brings the clock's own code and data back.
                black_box(Instant::now().elapsed());
                let began = Instant::now();
                handle.update(&mut job, advance, has_advanced)?;
                samples.add(began.elapsed(), 1);
            }
            Ok(samples)
        })?;
        let state = machine::state(self.0, handle)?;
        ensure!(state[0] == UPDATES, "an update was lost");
        Ok(samples)
    }
}
