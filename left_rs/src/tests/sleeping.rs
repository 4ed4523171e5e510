//! Waiters that really go to sleep in the kernel.

use std::sync::mpsc::channel;
use std::time::Duration;

use super::stage::Act::Pass;
use super::stage::{Stage, task};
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
