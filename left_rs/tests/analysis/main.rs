//! The analysis as an application uses it: defaults, explanations, extremes and tuning.

mod loans;
mod planning;
mod real_systems;
mod vectors;

use std::time::Duration;

use left_rs::analysis::{
    Cause, ErrorKind, Overheads, Part, Protocol, Retry, Task, TaskBuilder, TaskSet, TaskSetBuilder,
};
use proptest::prelude::*;

const HOUR: Duration = Duration::from_secs(3600);

fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

fn ns(nanos: u64) -> Duration {
    Duration::from_nanos(nanos)
}

/// The tasks, and one resource `x`.
fn system(length: Duration, tasks: impl IntoIterator<Item = TaskBuilder>) -> TaskSetBuilder {
    tasks.into_iter().fold(
        TaskSet::builder().resource("x", length),
        TaskSetBuilder::task,
    )
}

fn bound(set: &TaskSetBuilder, protocol: Protocol, task: usize) -> Option<Duration> {
    set.build().unwrap().analyze(protocol).unwrap().tasks[task].response
}

/// `slow` retries in place for 600 µs, which `urgent` cannot wait for.
fn blocked() -> TaskSetBuilder {
    let urgent = Task::builder("urgent", us(500)).wcet(us(50));
    let slow = Task::builder("slow", us(10_000)).faults(5).uses("x", 1);
    let remote = Task::builder("remote", us(10_000))
        .core(1)
        .faults(1)
        .uses("x", 1);
    system(us(100), [urgent, slow, remote])
}

#[test]
fn priorities_default_to_deadline_monotonic_with_ties_in_order() {
    let task = |name, deadline| {
        Task::builder(name, us(100))
            .deadline(us(deadline))
            .wcet(us(1))
    };
    let set = system(us(1), [task("a", 90), task("b", 10), task("c", 90)])
        .build()
        .unwrap();
    let priorities: Vec<_> = set.tasks().iter().map(|task| task.priority).collect();
    assert_eq!(priorities, [2, 3, 1]);
}

#[test]
fn invalid_tasks_are_refused_with_the_parameter_at_fault() {
    let good = |name| Task::builder(name, us(100)).wcet(us(10));
    for (task, kind) in [
        (good("first"), ErrorKind::Name),
        (good(""), ErrorKind::Name),
        (Task::builder("t", us(0)).wcet(us(1)), ErrorKind::Period),
        (
            Task::builder("t", Duration::MAX).wcet(us(1)),
            ErrorKind::Period,
        ),
        (good("t").deadline(us(101)), ErrorKind::Deadline),
        (good("t").deadline(us(0)), ErrorKind::Deadline),
        (good("t").wcet(us(0)).uses("x", 0), ErrorKind::Wcet),
        (good("t").segment(us(11)), ErrorKind::Segment),
        (good("t").segment(us(0)), ErrorKind::Segment),
        (good("t").uses("y", 1), ErrorKind::Uses),
        (good("t").uses("x", 1).uses("x", 2), ErrorKind::Uses),
    ] {
        let error = system(us(1), [good("first"), task]).build().unwrap_err();
        assert_eq!((error.kind(), error.task()), (kind, Some(1)), "{error}");
    }
    let error = system(us(0), [good("t")]).build().unwrap_err();
    assert_eq!(
        (error.kind(), error.resource()),
        (ErrorKind::Length, Some(0))
    );
    assert_eq!(
        system(us(1), []).build().unwrap_err().kind(),
        ErrorKind::Count
    );
}

#[test]
fn overheads_enter_where_they_belong() {
    let mut overheads = Overheads::default();
    (overheads.access, overheads.release, overheads.latency) = (ns(1), ns(10), ns(100));
    let high = Task::builder("high", us(1_000)).wcet(us(20)).faults(1);
    let low = Task::builder("low", us(2_000)).faults(1).uses("x", 2);
    let set = system(us(5), [high, low]).overheads(overheads);
    // A fault repeats a segment but not the release; latency counts once.
    assert_eq!(bound(&set, Protocol::LeftRs, 0), Some(ns(40_110)));
    assert_eq!(
        bound(&set, Protocol::LeftRs, 1),
        Some(ns(40_010 + 3 * 5_001 + 110))
    );
}

#[test]
fn a_miss_is_traced_to_its_task_and_resource() {
    let report = blocked()
        .build()
        .unwrap()
        .analyze(Protocol::LeftRs)
        .unwrap();
    let misses: Vec<_> = report.tasks.iter().map(|task| task.misses).collect();
    assert_eq!(misses, [true, false, false]);
    assert!(report.tasks.iter().all(|task| task.response.is_none()));
    let Part {
        cause,
        time,
        task,
        resource,
        ..
    } = *report.tasks[0]
        .parts
        .iter()
        .max_by_key(|part| part.time)
        .unwrap();
    assert_eq!(
        (cause, time, task, resource),
        (Cause::ArrivalBlocking, us(800), Some(1), Some(0))
    );
}

#[test]
fn tuning_changes_only_what_it_must() {
    let tuned = blocked().build().unwrap().tune().unwrap().unwrap();
    let policies: Vec<_> = tuned.tasks().iter().map(|task| task.retry).collect();
    assert_eq!(policies, [Retry::InPlace, Retry::Requeue, Retry::InPlace]);
    assert_eq!(tuned.is_schedulable(Protocol::LeftRs), Ok(true));
    assert_eq!(tuned.tune(), Ok(Some(tuned.clone())));

    let hopeless = blocked().task(Task::builder("hog", us(10)).wcet(us(10)));
    assert_eq!(hopeless.build().unwrap().tune(), Ok(None));
}

#[test]
fn a_full_core_beside_an_hour_gets_a_verdict() {
    let patient = Task::builder("patient", HOUR + ns(7)).wcet(ns(1));
    let by_work = [Task::builder("fast", us(1)).wcet(us(1)), patient.clone()];
    assert_eq!(bound(&system(us(1), by_work), Protocol::LeftRs, 1), None);

    // Here half of the load is spinning.
    let spinner = |name, core| Task::builder(name, us(1)).core(core).uses("x", 1);
    let by_waiting = system(ns(500), [spinner("a", 0), spinner("b", 1), patient]);
    for protocol in [
        Protocol::LeftRs,
        Protocol::MsrpFtOverheadFree,
        Protocol::Checkpointing,
    ] {
        let report = by_waiting.build().unwrap().analyze(protocol).unwrap();
        assert!(report.tasks[2].misses && !report.tasks[0].misses);
    }
}

#[test]
fn a_nearly_full_core_beside_an_hour_gets_its_exact_bound() {
    let fast = Task::builder("fast", us(1)).wcet(ns(999));
    let slow = Task::builder("slow", HOUR).wcet(Duration::from_secs(3));
    assert_eq!(
        bound(&system(us(1), [fast, slow]), Protocol::LeftRs, 1),
        Some(Duration::from_secs(3_000))
    );
}

#[test]
fn a_recurrence_that_creeps_ends_with_an_error() {
    // The load falls short of 1 by about 1e-9, and the two periods drift apart very slowly.
    let a = Task::builder("a", ns(1_000_000_000))
        .wcet(ns(500_000_000))
        .priority(3);
    let b = Task::builder("b", ns(1_000_000_002))
        .wcet(ns(500_000_000))
        .priority(2);
    let slow = Task::builder("slow", ns(u64::MAX)).wcet(ns(5)).priority(1);
    let set = system(us(1), [a, b, slow]).build().unwrap();
    assert_eq!(
        set.analyze(Protocol::LeftRs).unwrap_err().kind(),
        ErrorKind::WorkLimit
    );
}

#[test]
fn counts_that_overflow_are_a_miss() {
    let greedy = |name, core| {
        Task::builder(name, ns(1))
            .core(core)
            .faults(u32::MAX)
            .uses("x", u32::MAX)
    };
    let patient = Task::builder("patient", ns(u64::MAX)).wcet(ns(1));
    let set = system(ns(u64::MAX), [greedy("a", 0), greedy("b", 1), patient])
        .build()
        .unwrap();
    for protocol in [
        Protocol::LeftRs,
        Protocol::LeftRsPublished,
        Protocol::MsrpFt,
        Protocol::Checkpointing,
    ] {
        assert!(
            set.analyze(protocol)
                .unwrap()
                .tasks
                .iter()
                .all(|task| task.misses)
        );
    }
}

proptest! {
    /// Loads this close to 1 make the solver skip ahead, which must not change the answer.
    #[test]
    fn skipping_ahead_finds_the_same_bound_as_plain_iteration(
        period in 200..400u64, spare in 1..4u64, remote_period in 300..900u64, work in 1..5_000u64,
    ) {
        let (length, deadline) = (10, 1_000_000);
        let wcet = period - 2 * length - spare;
        let set = system(ns(length), [
            Task::builder("fast", ns(period)).wcet(ns(wcet)).uses("x", 1),
            Task::builder("slow", ns(deadline)).wcet(ns(work)),
            Task::builder("remote", ns(remote_period)).core(1).uses("x", 1),
        ]);
        let mut window = 1u64;
        let expected = loop {
            let jobs = window.div_ceil(period);
            let waits = jobs.min((window + 2 * length).div_ceil(remote_period));
            match work + jobs * (wcet + length) + waits * length {
                demand if demand > deadline => break None,
                demand if demand == window => break Some(ns(window)),
                demand => window = demand,
            }
        };
        for protocol in [Protocol::LeftRs, Protocol::MsrpFtOverheadFree, Protocol::Checkpointing] {
            prop_assert_eq!(bound(&set, protocol, 1), expected);
        }
    }
}
