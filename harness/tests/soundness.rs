//! The simulator's search against the bounds.

use std::time::Duration;

use left_rs::analysis::{
    Cause, Overheads, Protocol, ResourceKind, Retry, Task, TaskBuilder, TaskSet,
};
use left_rs_harness::file::TaskFile;
use left_rs_harness::sim::Simulation;
use left_rs_harness::time::nanos;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const TOP_PRIORITY: i64 = 5;

fn micros(random: &mut ChaCha8Rng, range: std::ops::RangeInclusive<u64>) -> Duration {
    Duration::from_micros(random.random_range(range))
}

/// How often a system's tasks have each feature. A feature that every system had would leave
/// slack in every bound, and hide an error in another.
struct Mix {
    faults: f64,
    yielding: f64,
    requeueing: f64,
    jitter: f64,
    reads: f64,
    own_lengths: f64,
    overload: f64,
}

impl Mix {
    fn draw(random: &mut ChaCha8Rng) -> Self {
        let mut pick = |chances: &[f64]| *chances.choose(random).unwrap();
        Self {
            faults: pick(&[0.0, 0.3, 0.8, 0.8]),
            yielding: pick(&[0.0, 0.4, 0.9]),
            requeueing: pick(&[0.0, 0.4]),
            jitter: pick(&[0.0, 0.0, 0.4]),
            reads: pick(&[0.0, 0.0, 0.2]),
            own_lengths: pick(&[0.0, 0.6]),
            overload: pick(&[0.0, 0.0, 0.0, 0.25]),
        }
    }

    fn task(&self, name: String, resources: usize, random: &mut ChaCha8Rng) -> TaskBuilder {
        // Some tasks are light and frequent, so that they preempt others often.
        let (periods, longest_wcet, share_of_resources) = if random.random_bool(self.overload) {
            (20..=100, 30, 0.8)
        } else if random.random_bool(0.25) {
            (30..=150, 3, 0.1)
        } else {
            (150..=1_500, 30, 0.8)
        };
        let priority = match share_of_resources < 0.5 {
            true => TOP_PRIORITY - random.random_range(0..2),
            false => random.random_range(0..TOP_PRIORITY),
        };
        let (period, wcet) = (
            random.random_range(periods),
            random.random_range(1..=longest_wcet),
        );
        let mut task = Task::builder(name, Duration::from_micros(period))
            .priority(priority)
            .wcet(Duration::from_micros(wcet))
            .segment(micros(random, 1..=wcet));
        if random.random_bool(self.faults) {
            task = task.faults(random.random_range(1..=4));
        }
        if random.random_bool(self.yielding) {
            task = task.retry(Retry::Yield);
        } else if random.random_bool(self.requeueing) {
            task = task.retry(Retry::Requeue);
        }
        if random.random_bool(self.jitter) {
            task = task.jitter(micros(random, 0..=period * 3 / 4));
        }
        for resource in (0..resources).map(|index| index.to_string()) {
            let count =
                random.random_range(0..=4) * u32::from(random.random_bool(share_of_resources));
            task = match random.random_bool(self.own_lengths) {
                true => task.uses_for(&resource, count, micros(random, 1..=25)),
                false => task.uses(&resource, count),
            };
            if random.random_bool(self.reads) {
                task = task.reads_for(&resource, random.random_range(1..=2), micros(random, 1..=9));
            }
        }
        task
    }
}

/// Few resources, long sections and short periods, so that jobs really meet. `None` if a resource
/// that is declared local has come to be used from two cores.
fn small_system(random: &mut ChaCha8Rng) -> Option<TaskSet> {
    let (mut set, mix) = (TaskSet::builder(), Mix::draw(random));
    let (cores, resources) = (random.random_range(2..=4), random.random_range(1..=3));
    for name in (0..resources).map(|index| index.to_string()) {
        let (length, ceiling) = (micros(random, 5..=20), Some(TOP_PRIORITY));
        set = match random.random_range(0..8) {
            0 => set.resource_of_kind(name, length, ResourceKind::Global),
            1 => set.resource_of_kind(name, length, ResourceKind::Local { ceiling }),
            _ => set.resource(name, length),
        };
    }
    if random.random_bool(0.2) {
        let mut overheads = Overheads::default();
        [overheads.access, overheads.release, overheads.latency] =
            [(); 3].map(|()| micros(random, 0..=4));
        set = set.overheads(overheads);
    }
    for index in 0..random.random_range(2..=7) {
        let task = mix.task(index.to_string(), resources, random);
        set = set.task(task.core(random.random_range(0..cores)));
    }
    set.build().ok()
}

/// What a search met, which shows that it was able to find an error.
#[derive(Debug, Default)]
struct Coverage {
    unschedulable_systems: usize,
    overloaded_systems: usize,
    bounds: usize,
    within_a_tenth: usize,
    needing_wasted_waits: usize,
}

/// Searches `systems` systems that have a global resource and at least one bound.
fn assert_bounds_hold(protocol: Protocol, systems: usize, runs: u64) -> Coverage {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let candidates = std::iter::repeat_with(|| small_system(&mut random)).flatten();
    let bounded = candidates
        .filter(|set| set.resources().iter().any(|resource| resource.global))
        .map(|set| (set.analyze(protocol).unwrap(), set))
        .filter(|(report, _)| report.tasks.iter().any(|task| task.bound.is_some()));
    let mut seen = Coverage::default();
    for (report, set) in bounded.take(systems) {
        seen.unschedulable_systems += usize::from(!report.schedulable);
        seen.overloaded_systems += usize::from(set.loads().iter().any(|core| core.1 > 1.0));
        let simulation = Simulation::new(&set, protocol, None).unwrap();
        let findings = simulation.search(0..=runs - 1, || {}).unwrap();
        for (index, (finding, task)) in findings.iter().zip(&report.tasks).enumerate() {
            let (worst, Some(bound)) = (finding.observed.worst_response, task.bound.map(nanos))
            else {
                continue;
            };
            assert!(
                worst <= bound,
                "task {index} passes its bound of {bound}: {finding:?} in {set:?}"
            );
            let wasted = task.parts.iter().find(|it| it.cause == Cause::WastedWaits);
            let wasted = wasted.map_or(0, |part| nanos(part.time));
            seen.bounds += 1;
            seen.within_a_tenth += usize::from(10 * worst >= 9 * bound);
            seen.needing_wasted_waits += usize::from(worst > bound - wasted);
        }
    }
    println!("{protocol}: {seen:?}");
    assert!(4 * seen.within_a_tenth > seen.bounds);
    seen
}

#[test]
fn no_response_exceeds_the_left_rs_bound() {
    let seen = assert_bounds_hold(Protocol::LeftRs, 2_000, 150);
    assert!(seen.overloaded_systems > 0 && seen.needing_wasted_waits > 0);
}

#[test]
fn no_response_exceeds_the_checkpointing_bound() {
    assert_bounds_hold(Protocol::Checkpointing, 300, 40);
}

#[test]
#[ignore = "a deeper search, which takes minutes"]
fn no_response_exceeds_the_left_rs_bound_in_a_long_search() {
    assert_bounds_hold(Protocol::LeftRs, 10_000, 200);
}

#[test]
fn the_search_beats_the_published_bound_unaided() {
    for (text, task) in [
        (include_str!("../tasksets/two-waits.toml"), 1),
        (include_str!("../tasksets/blocker-waits.toml"), 0),
    ] {
        let set = TaskFile::parse("case", text.as_bytes()).unwrap().set;
        let bound = |protocol| nanos(set.analyze(protocol).unwrap().tasks[task].response.unwrap());
        let simulation = Simulation::new(&set, Protocol::LeftRs, None).unwrap();
        for first in [0, 1_000, 2_000, 3_000, 4_000] {
            let finding = simulation.search(first..=first + 999, || {}).unwrap()[task];
            let worst = finding.observed.worst_response;
            assert!(
                bound(Protocol::LeftRsPublished) < worst && worst <= bound(Protocol::LeftRs),
                "{finding:?}"
            );
            assert_eq!(
                simulation.run(finding.seed, None)[task].worst_response,
                worst
            );
        }
    }
}
