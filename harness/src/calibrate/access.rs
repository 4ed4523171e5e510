//! What a protocol adds to a critical section, timed from inside its closures.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use anyhow::Result;
use crossbeam_utils::CachePadded;
use left_rs::{AdoptedTask, Job, Task};

use crate::distribution::Distribution;
use crate::protocols::Access;
use crate::threads;
use crate::time::nanos;

const SAMPLES: u64 = 5_000;
/// How long the holder stays, in nanoseconds, for the other thread to join the queue.
const LINGER: u64 = 10_000;

thread_local! {
    // Stamps stay on their thread, so that taking one moves no cache line.
    static COPY_BEGAN: Cell<u64> = const { Cell::new(0) };
    static REPLICA_BEGAN: Cell<u64> = const { Cell::new(0) };
    static IS_WAITER: Cell<bool> = const { Cell::new(false) };
}

fn now() -> u64 {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    nanos(ORIGIN.get_or_init(Instant::now).elapsed())
}

/// 64 bytes of state, which note when a copy of them begins.
pub struct Probe([u64; 8]);

impl Clone for Probe {
    fn clone(&self) -> Self {
        Self(self.0)
    }

    fn clone_from(&mut self, source: &Self) {
        COPY_BEGAN.set(now());
        self.0 = source.0;
    }
}

/// The number of the last sample to reach some point.
#[derive(Default)]
struct Signal(CachePadded<AtomicU64>);

impl Signal {
    fn give(&self, sample: u64) {
        // Release: whoever waits for it also sees the holder's stamp.
        self.0.store(sample, Release);
    }

    fn wait(&self, sample: u64) {
        // Acquire: pairs with `give`.
        while self.0.load(Acquire) < sample {
            std::hint::spin_loop();
        }
    }
}

/// One thread holds the resource until another has queued behind it, again and again.
#[derive(Default)]
struct Exchange {
    helps: bool,
    clock_cost: u64,
    held: Signal,
    arrived: Signal,
    left: Signal,
    done: Signal,
    /// When the holder's body ended. Relaxed: `left` publishes it.
    ended: CachePadded<AtomicU64>,
}

type Pair = (Distribution, Distribution);

impl Exchange {
    /// The time between two stamps, without the clock reads that fall inside it.
    fn between(&self, from: u64, to: u64, reads: u64) -> u64 {
        to.saturating_sub(from + reads * self.clock_cost)
    }

    /// Whole updates and entries, with no other thread about.
    fn alone(&self, handle: &mut impl Access<Probe>, job: &mut Job<'_>) -> Result<Pair> {
        let (mut update, mut entry) = Pair::default();
        for _ in 0..SAMPLES {
            let called = now();
            handle.update(job, |probe| probe.0[0] += 1, |_, _| true)?;
            update.record(self.between(called, now(), 2));
            entry.record(self.between(called, COPY_BEGAN.get(), 1));
        }
        Ok((update, entry))
    }

    /// Entries into a resource that the other CPU used last.
    fn hold(&self, handle: &mut impl Access<Probe>, job: &mut Job<'_>) -> Distribution {
        let mut entry = Distribution::default();
        for sample in 1..=SAMPLES {
            let body = |probe: &mut Probe| {
                probe.0[0] += 1;
                if IS_WAITER.get() {
                    REPLICA_BEGAN.set(now());
                    return self.arrived.give(sample);
                }
                self.held.give(sample);
                self.arrived.wait(sample);
                let until = now() + LINGER;
                while now() < until {}
                self.ended.store(now(), Relaxed);
            };
            let called = now();
            handle
                .update(job, body, |_, _| true)
                .expect("the test always passes");
            entry.record(self.between(called, COPY_BEGAN.get(), 1));
            self.left.give(sample);
            self.done.wait(sample);
        }
        entry
    }

    /// Hand-overs, and the set-up of replicas.
    fn wait(&self, handle: &mut impl Access<Probe>, job: &mut Job<'_>) -> Pair {
        let (mut hand_over, mut replica) = Pair::default();
        IS_WAITER.set(true);
        for sample in 1..=SAMPLES {
            self.held.wait(sample);
            if !self.helps {
                self.arrived.give(sample);
            }
            let called = now();
            handle
                .update(job, |probe| probe.0[0] += 1, |_, _| true)
                .expect("the test always passes");
            self.left.wait(sample);
            hand_over.record(self.between(self.ended.load(Relaxed), COPY_BEGAN.get(), 1));
            if self.helps {
                replica.record(self.between(called, REPLICA_BEGAN.get(), 2));
            }
            self.done.give(sample);
        }
        (hand_over, replica)
    }
}

fn clock_cost() -> u64 {
    let mut cost = Distribution::default();
    for _ in 0..SAMPLES {
        let first = now();
        cost.record(now() - first);
    }
    cost.quantile(0.0)
}

/// The named costs of protocol `A`, whose waiters run replicas if it `helps`. With one CPU, those
/// that need two have no samples.
pub fn measure<A: Access<Probe>>(
    cpus: &[usize],
    priority: i32,
    helps: bool,
) -> Result<[(&'static str, Distribution); 5]> {
    let cpus = &cpus[..cpus.len().min(2)];
    let exchange = &Exchange {
        helps,
        clock_cost: clock_cost(),
        ..Exchange::default()
    };
    let handles = A::share(Probe([0; 8]), cpus.len(), None)?;
    let workers = handles.into_iter().enumerate().map(|(index, mut handle)| {
        let task = Task::builder("calibrate").cpu(cpus[index]);
        let work = move |task: &mut AdoptedTask| {
            let (mut job, mut costs) = (task.job()?, <[Distribution; 5]>::default());
            let [update, local, remote, hand_over, replica] = &mut costs;
            if index == 0 {
                (*update, *local) = exchange.alone(&mut handle, &mut job)?;
                if cpus.len() > 1 {
                    *remote = exchange.hold(&mut handle, &mut job);
                }
            } else {
                (*hand_over, *replica) = exchange.wait(&mut handle, &mut job);
            }
            Ok(costs)
        };
        (task.priority(priority).fault_budget(1), work)
    });
    let mut costs = [
        "update",
        "local entry",
        "remote entry",
        "hand-over",
        "replica",
    ]
    .map(|name| (name, Distribution::default()));
    for measured in threads::run_together(workers)? {
        for ((_, all), times) in costs.iter_mut().zip(&measured) {
            all.merge(times);
        }
    }
    Ok(costs)
}
