//! The ways in which an access ends without a commit, and requeueing.

use super::lockstep::Act::{Decline, Fault, Panic, Pass};
use super::lockstep::State::{Committed, Declined, Executing, Failed, Frozen, Panicked, Waiting};
use super::lockstep::{Lockstep, evicting, requeueing, until};
use crate::AccessError::{BudgetExhausted, TimedOut};
use crate::step::Step;

#[test]
fn a_fault_beyond_the_budget_leaves_the_state_untouched() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 0]);
    threads.request(a);
    threads.request(b);
    threads.end(a, Fault);
    threads.end(a, Fault);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Failed(BudgetExhausted), Executing(vec![])]
    );
    assert_eq!(threads.faults_charged(a), 1);
}

#[test]
fn a_decline_is_free_is_not_retried_and_waits_for_the_close() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([3, 0]);
    threads.request_together(&[a, b]);
    threads.end(a, Decline);
    assert_eq!(threads.state(a), Waiting);
    threads.end(b, Pass);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Declined, Committed(0)]
    );
    assert_eq!((threads.faults_charged(a), threads.tests_run(a)), (0, 0));
}

#[test]
fn a_task_that_requeues_goes_to_the_tail_until_its_budget_is_gone() {
    let mut threads = Lockstep::new();
    let a = threads.add(requeueing(1));
    let [b, c] = threads.add_in_place([0, 0]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    threads.end(a, Fault);
    threads.end(b, Pass);
    threads.end(c, Pass);
    threads.end(a, Fault);
    assert_eq!(
        (threads.state(a), threads.log()),
        (Failed(BudgetExhausted), vec![b, c])
    );
    assert_eq!(threads.requests(a), [(0, 0, 1), (2, 0, 3)]);
}

#[test]
fn a_waiter_leaves_at_its_deadline_and_not_before() {
    let mut threads = Lockstep::new();
    let [a, b, c] = threads.add_in_place([0, 0, 0]);
    threads.request(a);
    threads.request_with(b, until(500));
    threads.request(c);
    threads.advance_clock(499);
    assert_eq!(threads.state(b), Waiting);
    threads.advance_clock(1);
    assert_eq!(threads.state(b), Failed(TimedOut));
    threads.request(b);
    [a, c, b].into_iter().for_each(|who| threads.end(who, Pass));
    assert_eq!(
        threads.log(),
        [a, c, b],
        "the deadline was for one update only"
    );
}

#[test]
fn a_member_that_has_passed_can_still_time_out() {
    let mut threads = Lockstep::new();
    let [opener, a, b] = threads.add_in_place([0, 1, 0]);
    threads.request(opener);
    threads.request(a);
    threads.request_with(b, until(500));
    threads.end(opener, Decline);
    threads.end(b, Pass);
    threads.advance_clock(500);
    threads.end(a, Fault);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Executing(vec![]), Failed(TimedOut)]
    );
}

#[test]
fn a_deadline_stops_retries_under_both_policies() {
    for task in [super::lockstep::task(5), requeueing(5)] {
        let mut threads = Lockstep::new();
        let a = threads.add(task);
        threads.request_with(a, until(500));
        threads.end(a, Fault);
        threads.advance_clock(500);
        threads.end(a, Fault);
        assert_eq!(
            (threads.state(a), threads.resource.resource.queued().0),
            (Failed(TimedOut), vec![])
        );
    }
}

#[test]
fn without_an_overrun_limit_a_winner_stops_waiting_at_its_deadline_and_reports_success() {
    let mut threads = Lockstep::new();
    let [opener, a, b] = threads.add_in_place([0, 1, 0]);
    threads.request(opener);
    threads.request_with(a, until(500));
    threads.request(b);
    threads.end(opener, Pass);
    threads.end(a, Pass);
    threads.advance_clock(500);
    assert_eq!(threads.state(a), Committed(1));
    threads.freeze(a, |step| step == Step::SpareReturned);
    threads.request(a);
    assert_eq!(
        threads.state(a),
        Frozen(Step::SpareReturned),
        "the stale member still reads its spare"
    );
    threads.thaw(a);
    [b, b, a].into_iter().for_each(|who| threads.end(who, Pass));
    assert_eq!(threads.log(), [opener, a, b, a]);
}

#[test]
fn a_panic_frees_the_others_and_poisons_nothing() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 0]);
    threads.request_together(&[a, b]);
    threads.end(b, Pass);
    threads.end(a, Panic);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Panicked, Committed(0)]
    );
    threads.request(a);
    threads.end(a, Pass);
    assert_eq!(threads.log(), [b, a]);
}

#[test]
fn a_deadline_ends_the_wait_for_the_close_whatever_the_verdict_and_with_an_overrun_limit_too() {
    for (act, expected) in [(Pass, Committed(1)), (Decline, Declined)] {
        let mut threads = Lockstep::on(evicting());
        let [opener, a, slow] = threads.add_in_place([0, 1, 0]);
        threads.request(opener);
        threads.request_with(a, until(10));
        threads.request(slow);
        threads.end(opener, Pass);
        threads.end(a, act);
        assert_eq!(threads.state(a), Waiting);
        threads.advance_clock(10);
        assert!(threads.is_executing(slow));
        assert_eq!(threads.state(a), expected);
    }
}

#[test]
fn a_panic_in_a_request_that_began_alone_frees_those_who_came_since() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([0, 0]);
    threads.request(a);
    threads.request(b);
    threads.end(a, Panic);
    assert_eq!(
        [threads.state(a), threads.state(b)],
        [Panicked, Executing(vec![])]
    );
}
