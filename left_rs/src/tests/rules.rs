//! One test for each of the ten rules, and for how the rounds read them.

use super::stage::Act::{Decline, Fault, Pass, Poll};
use super::stage::State::{AtGate, Committed, Executing, Frozen, Waiting};
use super::stage::{Stage, Update, requeueing, task};
use super::support;
use crate::global::protocol::Step;
use crate::{GlobalResource, Task};

#[test]
fn rule_1_members_execute_at_once_on_private_copies() {
    let mut stage = Stage::new();
    let [a, b, c] = stage.cast([1, 1, 1]);
    stage.request_together(&[a, b, c]);
    assert_eq!(stage.executing(), [a, b, c]);
    stage.end(b, Pass);
    stage.end(c, Fault);
    assert_eq!(stage.log(), [], "neither copy is the shared state");
}

#[test]
fn rule_2_requests_are_served_in_the_order_they_came() {
    let mut stage = Stage::new();
    stage.cast([0; 6]);
    let arrivals = [3, 0, 5, 1, 4, 2];
    arrivals.iter().for_each(|&who| stage.request(who));
    arrivals.iter().for_each(|&who| stage.end(who, Pass));
    assert_eq!(stage.log(), arrivals);
}

#[test]
fn rule_3_the_earliest_that_passes_wins_and_only_it() {
    let mut stage = Stage::new();
    let [a, b, c] = stage.cast([1, 1, 1]);
    stage.request_together(&[a, b, c]);
    stage.end(c, Pass);
    stage.end(b, Pass);
    stage.end(a, Fault);
    assert_eq!(stage.log(), [b]);
    assert_eq!(stage.state(b), Committed(0));
    assert_eq!(stage.counters(b).overtakes, 1);
}

#[test]
fn rule_4_the_winner_leaves_and_the_others_start_from_the_new_state() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 1]);
    stage.request_together(&[a, b]);
    stage.end(b, Pass);
    stage.end(a, Pass);
    assert_eq!(
        [stage.state(a), stage.state(b)],
        [Committed(0), Executing(vec![a])]
    );
    stage.end(b, Pass);
    assert_eq!(
        stage.state(b),
        Committed(1),
        "only the committed run's value comes back"
    );
    let counters = stage.counters(b);
    assert_eq!(
        (counters.data_reexecutions, counters.fault_reexecutions),
        (1, 0)
    );
    assert_eq!(
        (
            counters.commits,
            counters.overtakes,
            stage.counters(a).overtakes
        ),
        (1, 0, 0)
    );
}

#[test]
fn rule_4_a_body_that_polls_returns_early_and_skips_its_test() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 1]);
    stage.request_together(&[a, b]);
    stage.end(a, Poll);
    stage.end(b, Poll);
    assert_eq!(
        (stage.state(b), stage.tests_run(b)),
        (Executing(vec![a]), 0)
    );
    stage.end(b, Poll);
    assert_eq!((stage.log(), stage.faults_charged(b)), (vec![a, b], 0));
    assert_eq!(stage.counters(b).data_reexecutions, 1);
}

#[test]
fn rule_4_the_winner_publishes_at_once_but_leaves_with_the_round() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 1]);
    stage.request_together(&[a, b]);
    stage.end(a, Pass);
    assert_eq!((stage.log(), stage.state(a)), (vec![a], Waiting));
    stage.end(b, Pass);
    assert_eq!(stage.state(a), Committed(0));
}

#[test]
fn rule_5_a_request_that_faults_runs_again_by_itself() {
    let mut stage = Stage::new();
    let [a] = stage.cast([2]);
    stage.request(a);
    for _ in 0..2 {
        stage.end(a, Fault);
        assert_eq!(stage.state(a), Executing(vec![]), "the faulty copy is gone");
    }
    stage.end(a, Pass);
    assert_eq!((stage.log(), stage.faults_charged(a)), (vec![a], 2));
    let counters = stage.counters(a);
    assert_eq!((counters.fault_reexecutions, counters.worst_rounds), (2, 3));
    assert_eq!(
        (counters.data_reexecutions, stage.requests(a)),
        (0, vec![(0, 2, 3)])
    );
}

#[test]
fn rule_6_a_late_request_waits_for_the_running_execution() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([2, 0]);
    stage.request(a);
    stage.request(b);
    assert_eq!(stage.executing(), [a]);
    stage.end(a, Fault);
    assert_eq!(stage.executing(), [a, b]);
    assert_eq!(
        [a, b].map(|who| stage.counters(who).synchronisation_waits),
        [0, 1]
    );
}

#[test]
fn rule_7_nobody_commits_until_all_ahead_have_faulted() {
    let mut stage = Stage::new();
    let [a, b, c] = stage.cast([1, 1, 0]);
    stage.request_together(&[a, b, c]);
    stage.end(c, Pass);
    stage.end(a, Fault);
    assert_eq!((stage.log(), stage.state(c)), (vec![], Waiting));
    stage.end(b, Fault);
    assert_eq!(stage.state(c), Committed(0));
}

#[test]
fn rule_7_a_verdict_on_a_stale_copy_does_not_count() {
    for verdict in [Fault, Decline] {
        let mut stage = Stage::new();
        let [a, b] = stage.cast([1, 0]);
        stage.request_together(&[a, b]);
        stage.end(b, verdict);
        stage.end(a, Pass);
        stage.end(b, Pass);
        assert_eq!((stage.log(), stage.faults_charged(b)), (vec![a, b], 0));
    }
}

#[test]
fn rule_8_a_request_that_faulted_waits_for_the_others() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([2, 2]);
    stage.request_together(&[a, b]);
    stage.end(a, Fault);
    assert_eq!(stage.executing(), [b]);
    stage.end(b, Fault);
    assert_eq!(stage.executing(), [a, b]);
}

#[test]
fn rule_9_no_local_job_starts_from_joining_to_leaving() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let on_core = |priority| Task::builder("local").cpu(cores.cpus[0]).priority(priority);
    let mut stage = Stage::new();
    let [remote] = stage.cast([0]);
    let (low, high) = (
        stage.add(on_core(10).fault_budget(1)),
        stage.add(on_core(20)),
    );
    stage.request(remote);
    stage.request(low);
    stage.release(high);
    assert_eq!(stage.state(high), AtGate);
    stage.end(remote, Pass);
    stage.end(low, Fault);
    stage.end(low, Pass);
    stage.pass_gate(high);
}

#[test]
fn rule_9_a_task_that_requeues_opens_the_gate_between_tries() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut stage = Stage::new();
    let low = stage.add(
        requeueing(1)
            .best_effort(false)
            .cpu(cores.cpus[0])
            .priority(10),
    );
    let high = stage.add(task(0).best_effort(false).cpu(cores.cpus[0]).priority(20));
    stage.request(low);
    stage.release(high);
    stage.end(low, Fault);
    stage.pass_gate(high);
    assert!(stage.is_executing(low));
}

#[test]
fn rule_10_nobody_executes_behind_a_final_request() {
    let untested = Update {
        untested: true,
        ..Update::default()
    };
    for (first, update) in [
        (task(0), Update::default()),
        (task(5), untested),
        (requeueing(5), Update::default()),
    ] {
        let mut stage = Stage::new();
        let (opener, a, b) = (stage.add(task(0)), stage.add(first), stage.add(task(5)));
        stage.request(opener);
        stage.request_with(a, update);
        stage.request(b);
        stage.end(opener, Decline);
        assert_eq!(stage.executing(), [a]);
        stage.end(a, Pass);
        stage.end(b, Pass);
        assert_eq!(
            stage.requests(b),
            [(2, 0, 3)],
            "n + m rounds, with no wait on top"
        );
        assert_eq!(stage.counters(b).synchronisation_waits, 0);
    }
}

#[test]
fn rule_10_a_request_becomes_final_with_its_last_fault() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 0]);
    stage.request(a);
    stage.request(b);
    stage.end(a, Fault);
    assert_eq!(stage.executing(), [a]);
}

#[test]
fn a_joiner_that_keeps_losing_the_race_is_enqueued_by_the_others() {
    let mut stage = Stage::new();
    let [slow, busy] = stage.cast([0, 0]);
    stage.freeze(slow, |step| {
        matches!(step, Step::Join | Step::Publish | Step::Announced)
    });
    stage.request(slow);
    let mut lost = 0;
    while stage.state(slow) != Frozen(Step::Announced) {
        stage.request(busy);
        stage.end(busy, Pass);
        stage.resume(slow);
        lost += 1;
        assert!(lost <= 3, "it asks for help after three tries");
    }
    stage.request(busy);
    stage.end(busy, Pass);
    stage.request(busy);
    assert_eq!(
        stage.state(busy),
        Waiting,
        "behind a request that never won the word"
    );
    stage.thaw(slow);
    stage.end(slow, Pass);
    stage.end(busy, Pass);
    assert_eq!(stage.log()[lost..], [busy, slow, busy]);
    assert_eq!(stage.resource.shared.queued().0, []);
}

#[test]
fn a_joiner_that_is_enqueued_by_others_stays_final_or_not() {
    for budget in [0, 1] {
        let mut resource = GlobalResource::builder(Vec::new());
        resource.settings.join_attempts = 0;
        resource.settings.origin = u64::MAX - 2;
        let mut stage = Stage::on(resource);
        let [opener, helper, slow, behind] = stage.cast([0, 0, budget, 0]);
        // Each announcement has another serial number, and they wrap.
        for _ in 0..6 {
            stage.request(opener);
            stage.freeze(slow, |step| step == Step::Announced);
            stage.request(slow);
            stage.request(helper);
            stage.request(behind);
            stage.thaw(slow);
            stage.end(opener, Pass);
            stage.end(helper, Pass);
            assert_eq!(stage.is_executing(behind), budget > 0);
            while let Some(&who) = stage.executing().first() {
                stage.end(who, Pass);
            }
        }
    }
}
