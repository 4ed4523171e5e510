//! A request that gives way to a more urgent job of its core.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::lockstep::Act::Pass;
use super::lockstep::{Lockstep, State};
use super::sleeping::is_asleep;
use super::support::{self, on, once, wait_until};
use crate::os::thread;
use crate::{GlobalResource, Retry};

#[test]
fn a_waiter_yields_to_a_more_urgent_job_only_and_joins_again_at_the_tail() {
    for (retry, priority, yields) in [
        (Retry::Yield, 11, true),
        (Retry::Yield, 10, false),
        (Retry::Requeue, 11, false),
    ] {
        let Some(cores) = support::real_time(1) else {
            return;
        };
        let mut threads = Lockstep::new();
        let [a, b] = threads.add_in_place([0, 0]);
        let low = threads.add(on(cores.cpus[0], 10).retry(retry));
        let other = threads.add(on(cores.cpus[0], priority));
        [a, low, b].into_iter().for_each(|who| threads.request(who));
        threads.release(other);
        threads.settle();
        assert_eq!(threads.is_held_at_gate(other), !yields);
        let order = if yields { [a, b, low] } else { [a, low, b] };
        order.into_iter().for_each(|who| threads.end(who, Pass));
        assert_eq!(threads.log(), order);
        assert_eq!(
            (threads.counters(low).yields, threads.faults_charged(low)),
            (yields.into(), 0)
        );
    }
}

#[test]
fn a_member_runs_and_if_it_ends_stale_leaves_before_the_next_round_takes_it_in() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 0]);
    let low = threads.add(on(cores.cpus[0], 10).retry(Retry::Yield));
    let high = threads.add(on(cores.cpus[0], 20));
    threads.request_together(&[a, low, b]);
    threads.release(high);
    threads.end(a, Pass);
    assert!(threads.is_executing(low) && threads.is_held_at_gate(high));
    threads.end(low, Pass);
    assert!(!threads.is_held_at_gate(high));
    assert_eq!(
        (threads.executing(), threads.state(low)),
        (vec![b], State::Waiting)
    );
    [b, low].into_iter().for_each(|who| threads.end(who, Pass));
    assert_eq!(threads.log(), [a, b, low]);
}

#[derive(Clone, Copy, PartialEq)]
enum Yielder {
    Spins,
    Sleeps,
    Lends,
}

#[test]
fn an_urgent_job_runs_while_the_resource_is_still_held_on_another_core() {
    for how in [Yielder::Spins, Yielder::Sleeps, Yielder::Lends] {
        let Some(cores) = support::real_time(2) else {
            return;
        };
        let (here, there) = (cores.cpus[0], cores.cpus[1]);
        let resource = GlobalResource::new(Vec::new());
        let (has_run, yielder_id) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicU32::new(0)),
        );
        let ran = Arc::clone(&has_run);
        let (urgent, fire_urgent) = once(on(here, 20), move |_| ran.store(true, SeqCst));
        let spin = if how == Yielder::Sleeps {
            Duration::ZERO
        } else {
            Duration::MAX
        };
        let (mut handle, id) = (resource.handle().unwrap(), Arc::clone(&yielder_id));
        let monitor = handle.monitor();
        let yielder = on(here, 10).retry(Retry::Yield).spin_limit(spin);
        let (yielder, fire_yielder) = once(yielder, move |job| {
            id.store(thread::identity().id, SeqCst);
            handle
                .update_untested(job, |log| log.push("yielder"))
                .unwrap();
        });
        let (mut handle, queue) = (resource.handle().unwrap(), resource.clone());
        let holder = on(there, 30).best_effort(how == Yielder::Lends);
        let loans = yielder.monitor();
        let (holder, fire_holder) = once(holder, move |job| {
            handle
                .update_untested(job, |log| {
                    fire_yielder.fire();
                    wait_until(|| queue.resource.queued().0.len() == 2);
                    wait_until(|| match how {
                        Yielder::Spins => true,
                        Yielder::Sleeps => is_asleep(yielder_id.load(SeqCst)),
                        Yielder::Lends => loans.report().priority_loans > 0,
                    });
                    fire_urgent.fire();
                    wait_until(|| has_run.load(SeqCst));
                    log.push("holder");
                })
                .unwrap();
        });

        fire_holder.fire();
        assert_eq!(urgent.join().report.gate_waits, 1);
        drop((holder.join(), yielder.join()));
        assert_eq!(
            resource.reader().unwrap().read(Vec::clone),
            ["holder", "yielder"]
        );
        assert_eq!(
            (monitor.counters().yields, monitor.counters().commits),
            (1, 1)
        );
    }
}
