//! The ways in which an access ends without a commit, and requeueing.

use super::stage::Act::{Decline, Fault, Panic, Pass};
use super::stage::State::{Committed, Declined, Executing, Failed, Frozen, Panicked, Waiting};
use super::stage::{Stage, evicting, requeueing, until};
use crate::AccessError::{BudgetExhausted, TimedOut};
use crate::global::protocol::Step;

#[test]
fn a_fault_beyond_the_budget_leaves_the_state_untouched() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 0]);
    stage.request(a);
    stage.request(b);
    stage.end(a, Fault);
    stage.end(a, Fault);
    assert_eq!(
        [stage.state(a), stage.state(b)],
        [Failed(BudgetExhausted), Executing(vec![])]
    );
    assert_eq!(stage.faults_charged(a), 1);
}

#[test]
fn a_decline_is_free_is_not_retried_and_waits_for_the_close() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([3, 0]);
    stage.request_together(&[a, b]);
    stage.end(a, Decline);
    assert_eq!(stage.state(a), Waiting);
    stage.end(b, Pass);
    assert_eq!([stage.state(a), stage.state(b)], [Declined, Committed(0)]);
    assert_eq!((stage.faults_charged(a), stage.tests_run(a)), (0, 0));
}

#[test]
fn a_task_that_requeues_goes_to_the_tail_until_its_budget_is_gone() {
    let mut stage = Stage::new();
    let a = stage.add(requeueing(1));
    let [b, c] = stage.cast([0, 0]);
    [a, b, c].into_iter().for_each(|who| stage.request(who));
    stage.end(a, Fault);
    stage.end(b, Pass);
    stage.end(c, Pass);
    stage.end(a, Fault);
    assert_eq!(
        (stage.state(a), stage.log()),
        (Failed(BudgetExhausted), vec![b, c])
    );
    assert_eq!(stage.requests(a), [(0, 0, 1), (2, 0, 3)]);
}

#[test]
fn a_waiter_leaves_at_its_deadline_and_not_before() {
    let mut stage = Stage::new();
    let [a, b, c] = stage.cast([0, 0, 0]);
    stage.request(a);
    stage.request_with(b, until(500));
    stage.request(c);
    stage.advance_clock(499);
    assert_eq!(stage.state(b), Waiting);
    stage.advance_clock(1);
    assert_eq!(stage.state(b), Failed(TimedOut));
    stage.request(b);
    [a, c, b].into_iter().for_each(|who| stage.end(who, Pass));
    assert_eq!(
        stage.log(),
        [a, c, b],
        "the deadline was for one update only"
    );
}

#[test]
fn a_member_that_has_passed_can_still_time_out() {
    let mut stage = Stage::new();
    let [opener, a, b] = stage.cast([0, 1, 0]);
    stage.request(opener);
    stage.request(a);
    stage.request_with(b, until(500));
    stage.end(opener, Decline);
    stage.end(b, Pass);
    stage.advance_clock(500);
    stage.end(a, Fault);
    assert_eq!(
        [stage.state(a), stage.state(b)],
        [Executing(vec![]), Failed(TimedOut)]
    );
}

#[test]
fn a_deadline_stops_retries_under_both_policies() {
    for task in [super::stage::task(5), requeueing(5)] {
        let mut stage = Stage::new();
        let a = stage.add(task);
        stage.request_with(a, until(500));
        stage.end(a, Fault);
        stage.advance_clock(500);
        stage.end(a, Fault);
        assert_eq!(
            (stage.state(a), stage.resource.shared.queued().0),
            (Failed(TimedOut), vec![])
        );
    }
}

#[test]
fn without_an_overrun_limit_a_winner_stops_waiting_at_its_deadline_and_reports_success() {
    let mut stage = Stage::new();
    let [opener, a, b] = stage.cast([0, 1, 0]);
    stage.request(opener);
    stage.request_with(a, until(500));
    stage.request(b);
    stage.end(opener, Pass);
    stage.end(a, Pass);
    stage.advance_clock(500);
    assert_eq!(stage.state(a), Committed(1));
    stage.freeze(a, |step| step == Step::SpareReturned);
    stage.request(a);
    assert_eq!(
        stage.state(a),
        Frozen(Step::SpareReturned),
        "the stale member still reads its spare"
    );
    stage.thaw(a);
    [b, b, a].into_iter().for_each(|who| stage.end(who, Pass));
    assert_eq!(stage.log(), [opener, a, b, a]);
}

#[test]
fn a_panic_frees_the_others_and_poisons_nothing() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([1, 0]);
    stage.request_together(&[a, b]);
    stage.end(b, Pass);
    stage.end(a, Panic);
    assert_eq!([stage.state(a), stage.state(b)], [Panicked, Committed(0)]);
    stage.request(a);
    stage.end(a, Pass);
    assert_eq!(stage.log(), [b, a]);
}

#[test]
fn with_an_overrun_limit_a_winner_past_its_deadline_still_waits_for_the_close() {
    let mut stage = Stage::on(evicting());
    let [opener, a, stale] = stage.cast([0, 1, 0]);
    stage.request(opener);
    stage.request_with(a, until(10));
    stage.request(stale);
    stage.end(opener, Pass);
    stage.advance_clock(10);
    stage.end(a, Pass);
    assert!(stage.is_executing(stale));
    assert_eq!(stage.state(a), Waiting);
}

#[test]
fn a_panic_in_a_request_that_began_alone_frees_those_who_came_since() {
    let mut stage = Stage::new();
    let [a, b] = stage.cast([0, 0]);
    stage.request(a);
    stage.request(b);
    stage.end(a, Panic);
    assert_eq!(
        [stage.state(a), stage.state(b)],
        [Panicked, Executing(vec![])]
    );
}
