//! A sound access that arrives just after a neighbour has started one that faults or stalls.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use left_rs::Retry;
use left_rs_harness::protocols::Access;

use crate::contender::Workload;
use crate::events::EventCount;
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

/// `c`: how long every execution takes.
pub const SECTION: Duration = Duration::from_micros(20);

/// Some encounters between a troubled neighbour and its victim, who has no fault budget.
#[derive(Clone, Copy)]
pub struct Neighbour<'a> {
    /// Where to run: two CPUs or more.
    pub cpus: &'a [usize],
    /// How many of the neighbour's executions fault. This is also its budget.
    pub faults: u32,
    /// The neighbour's retry policy.
    pub retry: Retry,
    /// How long the neighbour sleeps in its first execution.
    pub stall: Duration,
    /// The resource's overrun limit, where the contender has such a thing.
    pub overrun_limit: Option<Duration>,
    /// How many encounters.
    pub encounters: u32,
}

impl<'a> Neighbour<'a> {
    /// A neighbour that faults so often, and never stalls.
    pub fn faulty(cpus: &'a [usize], faults: u32, retry: Retry) -> Self {
        Self {
            cpus,
            faults,
            retry,
            stall: Duration::ZERO,
            overrun_limit: None,
            encounters: 30,
        }
    }
}

/// How long the two accesses took.
pub struct Encounters {
    /// The sound one.
    pub victim: Samples,
    /// The troubled one.
    pub neighbour: Samples,
}

fn compute(state: &mut Small) {
    let began = Instant::now();
    advance(state);
    while began.elapsed() < SECTION {}
}

impl Workload for Neighbour<'_> {
    type State = Small;
    type Output = Encounters;

    fn initial(&self) -> Small {
        Small::default()
    }

    fn writers(&self) -> usize {
        2
    }

    fn overrun_limit(&self) -> Option<Duration> {
        self.overrun_limit
    }

    fn run<A: Access<Small>>(&self, mut handles: Vec<A>) -> Result<Encounters> {
        let [first, second, ..] = *self.cpus else {
            bail!("this needs two CPUs")
        };
        let [neighbour, victim] = &mut handles[..] else {
            unreachable!("two were asked for")
        };
        let (victim_ready, inside, room) = (
            &EventCount::default(),
            &EventCount::default(),
            self.encounters as usize,
        );
        let task = machine::real_time(first).fault_budget(self.faults);
        let troubled = Worker::new(task.retry(self.retry), move |task| {
            let mut samples = Samples::with_room(room);
            for encounter in 1..=self.encounters {
                // Helpers run this body too, so its executions are counted across threads.
                let executions = AtomicU32::new(0);
                let body = |state: &mut Small| {
                    let execution = executions.fetch_add(1, SeqCst);
                    if execution == 0 {
                        inside.raise();
                        std::thread::sleep(self.stall);
                    }
                    compute(state);
                    state[0] ^= u64::from(execution < self.faults) << 40;
                };
                let mut job = task.job()?;
                victim_ready.wait_for(encounter)?;
                let began = Instant::now();
                neighbour.update(&mut job, body, has_advanced)?;
                samples.add(began.elapsed(), 1);
            }
            Ok(samples)
        });
        let sound = Worker::new(machine::real_time(second), move |task| {
            let mut samples = Samples::with_room(room);
            for encounter in 1..=self.encounters {
                let mut job = task.job()?;
                victim_ready.raise();
                inside.wait_for(encounter)?;
                let began = Instant::now();
                victim.update(&mut job, compute, has_advanced)?;
                samples.add(began.elapsed(), 1);
            }
            Ok(samples)
        });
        let mut results = machine::run(vec![troubled, sound])?;
        ensure!(
            machine::state(first, &mut handles[0])? == [2 * u64::from(self.encounters); 8],
            "the state is wrong"
        );
        let (victim, neighbour) = (results.remove(1), results.remove(0));
        Ok(Encounters { victim, neighbour })
    }
}
