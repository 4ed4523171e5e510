//! Members that overrun, and those who evict them.

use std::time::Duration;

use super::stage::Act::{Fault, Pass};
use super::stage::State::{Committed, Executing, Failed, Frozen, Waiting};
use super::stage::{LIMIT, Stage, evicting, until};
use crate::AccessError;
use crate::global::protocol::Step;

#[test]
fn a_member_stopped_for_good_delays_the_others_by_the_limit_only() {
    let mut stage = Stage::on(evicting());
    let [stopped, a, b] = stage.cast([0, 0, 0]);
    stage.request(stopped);
    stage.request(a);
    stage.advance_clock(LIMIT - 1);
    stage.request(b);
    assert_eq!(stage.state(a), Waiting);
    stage.advance_clock(1);
    stage.end(a, Pass);
    stage.end(b, Pass);
    for _ in 0..10 {
        stage.request(a);
        stage.end(a, Pass);
    }
    assert_eq!(stage.log().len(), 12, "and the clock has not moved again");
}

#[test]
fn the_limit_runs_from_the_last_progress() {
    let mut stage = Stage::on(evicting());
    let [a, b, c] = stage.cast([2, 0, 0]);
    [a, b, c].into_iter().for_each(|who| stage.request(who));
    for (who, act) in [(a, Fault), (a, Fault), (b, Pass), (a, Pass), (c, Pass)] {
        stage.advance_clock(LIMIT - 1);
        stage.end(who, act);
    }
    assert_eq!(stage.log(), [b, a, c]);
    assert_eq!([a, b, c].map(|who| stage.counters(who).evictions), [0; 3]);
}

#[test]
fn an_evicted_execution_never_commits_and_its_access_joins_again() {
    for act in [Pass, Fault] {
        let mut stage = Stage::on(evicting());
        let [slow, a] = stage.cast([1, 0]);
        stage.request(slow);
        stage.request(a);
        stage.advance_clock(LIMIT);
        stage.end(slow, act);
        assert_eq!((stage.log(), stage.state(slow)), (vec![], Waiting));
        stage.end(a, Pass);
        stage.end(slow, Pass);
        assert_eq!(stage.log(), [a, slow]);
        assert_eq!(
            (stage.counters(slow).evictions, stage.faults_charged(slow)),
            (1, 0)
        );
    }
}

#[test]
fn two_slow_sections_do_not_evict_each_other_for_ever() {
    let mut stage = Stage::on(evicting().rejoin_limit(2));
    let [a, b] = stage.cast([0, 0]);
    stage.request(a);
    stage.request(b);
    for who in [a, b, a, b, a] {
        stage.advance_clock(LIMIT);
        stage.end(who, Pass);
    }
    assert_eq!(stage.state(a), Failed(AccessError::Evicted));
    stage.advance_clock(LIMIT);
    stage.end(b, Pass);
    assert_eq!((stage.log(), stage.counters(a).evictions), (vec![b], 3));
}

#[test]
fn a_winner_evicts_the_stale_member_that_holds_its_round_open() {
    let mut stage = Stage::on(evicting());
    let [a, stale] = stage.cast([1, 0]);
    stage.request_together(&[a, stale]);
    stage.end(a, Pass);
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(a), Committed(0));
}

#[test]
fn a_frozen_evictor_does_not_evict_the_member_that_came_back() {
    let mut stage = Stage::on(evicting());
    let [slow, late, prompt] = stage.cast([0, 0, 0]);
    stage.freeze(late, |step| step == Step::Evict);
    [slow, prompt, late]
        .into_iter()
        .for_each(|who| stage.request(who));
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(late), Frozen(Step::Evict));
    stage.end(slow, Pass);
    stage.end(prompt, Pass);
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(slow), Executing(vec![prompt]));
    stage.thaw(late);
    stage.end(slow, Pass);
    stage.end(late, Pass);
    assert_eq!(stage.log(), [prompt, slow, late]);
}

#[test]
fn any_thread_can_ask_who_is_stalled() {
    let mut stage = Stage::on(evicting());
    let [stopped, a] = stage.cast([0, 0]);
    let ask = |stage: &Stage| stage.resource.stalled(Duration::ZERO);
    assert_eq!(ask(&stage), []);
    stage.request(stopped);
    stage.request(a);
    let [holder] = &ask(&stage)[..] else {
        panic!("the waiter is not stalled")
    };
    assert!(holder.holds_queue && holder.thread_name.is_some());
    stage.advance_clock(LIMIT);
    stage.end(a, Pass);
    let [evicted] = &ask(&stage)[..] else {
        panic!("one thread is still in its body")
    };
    assert_eq!(
        (evicted.thread_id, evicted.holds_queue),
        (holder.thread_id, false)
    );
}

#[test]
fn waiters_with_short_deadlines_still_evict_a_stopped_member() {
    let mut stage = Stage::on(evicting());
    let [stopped, a] = stage.cast([0, 0]);
    stage.request(stopped);
    let patience = LIMIT * 9 / 10;
    for job in 1..=20 {
        stage.request_with(a, until(job * patience));
        for _ in 0..9 {
            stage.advance_clock(patience / 9);
        }
        if stage.is_executing(a) {
            return;
        }
        assert_eq!(stage.state(a), Failed(AccessError::TimedOut));
    }
    panic!("the stopped member still holds the queue after 18 limits of waiting");
}

#[test]
fn an_updater_gets_past_a_stopped_member() {
    let mut stage = Stage::on(evicting());
    let [stopped] = stage.cast([0]);
    stage.request(stopped);
    let mut updater = stage.resource.updater(super::support::PATIENCE).unwrap();
    assert_eq!(updater.update_untested(|log| log.push(9)), Ok(()));
}

#[test]
fn an_updater_gets_past_a_stopped_joiner_that_is_not_in_the_queue() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut stage = Stage::on(resource);
    let [stopped] = stage.cast([0]);
    stage.freeze(stopped, |step| step == Step::Announced);
    stage.request(stopped);
    assert_eq!(stage.state(stopped), Frozen(Step::Announced));
    assert_eq!(stage.resource.shared.queued(), (vec![], None));
    let mut updater = stage.resource.updater(super::support::PATIENCE).unwrap();
    assert_eq!(updater.update_untested(|log| log.push(9)), Ok(()));
}

#[test]
fn a_late_evictor_leaves_the_next_announcement_alone() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut stage = Stage::on(resource);
    let [slow, evictor] = stage.cast([0, 0]);
    stage.request(slow);
    stage.freeze(evictor, |step| step == Step::Evict);
    stage.request(evictor);
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(evictor), Frozen(Step::Evict));
    stage.end(slow, Pass);
    stage.freeze(slow, |step| step == Step::Announced);
    stage.request(slow);
    stage.thaw(evictor);
    stage.end(evictor, Pass);
    // Two more requests are steps enough to enqueue whoever is announced.
    for _ in 0..2 {
        stage.request(evictor);
        if stage.resource.shared.queued().0.contains(&0) {
            return;
        }
        stage.end(evictor, Pass);
    }
    panic!("nobody helps the joiner: its announcement was retracted");
}

#[test]
fn the_buffer_that_an_evicted_member_reads_is_not_used_again() {
    for waits_first in [false, true] {
        let mut stage = Stage::on(evicting());
        let [stopped, a] = stage.cast([0, 0]);
        if waits_first {
            stage.request_together(&[stopped]);
        } else {
            stage.request(stopped);
        }
        stage.request(a);
        stage.advance_clock(LIMIT);
        stage.end(a, Pass);
        stage.freeze(a, |step| step == Step::SpareReturned);
        stage.request(a);
        assert_eq!(stage.state(a), Frozen(Step::SpareReturned));
    }
}

#[test]
fn a_member_that_has_committed_since_is_timed_afresh() {
    let mut stage = Stage::on(evicting());
    let [a, waiter] = stage.cast([0, 0]);
    stage.request(a);
    stage.request_with(waiter, until(0));
    stage.end(a, Pass);
    stage.advance_clock(LIMIT);
    stage.request(a);
    stage.request(waiter);
    assert_eq!(stage.state(waiter), Waiting);
}
