//! Members that overrun, and those who evict them.

use std::time::Duration;

use super::lockstep::Act::{Fault, Pass};
use super::lockstep::State::{Committed, Executing, Failed, Frozen, Waiting};
use super::lockstep::{LIMIT, Lockstep, evicting, until};
use crate::AccessError;
use crate::step::Step;

#[test]
fn a_member_stopped_for_good_delays_the_others_by_the_limit_only() {
    let mut threads = Lockstep::on(evicting());
    let [stopped, a, b] = threads.add_in_place([0, 0, 0]);
    threads.request(stopped);
    threads.request(a);
    threads.advance_clock(LIMIT - 1);
    threads.request(b);
    assert_eq!(threads.state(a), Waiting);
    threads.advance_clock(1);
    threads.end(a, Pass);
    threads.end(b, Pass);
    for _ in 0..10 {
        threads.request(a);
        threads.end(a, Pass);
    }
    assert_eq!(threads.log().len(), 12, "and the clock has not moved again");
}

#[test]
fn the_limit_runs_from_the_last_progress() {
    let mut threads = Lockstep::on(evicting());
    let [a, b, c] = threads.add_in_place([2, 0, 0]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    for (who, act) in [(a, Fault), (a, Fault), (b, Pass), (a, Pass), (c, Pass)] {
        threads.advance_clock(LIMIT - 1);
        threads.end(who, act);
    }
    assert_eq!(threads.log(), [b, a, c]);
    assert_eq!([a, b, c].map(|who| threads.counters(who).evictions), [0; 3]);
}

#[test]
fn an_evicted_execution_never_commits_and_its_access_joins_again() {
    for act in [Pass, Fault] {
        let mut threads = Lockstep::on(evicting());
        let [slow, a] = threads.add_in_place([1, 0]);
        threads.request(slow);
        threads.request(a);
        threads.advance_clock(LIMIT);
        threads.end(slow, act);
        assert_eq!((threads.log(), threads.state(slow)), (vec![], Waiting));
        threads.end(a, Pass);
        threads.end(slow, Pass);
        assert_eq!(threads.log(), [a, slow]);
        assert_eq!(
            (
                threads.counters(slow).evictions,
                threads.faults_charged(slow)
            ),
            (1, 0)
        );
    }
}

#[test]
fn two_slow_sections_do_not_evict_each_other_for_ever() {
    let mut threads = Lockstep::on(evicting().rejoin_limit(2));
    let [a, b] = threads.add_in_place([0, 0]);
    threads.request(a);
    threads.request(b);
    for who in [a, b, a, b, a] {
        threads.advance_clock(LIMIT);
        threads.end(who, Pass);
    }
    assert_eq!(threads.state(a), Failed(AccessError::Evicted));
    threads.advance_clock(LIMIT);
    threads.end(b, Pass);
    assert_eq!((threads.log(), threads.counters(a).evictions), (vec![b], 3));
}

#[test]
fn a_winner_evicts_the_stale_member_that_holds_its_round_open() {
    let mut threads = Lockstep::on(evicting());
    let [a, stale] = threads.add_in_place([1, 0]);
    threads.request_together(&[a, stale]);
    threads.end(a, Pass);
    threads.advance_clock(LIMIT);
    assert_eq!(threads.state(a), Committed(0));
}

#[test]
fn a_frozen_evictor_does_not_evict_the_member_that_came_back() {
    let mut threads = Lockstep::on(evicting());
    let [slow, late, prompt] = threads.add_in_place([0, 0, 0]);
    threads.freeze(late, |step| step == Step::Evict);
    [slow, prompt, late]
        .into_iter()
        .for_each(|who| threads.request(who));
    threads.advance_clock(LIMIT);
    assert_eq!(threads.state(late), Frozen(Step::Evict));
    threads.end(slow, Pass);
    threads.end(prompt, Pass);
    threads.advance_clock(LIMIT);
    assert_eq!(threads.state(slow), Executing(vec![prompt]));
    threads.thaw(late);
    threads.end(slow, Pass);
    threads.end(late, Pass);
    assert_eq!(threads.log(), [prompt, slow, late]);
}

#[test]
fn any_thread_can_ask_who_is_stalled() {
    let mut threads = Lockstep::on(evicting());
    let [stopped, a] = threads.add_in_place([0, 0]);
    let ask = |threads: &Lockstep| threads.resource.stalled(Duration::ZERO);
    assert_eq!(ask(&threads), []);
    threads.request(stopped);
    threads.request(a);
    let [holder] = &ask(&threads)[..] else {
        panic!("the waiter is not stalled")
    };
    assert!(holder.holds_queue && holder.thread_name.is_some());
    threads.advance_clock(LIMIT);
    threads.end(a, Pass);
    let [evicted] = &ask(&threads)[..] else {
        panic!("one thread is still in its body")
    };
    assert_eq!(
        (evicted.thread_id, evicted.holds_queue),
        (holder.thread_id, false)
    );
}

#[test]
fn waiters_with_short_deadlines_still_evict_a_stopped_member() {
    let mut threads = Lockstep::on(evicting());
    let [stopped, a] = threads.add_in_place([0, 0]);
    threads.request(stopped);
    let patience = LIMIT * 9 / 10;
    for job in 1..=20 {
        threads.request_with(a, until(job * patience));
        for _ in 0..9 {
            threads.advance_clock(patience / 9);
        }
        if threads.is_executing(a) {
            return;
        }
        assert_eq!(threads.state(a), Failed(AccessError::TimedOut));
    }
    panic!("the stopped member still holds the queue after 18 limits of waiting");
}

#[test]
fn an_updater_gets_past_a_stopped_member() {
    let mut threads = Lockstep::on(evicting());
    let [stopped] = threads.add_in_place([0]);
    // What it saw of the queue when it was made does not show the member.
    let mut updater = threads.resource.updater(super::support::PATIENCE).unwrap();
    threads.request(stopped);
    assert_eq!(updater.update_untested(|log| log.push(9)), Ok(()));
}

#[test]
fn an_updater_gets_past_a_stopped_joiner_that_is_not_in_the_queue() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut threads = Lockstep::on(resource);
    let [stopped] = threads.add_in_place([0]);
    threads.freeze(stopped, |step| step == Step::Announced);
    threads.request(stopped);
    assert_eq!(threads.state(stopped), Frozen(Step::Announced));
    assert_eq!(threads.resource.resource.queued(), (vec![], None));
    let mut updater = threads.resource.updater(super::support::PATIENCE).unwrap();
    assert_eq!(updater.update_untested(|log| log.push(9)), Ok(()));
}

#[test]
fn an_updater_stands_back_for_a_joiner_that_has_asked_for_help() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut threads = Lockstep::on(resource);
    let [joiner] = threads.add_in_place([0]);
    threads.freeze(joiner, |step| step == Step::Announced);
    threads.request(joiner);
    let resource = threads.resource.clone();
    let mut updater = resource.updater(super::support::PATIENCE).unwrap();
    let mut threads = Some(threads);
    super::probe::install(move |step| {
        if let Some(mut threads) = threads.take_if(|_| step == Step::Wait) {
            threads.thaw(joiner);
            threads.end(joiner, Pass);
        }
    });
    updater.update_untested(|log| log.push(9)).unwrap();
    super::probe::install(|_| ());
    assert_eq!(resource.reader().unwrap().read(Vec::clone), [joiner, 9]);
}

#[test]
fn an_evictor_that_was_stopped_until_the_round_recurred_leaves_the_new_request_alone() {
    let mut threads = Lockstep::on(evicting());
    let [a] = threads.add_in_place([0]);
    threads.request(a);
    // An updater is not in the queue, so rounds can go by without it.
    let mut updater = threads.resource.updater(super::support::PATIENCE).unwrap();
    let threads = std::rc::Rc::new(std::cell::RefCell::new(threads));
    let mut script = Some(std::rc::Rc::clone(&threads));
    super::probe::install(move |step| {
        if step != Step::Evict {
            return;
        }
        // The new request overruns too, in the end. That is where the test stops.
        let Some(threads) = script.take() else {
            std::panic::resume_unwind(Box::new(()));
        };
        let mut threads = threads.borrow_mut();
        threads.end(a, Pass);
        threads.resource.resource.rewind_rounds();
        threads.request(a);
    });
    let update = std::panic::AssertUnwindSafe(|| updater.update_untested(|_| ()));
    assert!(std::panic::catch_unwind(update).is_err());
    super::probe::install(|_| ());
    assert_eq!(threads.borrow().resource.resource.queued().0, [0]);
    assert_eq!(threads.borrow().log(), [a]);
}

#[test]
fn a_late_evictor_leaves_the_next_announcement_alone() {
    let mut resource = evicting();
    resource.settings.join_attempts = 0;
    let mut threads = Lockstep::on(resource);
    let [slow, evictor] = threads.add_in_place([0, 0]);
    threads.request(slow);
    threads.freeze(evictor, |step| step == Step::Evict);
    threads.request(evictor);
    threads.advance_clock(LIMIT);
    assert_eq!(threads.state(evictor), Frozen(Step::Evict));
    threads.end(slow, Pass);
    threads.freeze(slow, |step| step == Step::Announced);
    threads.request(slow);
    threads.thaw(evictor);
    threads.end(evictor, Pass);
    // Two more requests are steps enough to enqueue whoever is announced.
    for _ in 0..2 {
        threads.request(evictor);
        if threads.resource.resource.queued().0.contains(&0) {
            return;
        }
        threads.end(evictor, Pass);
    }
    panic!("nobody helps the joiner: its announcement was retracted");
}

#[test]
fn the_buffer_that_an_evicted_member_reads_is_not_used_again() {
    for waits_first in [false, true] {
        let mut threads = Lockstep::on(evicting());
        let [stopped, a] = threads.add_in_place([0, 0]);
        if waits_first {
            threads.request_together(&[stopped]);
        } else {
            threads.request(stopped);
        }
        threads.request(a);
        threads.advance_clock(LIMIT);
        threads.end(a, Pass);
        threads.freeze(a, |step| step == Step::SpareReturned);
        threads.request(a);
        assert_eq!(threads.state(a), Frozen(Step::SpareReturned));
    }
}

#[test]
fn a_member_that_has_committed_since_is_timed_afresh() {
    let mut threads = Lockstep::on(evicting());
    let [a, waiter] = threads.add_in_place([0, 0]);
    threads.request(a);
    threads.request_with(waiter, until(0));
    threads.end(a, Pass);
    threads.advance_clock(LIMIT);
    threads.request(a);
    threads.request(waiter);
    assert_eq!(threads.state(waiter), Waiting);
}

#[test]
fn a_holder_in_a_round_with_the_same_number_is_timed_afresh() {
    let mut threads = Lockstep::on(evicting());
    let [a, waiter] = threads.add_in_place([0, 0]);
    threads.request(a);
    threads.request_with(waiter, until(0));
    threads.end(a, Pass);
    // As if 2^26 rounds had passed.
    threads.resource.resource.rewind_rounds();
    threads.advance_clock(LIMIT);
    threads.request(a);
    threads.request(waiter);
    assert_eq!(threads.state(waiter), Waiting);
}

#[test]
fn every_stuck_member_is_named_and_none_that_waits() {
    let mut threads = Lockstep::new();
    let [a, b, judged, waiter] = threads.add_in_place([1, 1, 0, 0]);
    threads.request_together(&[a, b, judged, waiter]);
    threads.end(judged, Pass);
    let stalled = threads.resource.stalled(Duration::ZERO);
    assert!(
        matches!(&stalled[..], [a, b] if a.holds_queue && b.holds_queue && a.thread_id != b.thread_id),
        "{stalled:?}"
    );
}
