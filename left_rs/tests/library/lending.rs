//! A real-time task that waits for a member which is not running lends it its priority.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use left_rs::{AccessError, Flow, GlobalResource, Job, Task, TaskBuilder, Trigger};

use crate::thread::{self, Settings};
use crate::{child, support};

fn once(
    task: TaskBuilder,
    mut work: impl FnMut(&mut Job<'_>) + Send + 'static,
) -> (Task<()>, Trigger) {
    let job = move |(): &mut (), job: &mut Job<'_>| {
        work(job);
        Ok(Flow::Stop)
    };
    task.spawn_sporadic(Duration::from_secs(1), (), job)
        .unwrap()
}

fn on(cpu: usize, priority: i32) -> TaskBuilder {
    Task::builder("lending").cpu(cpu).priority(priority)
}

/// An unrelated job preempts an ordinary thread's update, and then an urgent task needs the resource.
fn preempted_member(cpu: usize, limit: Option<Duration>, prepare: fn()) {
    let resource = limit
        .into_iter()
        .fold(GlobalResource::builder(0), |b, l| b.overrun_limit(l))
        .build();
    let notes = Arc::new(Mutex::new(Vec::new()));
    let note = |text: &'static str| {
        let notes = Arc::clone(&notes);
        move || notes.lock().unwrap().push(text)
    };
    let (mut handle, urgent_done) = (resource.handle().unwrap(), note("urgent"));
    let (urgent, fire_urgent) = once(on(cpu, 80), move |job| {
        handle.update_untested(job, |n| *n += 1).unwrap();
        urgent_done();
    });
    let unrelated_done = note("unrelated");
    let (unrelated, fire_unrelated) = once(on(cpu, 40), move |_| {
        fire_urgent.fire();
        unrelated_done();
    });
    prepare();
    thread::on_a_thread(|| {
        let mut task = Task::builder("ordinary").cpu(cpu).prepare().unwrap();
        thread::set_timer_slack(12_345);
        let (mut job, before) = (task.job().unwrap(), Settings::current());
        let body = |n: &mut u32| {
            fire_unrelated.fire();
            note("inside")();
            *n += 1;
        };
        resource
            .handle()
            .unwrap()
            .update_untested(&mut job, body)
            .unwrap();
        assert_eq!(Settings::current(), before, "the loan has left no trace");
    });
    assert_eq!(
        [urgent, unrelated].map(|task| task.join().report.priority_loans),
        [1, 0]
    );
    assert_eq!(*notes.lock().unwrap(), ["inside", "urgent", "unrelated"]);
    assert_eq!(resource.reader().unwrap().read(|n| *n), 2);
}

#[test]
fn a_preempted_member_finishes_before_unrelated_work_does() {
    for limit in [None, Some(support::PATIENCE)] {
        let Some(cores) = support::real_time(1) else {
            return;
        };
        preempted_member(cores.cpus[0], limit, || ());
    }
}

#[test]
fn in_a_process_with_no_right_to_raise_a_thread_the_kernel_lends_the_priority() {
    let Some(_cores) = child::with_real_time(1) else {
        return;
    };
    child::isolated(|| {
        let cpu = left_rs::preflight::usable_cpus()[0];
        preempted_member(cpu, Some(support::PATIENCE), thread::give_up_rights);
    });
}

#[test]
fn a_member_that_loops_on_the_lenders_cpu_is_still_evicted_and_a_deadline_still_holds() {
    for evicts in [true, false] {
        let Some(cores) = support::real_time(1) else {
            return;
        };
        let (cpu, soon) = (cores.cpus[0], Duration::from_millis(50));
        let limit = if evicts { soon } else { support::PATIENCE };
        let resource = GlobalResource::builder(0).overrun_limit(limit).build();
        let (mut handle, (tell, told)) = (resource.handle().unwrap(), mpsc::channel());
        let (urgent, fire_urgent) = once(on(cpu, 80), move |job| {
            let deadline = Instant::now() + if evicts { support::PATIENCE } else { soon };
            tell.send(handle.until(deadline).update_untested(job, |n| *n += 1))
                .unwrap();
        });
        let (mut handle, mut outcome) = (resource.handle().unwrap(), None);
        thread::on_a_thread(move || {
            let mut task = Task::builder("ordinary").cpu(cpu).prepare().unwrap();
            let body = |_: &mut u32| {
                fire_urgent.fire();
                while outcome.is_none() {
                    outcome = told.try_recv().ok();
                }
                Settings::current().priority
            };
            let priority = handle.update_untested(&mut task.job().unwrap(), body);
            assert_eq!(priority, Ok(0), "the loan ends with the wait");
            assert_eq!(
                outcome,
                Some(if evicts {
                    Ok(())
                } else {
                    Err(AccessError::TimedOut)
                })
            );
        });
        assert_eq!(urgent.join().report.priority_loans, 1);
    }
}

#[test]
fn a_task_on_another_core_that_a_stranger_has_preempted_gets_the_priority_too() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (resource, done) = (GlobalResource::new(0), Arc::new(AtomicBool::new(false)));
    let (mut handle, urgent_done) = (resource.handle().unwrap(), Arc::clone(&done));
    let (urgent, fire_urgent) = once(on(cores.cpus[1], 80), move |job| {
        handle.update_untested(job, |n| *n += 1).unwrap();
        urgent_done.store(true, SeqCst);
    });
    let mut placement = on(cores.cpus[0], 50).prepare().unwrap();
    let ((wake, woken), (ready, is_ready)) = (mpsc::channel(), mpsc::channel());
    let stranger = std::thread::spawn(move || {
        placement.attach().unwrap();
        ready.send(()).unwrap();
        woken.recv().unwrap();
        fire_urgent.fire();
        while !done.load(SeqCst) {}
        support::leave_real_time();
    });
    is_ready.recv().unwrap();
    let mut handle = resource.handle().unwrap();
    let (_low, fire_low) = once(on(cores.cpus[0], 10), move |job| {
        handle
            .update_untested(job, |_: &mut u32| wake.send(()).unwrap())
            .unwrap();
    });
    fire_low.fire();
    stranger.join().unwrap();
    assert_eq!(urgent.join().report.priority_loans, 1);
}
