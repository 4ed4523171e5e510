//! Loans that are made at an unlucky moment.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::lockstep::Act::Pass;
use super::lockstep::{Lockstep, State, evicting, task};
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
fn a_waiter_wakes_a_holder_whose_waker_has_stopped_and_leaves_it_the_cpu() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    // With a limit the waiter sleeps, and a sleep that ended at once would starve the holder.
    let mut threads = Lockstep::on(evicting().overrun_limit(Duration::MAX));
    let [waker] = threads.add_in_place([0]);
    threads.request(waker);
    let cpu = cores.cpus[0];
    let sleeper_id = Arc::new(AtomicU32::new(0));
    let (mut handle, id) = (threads.resource.handle().unwrap(), Arc::clone(&sleeper_id));
    let (_sleeper, fire_sleeper) = once(task(0), move |job| {
        crate::os::placement::pin(cpu).unwrap();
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
    let update = move |job: &mut crate::Job<'_>| {
        let sleeps = Rc::new(Cell::new(0));
        let counted = Rc::clone(&sleeps);
        probe::install(move |step| counted.set(counted.get() + u32::from(step == Step::Sleep)));
        handle.update_untested(job, |log| log.push(2)).unwrap();
        sleeps.get()
    };
    let (urgent, fire_urgent) = once(on(cores.cpus[0], 80), update);
    fire_urgent.fire();
    wait_until(|| threads.log() == [waker, 1, 2]);
    threads.thaw(waker);
    // One that never leaves its CPU tries until the kernel throttles it, many thousand times.
    assert!(urgent.join().state < Some(1000));
}

#[test]
fn a_holder_on_the_short_way_repays_a_waiter_that_has_come_and_gone() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let resource = GlobalResource::new(0);
    let (mut handle, mut other) = (resource.handle().unwrap(), resource.handle().unwrap());
    let (waiter, fire_waiter) = once(on(cores.cpus[0], 50), move |job| {
        let deadline = std::time::Instant::now() + Duration::from_millis(50);
        other.until(deadline).update_untested(job, |n| *n += 1)
    });
    let mut holder = task(0).prepare().unwrap();
    let mut job = holder.job().unwrap();
    handle.update_untested(&mut job, |n| *n += 1).unwrap();
    let steps = Rc::new(std::cell::RefCell::new(Vec::new()));
    let seen = Rc::clone(&steps);
    probe::install(move |step| seen.borrow_mut().push(step));
    let body = |_: &mut u32| {
        fire_waiter.fire();
        wait_until(|| waiter.report().jobs == 1);
    };
    handle.update_untested(&mut job, body).unwrap();
    let took = [Step::AwaitClose, Step::Repaying].map(|step| steps.borrow().contains(&step));
    assert_eq!((waiter.report().priority_loans, took), (1, [false, true]));
}
