//! Updates back to back, from one core or from several.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;
use left_rs_harness::protocols::{Access, State};

use crate::contender::{Workload, advance, has_advanced};
use crate::machine::{self, Worker};
use crate::samples::Samples;

/// How long one contender runs before the next has its turn.
pub const SLICE: Duration = Duration::from_millis(5);
const ROOM: usize = 20_000;

/// One slice of updates, with a thread on each of `cpus`.
pub struct FlatOut<'a, T> {
    /// The state at the start, all zero.
    pub initial: T,
    /// Where to run.
    pub cpus: &'a [usize],
    /// Each job's fault budget. Nothing faults.
    pub budget: u32,
    /// How many updates share one reading of the clock.
    pub batch: u32,
}

impl<T: State + AsRef<[u64]> + AsMut<[u64]>> Workload for FlatOut<'_, T> {
    type State = T;
    type Output = Samples;

    fn run<A: Access<T>>(&self) -> Result<Samples> {
        let handles = A::share(self.initial.clone(), self.cpus.len(), None)?;
        let (ready, stop) = (
            &AtomicUsize::new(0),
            &CachePadded::new(AtomicBool::new(false)),
        );
        let worker = |mut handle: A| {
            Worker::new(self.budget, move |task| {
                let (mut job, mut samples) = (task.job()?, Samples::with_room(ROOM));
                // Relaxed, both flags: nothing is read through them.
                ready.fetch_add(1, Relaxed);
                while ready.load(Relaxed) < self.cpus.len() {
                    std::hint::spin_loop();
                }
                let end = Instant::now() + SLICE;
                let go_on = |now| now < end && !stop.load(Relaxed);
                let update = || {
                    handle
                        .update(&mut job, advance, has_advanced)
                        .expect("nothing faults")
                };
                let updates = samples.time_batches(self.batch, go_on, update);
                stop.store(true, Relaxed);
                Ok((handle, samples, updates))
            })
        };
        let workers = handles.into_iter().map(worker).collect();
        let mut results = machine::run(self.cpus, workers)?;
        let updates: u64 = results.iter().map(|(_, _, updates)| updates).sum();
        ensure!(
            results[0].0.state().as_ref()[0] == updates,
            "an update was lost"
        );
        Ok(results.into_iter().map(|(_, samples, _)| samples).collect())
    }
}
