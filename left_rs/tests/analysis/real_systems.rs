//! Kinds, ceilings, reads, lengths, jitter and yielding, on systems small enough to work by hand.

use left_rs::analysis::{
    Cause, ErrorKind, Protocol, ResourceKind, Retry, Task, TaskBuilder, TaskSet, TaskSetBuilder,
};

use super::{HOUR, bound, ns, system, us};

fn task(name: &str, priority: i64) -> TaskBuilder {
    Task::builder(name, us(1_000))
        .priority(priority)
        .wcet(us(10))
}

fn of_kind(kind: ResourceKind, tasks: impl IntoIterator<Item = TaskBuilder>) -> TaskSetBuilder {
    let set = TaskSet::builder().resource_of_kind("x", us(100), kind);
    tasks.into_iter().fold(set, TaskSetBuilder::task)
}

fn local(ceiling: Option<i64>) -> ResourceKind {
    ResourceKind::Local { ceiling }
}

#[test]
fn the_kind_and_the_ceiling_decide_who_is_blocked() {
    for (kind, blocked) in [
        (local(None), false),
        (local(Some(4)), false),
        (local(Some(5)), true),
        (ResourceKind::Global, true),
    ] {
        let set = of_kind(kind, [task("urgent", 5), task("user", 1).uses("x", 1)]);
        let expected = us(if blocked { 110 } else { 10 });
        assert_eq!(bound(&set, Protocol::LeftRs, 0), Some(expected), "{kind:?}");
    }
}

#[test]
fn a_read_waits_only_for_a_lock() {
    let reader = || task("reader", 5).reads_for("x", 2, us(3));
    let remote = system(us(100), [reader(), task("writer", 1).core(1).uses("x", 1)]);
    assert_eq!(bound(&remote, Protocol::LeftRs, 0), Some(us(16)));
    assert_eq!(bound(&remote, Protocol::LeftRs, 1), Some(us(110)));
    // Two requests of the longest length, one of which meets the writer's.
    assert_eq!(bound(&remote, Protocol::Checkpointing, 0), Some(us(310)));

    let locked = of_kind(local(None), [reader(), task("writer", 1).uses("x", 1)]);
    assert_eq!(bound(&locked, Protocol::LeftRs, 0), Some(us(116)));
}

#[test]
fn one_in_place_budget_makes_every_round_the_longest() {
    let set = |retry| {
        let short = task("short", 1).uses_for("x", 1, us(1));
        let long = task("long", 1).core(1).uses("x", 1).faults(1).retry(retry);
        system(us(100), [short, long])
    };
    assert_eq!(
        bound(&set(Retry::Requeue), Protocol::LeftRs, 0),
        Some(us(111))
    );
    assert_eq!(
        bound(&set(Retry::InPlace), Protocol::LeftRs, 0),
        Some(us(310))
    );
}

#[test]
fn yielding_trades_blocking_for_a_wasted_wait() {
    let set = |retry| {
        let remote = |name, core| task(name, 1).core(core).uses("x", 2);
        let user = task("user", 1).uses("x", 1).retry(retry);
        system(
            us(100),
            [task("urgent", 5), user, remote("a", 1), remote("b", 2)],
        )
    };
    let bounds = |retry| [0, 1].map(|task| bound(&set(retry), Protocol::LeftRs, task).unwrap());
    assert_eq!(bounds(Retry::Requeue), [us(310), us(320)]);
    assert_eq!(bounds(Retry::Yield), [us(110), us(520)]);
    let report = set(Retry::Yield)
        .build()
        .unwrap()
        .analyze(Protocol::LeftRs)
        .unwrap();
    let last = report.tasks[1].parts.last().unwrap();
    assert_eq!(
        (last.cause, last.time, last.resource),
        (Cause::WastedWaits, us(200), Some(0))
    );
}

#[test]
fn billions_of_wasted_waits_are_counted_and_not_listed() {
    let fast = Task::builder("fast", us(1)).wcet(ns(100));
    let slow = Task::builder("slow", HOUR)
        .wcet(HOUR / 4)
        .uses("x", 1)
        .retry(Retry::Yield);
    let remote = Task::builder("remote", us(1)).core(1).uses("x", 1);
    let bound = bound(&system(ns(400), [fast, slow, remote]), Protocol::LeftRs, 1).unwrap();
    assert!(HOUR / 2 < bound && bound < HOUR / 2 + us(10), "{bound:?}");
}

#[test]
fn jitter_that_reaches_the_deadline_is_a_miss_at_any_speed() {
    for jitter in [us(1_000), HOUR] {
        let set = system(us(1), [task("late", 1).wcet(ns(1)).jitter(jitter)])
            .build()
            .unwrap();
        assert_eq!(set.is_schedulable(Protocol::LeftRs), Ok(false));
        assert_eq!(set.headroom(Protocol::LeftRs), Ok(None));
    }
}

#[test]
fn only_left_rs_gives_bounds_beside_a_miss() {
    let hog = task("hog", 1).core(1).wcet(us(2_000)).uses("x", 1);
    let set = system(us(10), [task("victim", 1).uses("x", 9), hog])
        .build()
        .unwrap();
    let bound = |protocol| set.analyze(protocol).unwrap().tasks[0].bound;
    // Each of the nine requests can meet one of a backlog of late jobs.
    assert_eq!(bound(Protocol::LeftRs), Some(us(190)));
    assert_eq!(bound(Protocol::Checkpointing), None);
}

#[test]
fn headroom_is_within_one_percent_from_below() {
    for (wcet, exact) in [
        (1, 1_000.0 / 6.0),
        (295, 1_000.0 / 300.0),
        (995, 1.0),
        (1_195, 1.0 / 1.2),
        (99_995, 0.01),
    ] {
        let only = task("only", 1).wcet(us(wcet)).uses("x", 1).reads("x", 4);
        let set = system(us(1), [only]).build().unwrap();
        let headroom = set.headroom(Protocol::LeftRs).unwrap().unwrap();
        assert!(
            0.99 * exact <= headroom && headroom <= exact,
            "{headroom} for {exact}"
        );
    }
}

#[test]
fn load_counts_own_work_and_faults() {
    let busy = task("busy", 1).core(7).uses("x", 2).reads("x", 1).faults(2);
    let set = system(us(100), [busy, task("other", 1).uses("x", 1)]);
    assert_eq!(set.build().unwrap().loads(), [(0, 0.11), (7, 0.51)]);
}

#[test]
fn every_error_is_listed() {
    let tasks = [
        task("a", 9).core(0).uses_for("x", 1, us(0)).reads("y", 1),
        task("b", 1).jitter(std::time::Duration::MAX),
    ];
    let kinds =
        |set: TaskSetBuilder| -> Vec<_> { set.errors().iter().map(|it| it.kind()).collect() };
    assert_eq!(
        kinds(of_kind(local(Some(5)), tasks)),
        [
            ErrorKind::Length,
            ErrorKind::Reads,
            ErrorKind::Jitter,
            ErrorKind::Ceiling
        ]
    );

    let unplaced = of_kind(
        local(None),
        [
            task("a", 1).core(2).uses("x", 1),
            task("b", 1).reads("x", 1),
        ],
    );
    assert_eq!(unplaced.build().unwrap_err().kind(), ErrorKind::Kind);
    assert_eq!(kinds(unplaced), []);
}
