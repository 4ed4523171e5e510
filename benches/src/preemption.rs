//! An urgent task that needs a resource in which it has just preempted a best-effort task.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use left_rs_harness::protocols::Access;

use crate::contender::Workload;
use crate::machine::{self, PRIORITY, Worker};
use crate::samples::Samples;
use crate::work::{Small, advance, compute, has_advanced};

const SECTION: Duration = Duration::from_micros(200);
const ENCOUNTERS: u64 = 5;

/// Some encounters on one CPU. Each sample is the urgent task's update, whose own body is short.
#[derive(Clone)]
pub struct Preemption {
    pub cpu: usize,
    /// How long an unrelated thread of middle priority wants the CPU, from the same instant.
    pub unrelated_work: Duration,
}

impl Workload for Preemption {
    type State = Small;
    type Output = Samples;

    fn initial(&self) -> Small {
        Small::default()
    }

    fn writers(&self) -> usize {
        2
    }

    fn run<A: Access<Small>>(&self, mut handles: Vec<A>) -> Result<Samples> {
        let [member, urgent] = &mut handles[..] else {
            unreachable!("two were asked for")
        };
        let ((release_urgent, urgent_releases), (release_middle, middle_releases)) =
            (sync_channel(1), sync_channel(1));
        let waiting = &AtomicBool::new(false);
        let member = Worker::new(machine::best_effort(), move |task| {
            machine::pin(self.cpu)?;
            for _ in 0..ENCOUNTERS {
                std::thread::sleep(SECTION);
                let first = AtomicBool::new(true);
                let body = |state: &mut Small| {
                    if first.swap(false, SeqCst) {
                        // If the urgent task has failed, it says so itself.
                        let _ = release_urgent.send(());
                    }
                    compute(SECTION);
                    advance(state);
                };
                member.update(&mut task.job()?, body, has_advanced)?;
            }
            Ok(Samples::default())
        });
        let urgent = Worker::new(machine::real_time(self.cpu), move |task| {
            let mut samples = Samples::default();
            for () in urgent_releases {
                waiting.store(true, SeqCst);
                if !self.unrelated_work.is_zero() {
                    release_middle.send(())?;
                }
                let began = Instant::now();
                urgent.update(&mut task.job()?, advance, has_advanced)?;
                samples.add(began.elapsed(), 1);
                waiting.store(false, SeqCst);
            }
            Ok(samples)
        });
        let middle = machine::real_time(self.cpu).priority(PRIORITY / 2);
        let middle = Worker::new(middle, move |_| {
            for () in middle_releases {
                // It opens no job, since the gate would hold that back.
                let began = Instant::now();
                // Work after the urgent task's update would only make the run longer.
                while waiting.load(SeqCst) && began.elapsed() < self.unrelated_work {}
            }
            Ok(Samples::default())
        });
        let samples = machine::run(vec![member, urgent, middle])?;
        let state = machine::state(self.cpu, &mut handles[0])?;
        ensure!(state == [2 * ENCOUNTERS; 8], "an update was lost");
        Ok(samples.into_iter().collect())
    }
}
