//! Best-effort tasks that put off joining a busy queue.

use std::time::Duration;

use super::lockstep::Act::{Fault, Pass};
use super::lockstep::{LIMIT, Lockstep, Log, evicting, task, until};
use crate::GlobalResource;
use crate::protocol::Settings;
use crate::step::Step;

fn postponing() -> Lockstep {
    Lockstep::postponing(GlobalResource::builder(Log::new()))
}

fn patience(writers: u64) -> u64 {
    Settings::default().postponement * writers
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

#[test]
fn patience_ends_after_a_time_for_each_writer_or_half_way_to_the_deadline() {
    let mut threads = postponing();
    let [a, b, patient, hurried] = threads.add_in_place([0; 4]);
    [a, b, patient]
        .into_iter()
        .for_each(|who| threads.request(who));
    threads.request_with(hurried, until(patience(4) * 3 / 2));
    let lengths = [patience(3) - 1, 1, patience(1) - 1, 1].map(|nanos| {
        threads.advance_clock(nanos);
        queued(&threads).len()
    });
    assert_eq!(lengths, [2, 3, 3, 4]);
}

#[test]
fn handles_that_have_been_dropped_add_nothing_to_the_patience() {
    let mut threads = postponing();
    let [a, b, c] = threads.add_in_place([0; 3]);
    drop([(); 5].map(|()| threads.resource.handle().unwrap()));
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    threads.advance_clock(patience(3));
    assert_eq!(queued(&threads), [0, 1, 2]);
}

#[test]
fn a_long_queue_does_not_become_one_round_of_everybody() {
    let mut threads = postponing();
    let actors = threads.add_in_place([1; 12]);
    for who in actors {
        threads.request(who);
        threads.advance_clock(patience(12));
    }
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

#[test]
fn long_sections_do_not_wear_the_patience_out() {
    let mut threads = postponing();
    let [a, b, c, late] = threads.add_in_place([0; 4]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    threads.advance_clock(patience(4));
    threads.request(late);
    threads.advance_clock(patience(3));
    threads.end(a, Pass);
    threads.advance_clock(patience(3));
    assert_eq!(queued(&threads), [1, 2]);
    threads.advance_clock(patience(1));
    assert_eq!(queued(&threads), [1, 2, 3]);
}
