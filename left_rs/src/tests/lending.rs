//! Loans that are made at an unlucky moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::lockstep::Act::Pass;
use super::lockstep::{Lockstep, State, task};
use super::probe;
use super::sleeping::is_asleep;
use super::support::{self, await_priority, on, once, wait_until};
use crate::GlobalResource;
use crate::os::thread;
use crate::step::Step;

#[test]
fn a_job_that_reaches_the_gate_as_the_waiter_starts_to_lend_has_its_priority_passed_on() {
    for moment in [Step::Sleep, Step::Offering] {
        let Some(cores) = support::real_time(1) else {
            return;
        };
        let resource = GlobalResource::builder(0)
            .overrun_limit(Duration::MAX)
            .build();
        let (job, fire_job) = once(on(cores.cpus[0], 90), |_| ());
        let mut handle = resource.handle().unwrap();
        let (waiter, fire_waiter) = once(on(cores.cpus[0], 50), move |job| {
            let mut fire_job = Some(fire_job.clone());
            probe::install(move |step| {
                _ = fire_job.take_if(|_| step == moment).map(|it| it.fire())
            });
            handle.update_untested(job, |n| *n += 1)
        });
        let body = |_: &mut u32| {
            fire_waiter.fire();
            await_priority(89);
        };
        let (mut handle, mut holder) = (resource.handle().unwrap(), task(0).prepare().unwrap());
        handle
            .update_untested(&mut holder.job().unwrap(), body)
            .unwrap();
        assert_eq!(
            (waiter.join().state, job.join().report.gate_waits),
            (Some(Ok(())), 1)
        );
    }
}

#[test]
fn a_waiter_wakes_a_holder_whose_waker_has_stopped() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut threads = Lockstep::new();
    let [waker] = threads.add_in_place([0]);
    threads.request(waker);
    let sleeper_id = Arc::new(AtomicU32::new(0));
    let (mut handle, id) = (threads.resource.handle().unwrap(), Arc::clone(&sleeper_id));
    let (_sleeper, fire_sleeper) = once(task(0), move |job| {
        let id = Arc::clone(&id);
        probe::install(move |step| {
            if step == Step::Sleep {
                id.store(thread::identity().id, SeqCst);
            }
        });
        handle.update_untested(job, |log| log.push(1))
    });
    fire_sleeper.fire();
    wait_until(|| sleeper_id.load(SeqCst) != 0 && is_asleep(sleeper_id.load(SeqCst)));
    threads.freeze(waker, |step| step == Step::Published);
    threads.end(waker, Pass);
    assert_eq!(threads.state(waker), State::Frozen(Step::Published));

    let mut handle = threads.resource.handle().unwrap();
    let update = move |job: &mut crate::Job<'_>| handle.update_untested(job, |log| log.push(2));
    let (_urgent, fire_urgent) = once(on(cores.cpus[0], 80), update);
    fire_urgent.fire();
    wait_until(|| threads.log() == [waker, 1, 2]);
    threads.thaw(waker);
}
