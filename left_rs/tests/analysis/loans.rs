//! Which executions pay `Overheads::loan`.

use std::time::Duration;

use left_rs::analysis::{
    ErrorKind, Overheads, Protocol, ResourceKind, Retry, Task, TaskBuilder, TaskSet, TaskSetBuilder,
};

use super::{bound, ns, system, us};

const LOAN: Duration = Duration::from_micros(30);

fn task(name: &str) -> TaskBuilder {
    Task::builder(name, us(1_000))
}

fn on_two_cores(length: Duration) -> TaskSetBuilder {
    let user = |name, core| task(name).core(core).uses("x", 1);
    system(length, [user("a", 0), user("b", 1)])
}

fn with(set: &TaskSetBuilder, access: Duration, loan: Duration) -> TaskSetBuilder {
    let mut overheads = Overheads::default();
    (overheads.access, overheads.loan) = (access, loan);
    set.clone().overheads(overheads)
}

/// What loans add to the first task's bound.
fn charge(set: &TaskSetBuilder, access: Duration, protocol: Protocol) -> Duration {
    let bound = |loan| bound(&with(set, access, loan), protocol, 0).unwrap();
    bound(LOAN) - bound(us(0))
}

#[test]
fn a_loan_is_charged_from_the_threshold_on_which_access_counts_towards() {
    for protocol in [Protocol::LeftRs, Protocol::LeftRsPublished] {
        let charge = |length, access| charge(&on_two_cores(ns(length)), ns(access), protocol);
        assert_eq!([charge(99_999, 0), charge(99_998, 1)], [us(0); 2]);
        // Its own execution, and the one that it waits for.
        assert_eq!([charge(100_000, 0), charge(99_999, 1)], [2 * LOAN; 2]);
    }
}

#[test]
fn one_long_user_makes_every_execution_of_that_resource_pay_but_no_read() {
    let short = task("short").faults(1).retry(Retry::Requeue);
    let short = short.uses("x", 1).uses("y", 1).reads("x", 1);
    let long = task("long").core(1).uses_for("x", 1, us(100)).uses("y", 1);
    let set = system(us(1), [short, long]).resource("y", us(1));
    // Two trips through the queue of `x`, each behind one remote execution.
    assert_eq!(charge(&set, us(0), Protocol::LeftRs), 4 * LOAN);
}

#[test]
fn no_loan_is_charged_without_a_waiter_on_another_core() {
    let local = ResourceKind::Local { ceiling: None };
    for (kind, other) in [
        (local, task("b").uses("x", 1)),
        (ResourceKind::Global, task("b").uses("x", 1)),
        (ResourceKind::Global, task("b").core(1).reads("x", 1)),
    ] {
        let set = TaskSet::builder().resource_of_kind("x", us(200), kind);
        let set = set.task(task("a").uses("x", 1)).task(other);
        assert_eq!(charge(&set, us(0), Protocol::LeftRs), us(0), "{set:?}");
    }
}

#[test]
fn the_baselines_pay_for_no_loan() {
    for protocol in [
        Protocol::MsrpFt,
        Protocol::MsrpFtOverheadFree,
        Protocol::Checkpointing,
    ] {
        assert_eq!(charge(&on_two_cores(us(200)), us(0), protocol), us(0));
    }
}

#[test]
fn headroom_follows_the_lengths_across_the_threshold() {
    // Two executions fit up to the threshold, and with their loans not at all.
    for (length, factor) in [(50, 2.0), (200, 0.5)] {
        let set = with(&on_two_cores(us(length)), us(0), us(450));
        let headroom = set.build().unwrap().headroom(Protocol::LeftRs).unwrap();
        let share = headroom.unwrap() / factor;
        assert!((0.99..1.0).contains(&share), "{length}: {headroom:?}");
    }
}

#[test]
fn a_plan_avoids_loans_by_keeping_the_users_together() {
    let user = |name| task(name).wcet(us(200)).uses("x", 1);
    let set = system(us(100), [user("a"), user("b")]);
    let cores = |loan| {
        let plan = with(&set, us(0), loan).plan(Protocol::LeftRs, &[0, 1]);
        plan.unwrap().set.cores().len()
    };
    assert_eq!([us(0), us(400)].map(cores), [2, 1]);
}

#[test]
fn the_longest_loan_is_a_miss_and_a_longer_one_is_refused() {
    let set = |loan| with(&on_two_cores(ns(u64::MAX)), ns(u64::MAX), loan);
    assert_eq!(bound(&set(ns(u64::MAX)), Protocol::LeftRs, 0), None);
    let error = set(ns(u64::MAX) + ns(1)).build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Overheads);
}
