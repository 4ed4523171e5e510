//! Best-effort tasks that put off joining a busy queue.

use std::time::Duration;

use super::lockstep::Act::{Fault, Pass};
use super::lockstep::{LIMIT, Lockstep, Log, evicting, task, until};
use crate::GlobalResource;
use crate::preemption::POSTPONEMENT;
use crate::step::Step;

fn postponing() -> Lockstep {
    Lockstep::postponing(GlobalResource::builder(Log::new()))
}

fn patience(writers: u64) -> u64 {
    POSTPONEMENT * writers
}

fn queued(threads: &Lockstep) -> Vec<u8> {
    threads.resource.resource.queued().0
}

#[test]
fn a_third_task_stays_outside_until_it_can_be_next() {
    let mut threads = postponing();
    let [a, b, c] = threads.add_in_place([0; 3]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    assert_eq!(queued(&threads), [0, 1]);
    threads.end(a, Pass);
    assert_eq!(queued(&threads), [1, 2]);
}

#[test]
fn nobody_joins_behind_a_member_that_has_yet_to_wake() {
    let mut threads = postponing();
    let [a] = threads.add_in_place([0]);
    let sleeper = threads.add(task(0).spin_limit(Duration::ZERO));
    threads.freeze(sleeper, |step| step == Step::Sleep);
    [a, sleeper]
        .into_iter()
        .for_each(|who| threads.request(who));
    threads.end(a, Pass);
    threads.request(a);
    assert_eq!(queued(&threads), [1]);
    threads.thaw(sleeper);
    assert_eq!(queued(&threads), [1, 0]);
}

/// Two tasks keep the queue full, and a third waits outside. Returns after how many of `rounds`,
/// each of which takes `section`, that one has joined behind both.
fn rounds_outside(mut threads: Lockstep, section: u64, rounds: u64) -> Option<u64> {
    let [a, b, c] = threads.add_in_place([0; 3]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    (1..=rounds)
        .zip([a, b].into_iter().cycle())
        .find_map(|(round, who)| {
            // It is always too slow for the free place.
            threads.freeze(c, |step| step == Step::Wait);
            threads.advance_clock(section);
            threads.end(who, Pass);
            threads.request(who);
            threads.thaw(c);
            (queued(&threads).len() == 3).then_some(round)
        })
}

#[test]
fn a_task_accepts_a_longer_queue_after_four_turns_and_a_time_for_each_writer() {
    assert_eq!(rounds_outside(postponing(), 1_000_000_000, 40), Some(4 * 3));
    assert_eq!(rounds_outside(postponing(), patience(3) / 30, 40), Some(30));
}

#[test]
fn handles_that_have_been_dropped_add_nothing_to_the_patience() {
    let threads = postponing();
    drop([(); 5].map(|()| threads.resource.handle().unwrap()));
    assert_eq!(rounds_outside(threads, patience(3) / 30, 40), Some(30));
}

#[test]
fn however_long_sections_are_at_most_two_requests_are_queued() {
    let mut threads = postponing();
    let actors = threads.add_in_place([2; 8]);
    actors.into_iter().for_each(|who| threads.request(who));
    for left in (1..=8).rev() {
        threads.advance_clock(1_000_000_000);
        assert_eq!(queued(&threads).len(), left.min(2));
        threads.end(threads.executing()[0], Pass);
        // One that ran beside the winner was stale.
        if threads.resource.resource.control.snapshot().won {
            threads.end(threads.executing()[0], Pass);
        }
    }
    assert_eq!(threads.log().len(), 8);
}

#[test]
fn a_task_that_loses_the_free_place_to_another_stays_outside() {
    let mut threads = postponing();
    let [a, slow, quick] = threads.add_in_place([0; 3]);
    threads.request(a);
    threads.freeze(slow, |step| step == Step::Join);
    [slow, quick]
        .into_iter()
        .for_each(|who| threads.request(who));
    threads.thaw(slow);
    assert_eq!(queued(&threads), [0, 2]);
}

#[test]
fn a_task_joins_any_queue_half_way_to_its_deadline() {
    let mut threads = postponing();
    let [a, b, hurried] = threads.add_in_place([0; 3]);
    [a, b].into_iter().for_each(|who| threads.request(who));
    threads.request_with(hurried, until(1000));
    let lengths = [499, 1].map(|nanos| {
        threads.advance_clock(nanos);
        queued(&threads).len()
    });
    assert_eq!(lengths, [2, 3]);
}

#[test]
fn a_long_queue_does_not_become_one_round_of_everybody() {
    let mut threads = postponing();
    let actors = threads.add_in_place([1; 12]);
    // They join in turn, each half way to its deadline.
    for (who, nth) in actors.into_iter().zip(0..) {
        threads.request_with(who, until(1000 + 2 * nth));
    }
    threads.advance_clock(500);
    actors.iter().for_each(|_| threads.advance_clock(1));
    threads.end(actors[0], Pass);
    assert_eq!(threads.executing(), actors[1..=8]);
    threads.end(actors[1], Fault);
    assert_eq!(
        queued(&threads).len(),
        11,
        "those near the head still retry in place"
    );
}

#[test]
fn a_task_that_stays_outside_evicts_all_the_same() {
    let mut threads = Lockstep::postponing(evicting());
    let [stopped, frozen, c] = threads.add_in_place([0; 3]);
    threads.freeze(frozen, |step| step == Step::Wait);
    [stopped, frozen, c]
        .into_iter()
        .for_each(|who| threads.request(who));
    threads.advance_clock(LIMIT);
    assert_eq!(queued(&threads), [1, 2]);
}
