//! More ordinary threads than CPUs, all updating 64 bytes flat out.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;
use left_rs_harness::protocols::Access;

use crate::contender::Workload;
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

/// Several of the scheduler's time slices for each thread, on two CPUs.
const TIME_FOR_EACH_THREAD: Duration = Duration::from_millis(6);

/// One slice. Its one sample is the time that passed, divided by the updates of all threads.
pub struct Oversubscribed {
    pub threads: usize,
    /// Each job's fault budget. Nothing faults.
    pub budget: u32,
}

/// Relaxed throughout: nothing is read through these.
#[derive(Default)]
struct Progress {
    running: AtomicUsize,
    stop: AtomicBool,
}

impl Oversubscribed {
    /// Counts each thread's updates over a time in which all of them are running.
    fn observe(&self, progress: &Progress, counts: &[CachePadded<AtomicU64>]) -> Samples {
        while progress.running.load(Relaxed) < self.threads {
            sleep(Duration::from_millis(1));
        }
        let snapshot = || counts.iter().map(|count| count.load(Relaxed));
        let (before, began): (Vec<_>, _) = (snapshot().collect(), Instant::now());
        sleep(TIME_FOR_EACH_THREAD * self.threads as u32);
        let served: Vec<_> = snapshot()
            .zip(before)
            .map(|(now, then)| now - then)
            .collect();
        let time = began.elapsed();
        progress.stop.store(true, Relaxed);

        let total = served.iter().sum::<u64>().max(1);
        let least = served.into_iter().min().unwrap_or(0);
        let mut samples = Samples::default();
        samples.add(time, total);
        samples.least_share = Some((least * self.threads as u64) as f64 / total as f64);
        samples
    }
}

impl Workload for Oversubscribed {
    type State = Small;
    type Output = Samples;

    fn initial(&self) -> Small {
        Small::default()
    }

    fn writers(&self) -> usize {
        self.threads
    }

    fn run<A: Access<Small>>(&self, mut handles: Vec<A>) -> Result<Samples> {
        let progress = &CachePadded::new(Progress::default());
        let counts: Vec<CachePadded<AtomicU64>> =
            handles.iter().map(|_| CachePadded::default()).collect();
        let mut workers = vec![Worker::new(machine::best_effort(), |_| {
            Ok(self.observe(progress, &counts))
        })];
        for (handle, count) in handles.iter_mut().zip(&counts) {
            let task = machine::best_effort().fault_budget(self.budget);
            workers.push(Worker::new(task, move |task| {
                progress.running.fetch_add(1, Relaxed);
                let mut job = task.job()?;
                while !progress.stop.load(Relaxed) {
                    handle.update(&mut job, advance, has_advanced)?;
                    count.store(count.load(Relaxed) + 1, Relaxed);
                }
                Ok(Samples::default())
            }));
        }
        let samples = machine::run(workers)?.into_iter().collect();
        let updates: u64 = counts.iter().map(|count| count.load(Relaxed)).sum();
        ensure!(handles[0].state() == [updates; 8], "an update was lost");
        Ok(samples)
    }
}
