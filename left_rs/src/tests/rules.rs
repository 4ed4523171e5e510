//! One test for each of the ten rules, and for how the rounds read them.

use super::lockstep::Act::{Decline, Fault, Pass, Poll};
use super::lockstep::State::{AtGate, Committed, Executing, Frozen, Waiting};
use super::lockstep::{LIMIT, Lockstep, Update, evicting, requeueing, task};
use super::support;
use crate::GlobalResource;
use crate::step::Step;

#[test]
fn rule_1_members_execute_at_once_on_private_copies() {
    let mut threads = Lockstep::new();
    let [a, b, c] = threads.add_in_place([1, 1, 1]);
    threads.request_together(&[a, b, c]);
    assert_eq!(threads.executing(), [a, b, c]);
    threads.end(b, Pass);
    threads.end(c, Fault);
    assert_eq!(threads.log(), [], "neither copy is the shared state");
}

#[test]
fn rule_2_requests_are_served_in_the_order_they_came() {
    let mut threads = Lockstep::new();
    threads.add_in_place([0; 6]);
    let arrivals = [3, 0, 5, 1, 4, 2];
    arrivals.iter().for_each(|&who| threads.request(who));
    arrivals.iter().for_each(|&who| threads.end(who, Pass));
    assert_eq!(threads.log(), arrivals);
}

#[test]
fn rule_3_the_earliest_that_passes_wins_and_only_it() {
    let mut threads = Lockstep::new();
    let [a, b, c] = threads.add_in_place([1, 1, 1]);
    threads.request_together(&[a, b, c]);
    threads.end(c, Pass);
    threads.end(b, Pass);
    threads.end(a, Fault);
    assert_eq!(threads.log(), [b]);
    assert_eq!(threads.state(b), Committed(0));
    assert_eq!(threads.counters(b).overtakes, 1);
}

#[test]
fn rule_4_the_winner_leaves_and_the_others_start_from_the_new_state() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 1]);
    threads.request_together(&[a, b]);
    threads.end(b, Pass);
    threads.end(a, Pass);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Committed(0), Executing(vec![a])]
    );
    threads.end(b, Pass);
    assert_eq!(
        threads.state(b),
        Committed(1),
        "only the committed run's value comes back"
    );
    let counters = threads.counters(b);
    assert_eq!(
        (counters.data_reexecutions, counters.fault_reexecutions),
        (1, 0)
    );
    assert_eq!(
        (
            counters.commits,
            counters.overtakes,
            threads.counters(a).overtakes
        ),
        (1, 0, 0)
    );
}

#[test]
fn rule_4_a_body_that_polls_returns_early_and_skips_its_test() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 1]);
    threads.request_together(&[a, b]);
    threads.end(a, Poll);
    threads.end(b, Poll);
    assert_eq!(
        (threads.state(b), threads.tests_run(b)),
        (Executing(vec![a]), 0)
    );
    threads.end(b, Poll);
    assert_eq!((threads.log(), threads.faults_charged(b)), (vec![a, b], 0));
    assert_eq!(threads.counters(b).data_reexecutions, 1);
}

#[test]
fn rule_4_the_winner_publishes_at_once_but_leaves_with_the_round() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 1]);
    threads.request_together(&[a, b]);
    threads.end(a, Pass);
    assert_eq!((threads.log(), threads.state(a)), (vec![a], Waiting));
    threads.end(b, Pass);
    assert_eq!(threads.state(a), Committed(0));
}

#[test]
fn rule_5_a_request_that_faults_runs_again_by_itself() {
    let mut threads = Lockstep::new();
    let [a] = threads.add_in_place([2]);
    threads.request(a);
    for _ in 0..2 {
        threads.end(a, Fault);
        assert_eq!(
            threads.state(a),
            Executing(vec![]),
            "the faulty copy is gone"
        );
    }
    threads.end(a, Pass);
    assert_eq!((threads.log(), threads.faults_charged(a)), (vec![a], 2));
    let counters = threads.counters(a);
    assert_eq!((counters.fault_reexecutions, counters.worst_rounds), (2, 3));
    assert_eq!(
        (counters.data_reexecutions, threads.requests(a)),
        (0, vec![(0, 2, 3)])
    );
}

#[test]
fn rule_6_a_late_request_waits_for_the_running_execution() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([2, 0]);
    threads.request(a);
    threads.request(b);
    assert_eq!(threads.executing(), [a]);
    threads.end(a, Fault);
    assert_eq!(threads.executing(), [a, b]);
    assert_eq!(
        [a, b].map(|who| threads.counters(who).synchronisation_waits),
        [0, 1]
    );
}

#[test]
fn rule_7_nobody_commits_until_all_ahead_have_faulted() {
    let mut threads = Lockstep::new();
    let [a, b, c] = threads.add_in_place([1, 1, 0]);
    threads.request_together(&[a, b, c]);
    threads.end(c, Pass);
    threads.end(a, Fault);
    assert_eq!((threads.log(), threads.state(c)), (vec![], Waiting));
    threads.end(b, Fault);
    assert_eq!(threads.state(c), Committed(0));
}

#[test]
fn rule_7_a_verdict_on_a_stale_copy_does_not_count() {
    for verdict in [Fault, Decline] {
        let mut threads = Lockstep::new();
        let [a, b] = threads.add_in_place([1, 0]);
        threads.request_together(&[a, b]);
        threads.end(b, verdict);
        threads.end(a, Pass);
        threads.end(b, Pass);
        assert_eq!((threads.log(), threads.faults_charged(b)), (vec![a, b], 0));
    }
}

#[test]
fn rule_8_a_request_that_faulted_waits_for_the_others() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([2, 2]);
    threads.request_together(&[a, b]);
    threads.end(a, Fault);
    assert_eq!(threads.executing(), [b]);
    threads.end(b, Fault);
    assert_eq!(threads.executing(), [a, b]);
}

#[test]
fn rule_9_no_local_job_starts_from_joining_to_leaving() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let on_core = |priority| support::on(cores.cpus[0], priority);
    let mut threads = Lockstep::new();
    let [remote] = threads.add_in_place([0]);
    let (low, high) = (
        threads.add(on_core(10).fault_budget(1)),
        threads.add(on_core(20)),
    );
    threads.request(remote);
    threads.request(low);
    threads.release(high);
    assert_eq!(threads.state(high), AtGate);
    threads.end(remote, Pass);
    threads.end(low, Fault);
    threads.end(low, Pass);
    threads.pass_gate(high);
}

#[test]
fn rule_9_a_task_that_requeues_opens_the_gate_between_tries() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut threads = Lockstep::new();
    let low = threads.add(
        requeueing(1)
            .best_effort(false)
            .cpu(cores.cpus[0])
            .priority(10),
    );
    let high = threads.add(task(0).best_effort(false).cpu(cores.cpus[0]).priority(20));
    threads.request(low);
    threads.release(high);
    threads.end(low, Fault);
    threads.pass_gate(high);
    assert!(threads.is_executing(low));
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
        let mut threads = Lockstep::new();
        let (opener, a, b) = (
            threads.add(task(0)),
            threads.add(first),
            threads.add(task(5)),
        );
        threads.request(opener);
        threads.request_with(a, update);
        threads.request(b);
        threads.end(opener, Decline);
        assert_eq!(threads.executing(), [a]);
        threads.end(a, Pass);
        threads.end(b, Pass);
        assert_eq!(
            threads.requests(b),
            [(2, 0, 3)],
            "n + m rounds, with no wait on top"
        );
        assert_eq!(threads.counters(b).synchronisation_waits, 0);
    }
}

#[test]
fn rule_10_a_request_becomes_final_with_its_last_fault() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 0]);
    threads.request(a);
    threads.request(b);
    threads.end(a, Fault);
    assert_eq!(threads.executing(), [a]);
}

#[test]
fn a_joiner_that_keeps_losing_the_race_is_enqueued_by_the_others() {
    let mut threads = Lockstep::new();
    let [slow, busy] = threads.add_in_place([0, 0]);
    threads.freeze(slow, |step| {
        matches!(step, Step::Join | Step::Publish | Step::Announced)
    });
    threads.request(slow);
    let mut lost = 0;
    while threads.state(slow) != Frozen(Step::Announced) {
        threads.request(busy);
        threads.end(busy, Pass);
        threads.resume(slow);
        lost += 1;
        assert!(lost <= 3, "it asks for help after three tries");
    }
    threads.request(busy);
    threads.end(busy, Pass);
    threads.request(busy);
    assert_eq!(
        threads.state(busy),
        Waiting,
        "behind a request that never won the word"
    );
    threads.thaw(slow);
    threads.end(slow, Pass);
    threads.end(busy, Pass);
    assert_eq!(threads.log()[lost..], [busy, slow, busy]);
    assert_eq!(threads.resource.resource.queued().0, []);
}

#[test]
fn a_joiner_announces_itself_again_after_a_late_evictor_has_taken_its_flag_down() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut threads = Lockstep::on(resource);
    let [slow, opener, evictor, busy] = threads.add_in_place([0; 4]);
    // The evictor stops halfway through retracting the first request's announcement.
    threads.request(opener);
    threads.freeze(slow, |step| step == Step::Announced);
    threads.request(slow);
    threads.request(busy);
    threads.request(evictor);
    threads.end(opener, Pass);
    threads.end(busy, Pass);
    threads.freeze(evictor, |step| step == Step::Retracting);
    threads.advance_clock(LIMIT);
    assert_eq!(threads.state(evictor), Frozen(Step::Retracting));
    threads.thaw(slow);
    threads.end(slow, Pass);
    // It goes on when the second request has been announced, and that one then loses a race.
    threads.freeze(slow, |step| step == Step::Publish);
    threads.request(slow);
    threads.thaw(evictor);
    threads.end(evictor, Pass);
    threads.resume(slow);
    assert_eq!(threads.state(slow), Frozen(Step::Publish));
    threads.request(opener);
    threads.request(busy);
    assert!(threads.resource.resource.queued().0.contains(&0));
}

#[test]
fn a_joiner_that_is_enqueued_by_others_stays_final_or_not() {
    for budget in [0, 1] {
        let mut resource = GlobalResource::builder(Vec::new());
        resource.settings.join_attempts = 0;
        resource.settings.origin = u64::MAX - 2;
        let mut threads = Lockstep::on(resource);
        let [opener, helper, slow, behind] = threads.add_in_place([0, 0, budget, 0]);
        // Each announcement has another serial number, and they wrap.
        for _ in 0..6 {
            threads.request(opener);
            threads.freeze(slow, |step| step == Step::Announced);
            threads.request(slow);
            threads.request(helper);
            threads.request(behind);
            threads.thaw(slow);
            threads.end(opener, Pass);
            threads.end(helper, Pass);
            assert_eq!(threads.is_executing(behind), budget > 0);
            while let Some(&who) = threads.executing().first() {
                threads.end(who, Pass);
            }
        }
    }
}
