//! The simulator's search against the bounds.

use std::time::Duration;

use left_rs::analysis::{Overheads, Protocol, Retry, Task, TaskSet};
use left_rs_harness::file::TaskFile;
use left_rs_harness::sim::Simulation;
use left_rs_harness::time::nanos;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Few resources, long sections and short periods, so that jobs really meet.
fn small_system(random: &mut ChaCha8Rng) -> TaskSet {
    let us = Duration::from_micros;
    let mut set = TaskSet::builder();
    let (cores, resources) = (random.random_range(2..=4), random.random_range(1..=3));
    for resource in 0..resources {
        set = set.resource(resource.to_string(), us(random.random_range(5..=20)));
    }
    if random.random_bool(0.25) {
        let mut overheads = Overheads::default();
        [overheads.access, overheads.release, overheads.latency] =
            [(); 3].map(|()| us(random.random_range(0..5)));
        set = set.overheads(overheads);
    }
    for index in 0..random.random_range(2..=7) {
        let wcet = random.random_range(1..=30);
        let mut task = Task::builder(index.to_string(), us(random.random_range(150..=1_500)))
            .core(random.random_range(0..cores))
            .wcet(us(wcet))
            .segment(us(random.random_range(1..=wcet)))
            .faults(random.random_range(0..=4))
            .retry(if random.random_bool(0.4) {
                Retry::Requeue
            } else {
                Retry::InPlace
            });
        for resource in 0..resources {
            task = task.uses(
                resource.to_string(),
                random.random_range(0..=3) * u32::from(random.random_bool(0.8)),
            );
        }
        set = set.task(task);
    }
    set.build().unwrap()
}

/// Searches `systems` schedulable systems that have a global resource.
fn assert_bounds_hold(protocol: Protocol, systems: usize, runs: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let candidates = std::iter::repeat_with(|| small_system(&mut random));
    let contended = candidates.filter(|set| set.resources().iter().any(|resource| resource.global));
    let (mut tasks, mut close) = (0, 0);
    for set in contended
        .filter(|set| set.is_schedulable(protocol).unwrap())
        .take(systems)
    {
        let report = set.analyze(protocol).unwrap();
        let findings = Simulation::new(&set, protocol, None)
            .unwrap()
            .search(0..=runs - 1, || {})
            .unwrap();
        for (index, (finding, task)) in findings.iter().zip(&report.tasks).enumerate() {
            let (worst, bound) = (
                finding.observed.worst_response,
                nanos(task.response.unwrap()),
            );
            assert!(
                worst <= bound,
                "task {index} passes its bound of {bound}: {finding:?} in {set:?}"
            );
            tasks += 1;
            close += usize::from(10 * worst >= 9 * bound);
        }
    }
    // A search that never came near the bounds would prove nothing.
    println!("{protocol}: {close} of {tasks} tasks came within 10 % of their bound");
    assert!(4 * close > tasks);
}

#[test]
fn no_response_exceeds_the_left_rs_bound() {
    assert_bounds_hold(Protocol::LeftRs, 2_000, 150);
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
