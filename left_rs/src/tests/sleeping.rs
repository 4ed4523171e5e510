//! When a waiter reads the clock, sleeps and wakes.

use std::sync::mpsc::channel;
use std::time::Duration;

use super::stage::Act::Pass;
use super::stage::{LIMIT, Stage, State, evicting, task, until};
use super::{probe, support};
use crate::global::protocol::Step;
use crate::os::thread;

fn is_asleep(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/self/task/{thread}/status")).unwrap();
    status.contains("S (sleeping)")
}

#[test]
fn a_waiter_sleeps_until_its_turn_and_is_woken_then() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let mut stage = Stage::new();
    let [a] = stage.cast([0]);
    // New ids each time, so that the sleepers' channels differ.
    let handles: Vec<_> = (0..40).map(|_| stage.resource.handle().unwrap()).collect();
    for (mut handle, round) in handles.into_iter().zip(1..) {
        stage.request(a);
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
        stage.end(a, Pass);
        assert_eq!(waiter.join().unwrap(), Ok(round));
    }
}

#[test]
fn a_waiter_spins_first_and_then_sleeps_a_quarter_of_the_limit_at_a_time() {
    let mut stage = Stage::on(evicting());
    let [stopped] = stage.cast([0]);
    let waiter = stage.add(task(0).spin_limit(Duration::from_nanos(100)));
    stage.advance_clock(5000);
    stage.request(stopped);
    stage.request(waiter);
    let alarms = [99, 1, 800].map(|nanos| {
        stage.advance_clock(nanos);
        stage.alarm()
    });
    assert_eq!(alarms, [0, 5100 + LIMIT / 4, 5000 + LIMIT]);
}

#[test]
fn a_stream_of_arrivals_does_not_keep_a_waiter_from_its_deadline() {
    let mut stage = Stage::new();
    let [stopped, waiter] = stage.cast([0, 0]);
    stage.request(stopped);
    stage.freeze(waiter, |step| step == Step::Wait);
    stage.request_with(waiter, until(0));
    let looks = (1..40).find(|_| {
        let [arrival] = stage.cast([0]);
        stage.freeze(arrival, |step| step == Step::Announced);
        stage.request(arrival);
        assert_eq!(
            stage.state(arrival),
            State::Waiting,
            "it lost no race, and needs no help"
        );
        stage.resume(waiter);
        stage.state(waiter) == State::Failed(crate::AccessError::TimedOut)
    });
    assert_eq!(looks, Some(16));
}
