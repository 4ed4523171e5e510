//! Updates back to back, from one core or from several.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;
use left_rs_harness::protocols::{Access, State};

use crate::contender::Workload;
use crate::machine::{self, Worker};
use crate::samples::{ROOM, SLICE, Samples};
use crate::work::{Small, advance, has_advanced};

/// Starts the threads' batches together. Otherwise a thread whose rival had lost its CPU would add
/// many quick samples that met no contention. Relaxed throughout: nothing is read through it.
#[derive(Default)]
struct SpinBarrier {
    arrivals: CachePadded<AtomicUsize>,
    over: AtomicBool,
}

impl SpinBarrier {
    /// Waits for so many arrivals in all. False once any thread has had enough.
    fn wait_for(&self, arrivals: usize, wants_more: bool) -> bool {
        if wants_more {
            self.arrivals.fetch_add(1, Relaxed);
        } else {
            self.over.store(true, Relaxed);
        }
        while self.arrivals.load(Relaxed) < arrivals {
            if self.over.load(Relaxed) {
                return false;
            }
        }
        true
    }
}

/// One slice of updates, with a thread on each of `cpus`.
#[derive(Clone)]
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

    fn initial(&self) -> T {
        self.initial.clone()
    }

    fn writers(&self) -> usize {
        self.cpus.len()
    }

    fn run<A: Access<T>>(&self, handles: Vec<A>) -> Result<Samples> {
        let start = &SpinBarrier::default();
        let worker = |(mut handle, &cpu): (A, &usize)| {
            Worker::new(
                machine::real_time(cpu).fault_budget(self.budget),
                move |task| {
                    let (mut job, mut samples) = (task.job()?, Samples::with_room(ROOM));
                    let (end, mut arrivals) = (Instant::now() + SLICE, 0);
                    let go_on = |samples: &Samples| {
                        arrivals += self.cpus.len();
                        start.wait_for(arrivals, samples.wants_more(end))
                    };
                    let update = || {
                        handle
                            .update(&mut job, advance, has_advanced)
                            .expect("nothing faults")
                    };
                    let updates = samples.time_batches(self.batch, go_on, update);
                    Ok((handle, samples, updates))
                },
            )
        };
        let workers = handles.into_iter().zip(self.cpus).map(worker).collect();
        let mut results = machine::run(workers)?;
        let updates: u64 = results.iter().map(|(_, _, updates)| updates).sum();
        ensure!(
            machine::state(self.cpus[0], &mut results[0].0)?.as_ref()[0] == updates,
            "an update was lost"
        );
        Ok(results.into_iter().map(|(_, samples, _)| samples).collect())
    }
}

/// One slice of updates on this CPU, through two handles in turn. Each finds that the other has
/// committed last.
#[derive(Clone)]
pub struct TakingTurns(pub usize);

impl Workload for TakingTurns {
    type State = Small;
    type Output = Samples;

    fn initial(&self) -> Small {
        Small::default()
    }

    fn writers(&self) -> usize {
        2
    }

    fn run<A: Access<Small>>(&self, mut handles: Vec<A>) -> Result<Samples> {
        let (samples, updates) =
            machine::run_one(machine::real_time(self.0).fault_budget(3), |task| {
                let (mut job, mut turn) = (task.job()?, 0);
                let handles = &mut handles[..2];
                Ok(Samples::time_slice(512, || {
                    turn = 1 - turn;
                    let updated = handles[turn % 2].update(&mut job, advance, has_advanced);
                    updated.expect("nothing faults");
                }))
            })?;
        let state = machine::state(self.0, &mut handles[0])?;
        ensure!(state[0] == updates, "an update was lost");
        Ok(samples)
    }
}
