//! When a waiter reads the clock, sleeps and wakes.

use std::sync::mpsc::channel;
use std::time::Duration;

use super::lockstep::Act::Pass;
use super::lockstep::{LIMIT, Lockstep, State, evicting, task, until};
use super::{probe, support};
use crate::os::thread;
use crate::step::Step;

pub fn is_asleep(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/self/task/{thread}/status")).unwrap();
    status.contains("S (sleeping)")
}

#[test]
fn a_waiter_sleeps_until_its_turn_and_is_woken_then() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let mut threads = Lockstep::new();
    let [a] = threads.add_in_place([0]);
    // New ids each time, so that the sleepers' channels differ.
    let handles: Vec<_> = (0..40)
        .map(|_| threads.resource.handle().unwrap())
        .collect();
    for (mut handle, round) in handles.into_iter().zip(1..) {
        threads.request(a);
        let (sleeps, slept) = channel();
        let waiter = std::thread::spawn(move || {
            probe::install(move |step| {
                if step == Step::Sleep {
                    sleeps.send(thread::identity().id).unwrap();
                }
            });
            let mut task = task(0).spin_limit(Duration::ZERO).prepare().unwrap();
            handle.update_untested(&mut task.job().unwrap(), |log| log.len())
        });
        let id = slept.recv().unwrap();
        while !is_asleep(id) {
            std::thread::yield_now();
        }
        threads.end(a, Pass);
        assert_eq!(waiter.join().unwrap(), Ok(round));
    }
}

#[test]
fn a_waiter_spins_first_and_then_sleeps_a_quarter_of_the_limit_at_a_time() {
    let mut threads = Lockstep::on(evicting());
    let [stopped] = threads.add_in_place([0]);
    let waiter = threads.add(task(0).spin_limit(Duration::from_nanos(100)));
    threads.advance_clock(5000);
    threads.request(stopped);
    threads.request(waiter);
    let alarms = [99, 1, 800].map(|nanos| {
        threads.advance_clock(nanos);
        threads.alarm()
    });
    assert_eq!(alarms, [0, 5100 + LIMIT / 4, 5000 + LIMIT]);
}

#[test]
fn a_stream_of_arrivals_does_not_keep_a_waiter_from_its_deadline() {
    let mut threads = Lockstep::new();
    let [stopped, waiter] = threads.add_in_place([0, 0]);
    threads.request(stopped);
    threads.freeze(waiter, |step| step == Step::Wait);
    threads.request_with(waiter, until(0));
    let looks = (1..40).find(|_| {
        let [arrival] = threads.add_in_place([0]);
        threads.freeze(arrival, |step| step == Step::Announced);
        threads.request(arrival);
        assert_eq!(
            threads.state(arrival),
            State::Waiting,
            "it lost no race, and needs no help"
        );
        threads.resume(waiter);
        threads.state(waiter) == State::Failed(crate::AccessError::TimedOut)
    });
    assert_eq!(looks, Some(16));
}
