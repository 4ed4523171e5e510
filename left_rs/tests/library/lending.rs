//! A real-time task that waits for a member which is not running lends it its priority.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use left_rs::{AccessError, GlobalResource, Task};

use crate::child;
use crate::support::{self, on, once};
use crate::thread::{self, Settings};

/// An unrelated job, one priority below, preempts an ordinary thread's update, and then an urgent
/// task needs the resource.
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
    let (unrelated, fire_unrelated) = once(on(cpu, 79), move |_| {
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

/// A stranger preempts a less urgent member, and keeps its CPU until an urgent task on another core
/// has updated the resource. Returns that task's loans, or `None` if `patience` ran out first.
fn loans_past_a_stranger(cpus: &[usize], patience: Duration) -> Option<u64> {
    let (resource, done) = (GlobalResource::new(0), Arc::new(AtomicBool::new(false)));
    let (mut handle, urgent_done) = (resource.handle().unwrap(), Arc::clone(&done));
    let (urgent, fire_urgent) = once(on(cpus[1], 80), move |job| {
        handle.update_untested(job, |n| *n += 1).unwrap();
        urgent_done.store(true, SeqCst);
    });
    let mut placement = on(cpus[0], 50).prepare().unwrap();
    let ((wake, woken), (ready, is_ready)) = (mpsc::channel(), mpsc::channel());
    let stranger = std::thread::spawn(move || {
        placement.attach().unwrap();
        ready.send(()).unwrap();
        woken.recv().unwrap();
        fire_urgent.fire();
        let began = Instant::now();
        while !done.load(SeqCst) && began.elapsed() < patience {}
        let unaided = done.load(SeqCst);
        support::leave_real_time();
        unaided
    });
    is_ready.recv().unwrap();
    let mut handle = resource.handle().unwrap();
    let (_low, fire_low) = once(on(cpus[0], 10), move |job| {
        handle
            .update_untested(job, |_: &mut u32| wake.send(()).unwrap())
            .unwrap();
    });
    fire_low.fire();
    let unaided = stranger.join().unwrap();
    unaided.then_some(urgent.join().report.priority_loans)
}

#[test]
fn a_task_on_another_core_that_a_stranger_has_preempted_gets_the_priority_too() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    // qemu-user translates code under one mutex, which lends no priority. A loan that ends while
    // the member holds it stops the urgent task too. Each trial leaves less to translate.
    let (trials, patience) = if support::under_qemu_user() {
        (20, Duration::from_secs(1))
    } else {
        (1, support::PATIENCE / 2)
    };
    assert!((0..trials).any(|_| loans_past_a_stranger(&cores.cpus, patience) == Some(1)));
}

/// A less urgent task loops on another core until it is evicted. Returns the waiter's loans.
fn loans_to_a_looping_holder(cpus: &[usize]) -> u64 {
    // Longer than the waiter spins for.
    let resource = GlobalResource::builder(0)
        .overrun_limit(Duration::from_millis(30))
        .build();
    let (mut handle, (tell, told)) = (resource.handle().unwrap(), mpsc::channel());
    let (urgent, fire_urgent) = once(on(cpus[1], 80), move |job| {
        tell.send(handle.update_untested(job, |n| *n += 1)).unwrap();
    });
    let (mut handle, started) = (resource.handle().unwrap(), Instant::now());
    let (low, fire_low) = once(on(cpus[0], 10), move |job| {
        let body = |n: &mut u32| {
            fire_urgent.fire();
            while *n == 0 && told.try_recv().is_err() && started.elapsed() < support::PATIENCE / 2 {
            }
        };
        handle.update_untested(job, body).unwrap();
        handle.counters().evictions
    });
    fire_low.fire();
    assert_eq!(low.join().state, Some(1));
    urgent.join().report.priority_loans
}

/// A waiter that blocked on a running holder would spin in the kernel, past the limit.
#[test]
fn a_less_urgent_task_that_loops_on_another_core_is_evicted_and_gets_no_loan() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    // A holder whose virtual CPU pauses does stand still, and rightly gets one.
    assert!((0..50).any(|_| loans_to_a_looping_holder(&cores.cpus) == 0));
}

#[test]
fn two_tasks_that_each_come_to_wait_for_the_other_do_not_livelock() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let resource = GlobalResource::new(Vec::new());
    // Real-time threads with no gate.
    let task = || {
        Task::builder("gateless")
            .cpu(cores.cpus[0])
            .best_effort(true)
            .fault_budget(2)
    };
    let (go, goes) = mpsc::channel();
    let (mut urgent, mut low) = (resource.handle().unwrap(), resource.handle().unwrap());
    let (ready, is_ready) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            thread::set_policy(0, libc::SCHED_FIFO, 80);
            let mut task = task().prepare().unwrap();
            let mut job = task.job().unwrap();
            ready.send(()).unwrap();
            goes.recv().unwrap();
            urgent
                .update(&mut job, |log| log.push("urgent"), |_, _, _| true)
                .unwrap();
        });
        is_ready.recv().unwrap();
        scope.spawn(move || {
            thread::set_policy(0, libc::SCHED_FIFO, 50);
            let (mut task, mut verdicts) = (task().prepare().unwrap(), [false, true].into_iter());
            let body = |log: &mut Vec<_>| {
                let _ = go.send(());
                log.push("low");
            };
            low.update(&mut task.job().unwrap(), body, |_, _, _| {
                verdicts.next().unwrap()
            })
            .unwrap();
        });
    });
    assert_eq!(
        resource.reader().unwrap().read(Vec::clone),
        ["low", "urgent"]
    );
}

#[test]
fn a_waiter_leaves_its_cpu_to_a_holder_that_it_cannot_lend_to() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let name = support::Name::new("stranger");
    let open = || {
        GlobalResource::shared(&name.0)
            .format_version(1)
            .overrun_limit(support::PATIENCE)
            .open_or_create(0_u32)
    };
    let [mut ours, mut theirs] = [(); 2].map(|()| open().unwrap().handle().unwrap());
    let spinning = on(cores.cpus[0], 80).spin_limit(Duration::MAX);
    let (tell, told) = mpsc::channel();
    let (_urgent, fire_urgent) = once(spinning, move |job| {
        let before = thread::sleeps();
        ours.update_untested(job, |n| *n += 1).unwrap();
        tell.send(thread::sleeps() - before).unwrap();
    });
    thread::on_a_thread(|| {
        let mut task = Task::builder("ordinary")
            .cpu(cores.cpus[0])
            .prepare()
            .unwrap();
        let body = |_: &mut u32| {
            fire_urgent.fire();
            while left_rs::inspect_shared(&name.0).unwrap().queue.len() < 2 {}
        };
        theirs
            .update_untested(&mut task.job().unwrap(), body)
            .unwrap();
    });
    assert!(told.recv().unwrap() > 0);
}

#[test]
fn a_deadline_at_the_gate_holds_while_the_gates_holder_spins_in_a_queue() {
    [true, false]
        .into_iter()
        .for_each(deadline_behind_a_spinner);
}

fn deadline_behind_a_spinner(lender: bool) {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (resource, (tell, told)) = (GlobalResource::new(0), mpsc::channel());
    let ((wake, woken), (ready, is_ready)) = (mpsc::channel(), mpsc::channel());
    let mut other = GlobalResource::new(0).handle().unwrap();
    let (_urgent, fire_urgent) = once(on(cores.cpus[0], 20).lender(lender), move |job| {
        ready.send(()).unwrap();
        woken.recv().unwrap();
        let mut limited = other.until(Instant::now() + Duration::from_millis(1));
        tell.send(limited.update_untested(job, |_: &mut u32| ()))
            .unwrap();
    });
    fire_urgent.fire();
    is_ready.recv().unwrap();
    let mut handle = resource.handle().unwrap();
    let counters = handle.monitor();
    let (low, fire_low) = once(
        on(cores.cpus[0], 10).spin_limit(Duration::MAX),
        move |job| {
            handle.update_untested(job, |n| *n += 1).unwrap();
        },
    );
    let mut handle = resource.handle().unwrap();
    let (holder, fire_holder) = once(on(cores.cpus[1], 30).fault_budget(1), move |job| {
        let body = |_: &mut u32| {
            fire_low.fire();
            while counters.counters().synchronisation_waits == 0 {}
            wake.send(()).unwrap();
            assert_eq!(told.recv(), Ok(Err(AccessError::TimedOut)));
        };
        handle.update(job, body, |_, _, _| true).unwrap();
    });
    fire_holder.fire();
    low.join();
    assert!(matches!(holder.join().end, left_rs::End::Completed));
}
