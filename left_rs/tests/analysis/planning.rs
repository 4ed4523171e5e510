//! What a plan chooses, and what it leaves alone.

use left_rs::analysis::{
    ErrorKind, Plan, Protocol, ResourceKind, Retry, Task, TaskBuilder, TaskSet,
};

use super::{blocked, system, us};

const LOCAL: ResourceKind = ResourceKind::Local { ceiling: None };

fn task(name: &str, wcet: u64) -> TaskBuilder {
    Task::builder(name, us(1_000)).wcet(us(wcet))
}

fn cores(plan: &Plan) -> Vec<usize> {
    plan.set.tasks().iter().map(|task| task.core).collect()
}

#[test]
fn it_packs_what_worst_fit_cannot_and_does_so_every_time() {
    let tasks = [500, 500, 330, 330, 330].into_iter().enumerate();
    let set = system(
        us(1),
        tasks.map(|(index, wcet)| task(&index.to_string(), wcet)),
    );
    for protocol in [Protocol::LeftRs, Protocol::MsrpFt] {
        let plan = set.plan(protocol, &[9, 4]).unwrap();
        assert!(plan.schedulable);
        assert_eq!(plan.set.cores(), [4, 9]);
        assert_eq!(set.plan(protocol, &[4, 9]).unwrap(), plan);
    }
}

#[test]
fn it_prefers_headroom() {
    let set = system(us(1), [task("a", 200), task("b", 100), task("c", 100)]);
    let headroom = set
        .plan(Protocol::LeftRs, &[0, 1])
        .unwrap()
        .headroom
        .unwrap();
    assert!(headroom > 4.95, "{headroom}");
}

#[test]
fn it_keeps_what_is_fixed_even_if_nothing_then_works() {
    let urgent = Task::builder("urgent", us(500))
        .wcet(us(50))
        .core(7)
        .priority(20);
    let slow = Task::builder("slow", us(10_000))
        .faults(5)
        .uses("x", 1)
        .core(7)
        .priority(10);
    let remote = task("remote", 10).uses("x", 1).core(1).priority(10);
    let plan = |slow| {
        system(us(100), [urgent.clone(), slow, remote.clone()])
            .plan(Protocol::LeftRs, &[0, 1])
            .unwrap()
    };

    assert!(plan(slow.clone()).schedulable);
    let closest = plan(slow.retry(Retry::InPlace));
    assert!(!closest.schedulable && closest.headroom.is_some_and(|it| 0.5 < it && it < 1.0));
    assert_eq!(cores(&closest), [7, 7, 1]);
    let slow = &closest.set.tasks()[1];
    assert_eq!((slow.priority, slow.retry), (10, Retry::InPlace));
}

#[test]
fn a_baseline_gets_cores_but_no_policies() {
    let plan = blocked()
        .without_cores()
        .plan(Protocol::Checkpointing, &[0, 1])
        .unwrap();
    assert!(plan.schedulable);
    assert!(
        plan.set
            .tasks()
            .iter()
            .all(|task| task.retry == Retry::InPlace)
    );
}

#[test]
fn jitter_comes_off_the_deadline_when_it_orders_priorities() {
    let late = task("late", 100).jitter(us(850));
    let set = system(us(1), [task("punctual", 100).deadline(us(500)), late]);
    assert_eq!(
        set.build().unwrap().is_schedulable(Protocol::LeftRs),
        Ok(false)
    );
    let plan = set.plan(Protocol::LeftRs, &[0]).unwrap();
    let priorities: Vec<_> = plan.set.tasks().iter().map(|task| task.priority).collect();
    assert!(plan.schedulable);
    assert_eq!(priorities, [1, 2]);
}

#[test]
fn the_users_of_local_resources_stay_together() {
    let set = |last: TaskBuilder| {
        TaskSet::builder()
            .resource_of_kind("x", us(1), LOCAL)
            .resource_of_kind("y", us(1), LOCAL)
            .task(task("a", 100).uses("x", 1).core(5))
            .task(task("b", 100).uses("x", 1).uses("y", 1))
            .task(last.reads("y", 1))
    };
    let plan = set(task("c", 100))
        .plan(Protocol::LeftRs, &[0, 1, 2])
        .unwrap();
    assert_eq!(cores(&plan), [5, 5, 5]);
    let torn = set(task("c", 100).core(1)).plan(Protocol::LeftRs, &[0]);
    assert_eq!(torn.unwrap_err().kind(), ErrorKind::Kind);
}

#[test]
fn only_the_resources_that_must_be_local_are_declared_so() {
    let plan = TaskSet::builder()
        .resource("short", us(1))
        .resource("long", us(200))
        .task(Task::builder("urgent", us(100)).wcet(us(10)))
        .task(task("user", 10).uses("short", 1).uses("long", 1))
        .plan(Protocol::LeftRs, &[0])
        .unwrap();
    let kinds: Vec<_> = plan.set.resources().iter().map(|it| it.kind).collect();
    assert!(plan.schedulable);
    assert_eq!(kinds, [None, Some(LOCAL)]);
}

#[test]
fn it_needs_a_core_to_choose() {
    let error = system(us(1), [task("a", 1)])
        .plan(Protocol::LeftRs, &[])
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Count);
}
