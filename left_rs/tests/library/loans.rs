//! What a borrower has while a loan lasts, and what is left when it ends.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use left_rs::{
    AccessError, GlobalResource, Handle, Job, LocalResource, Task, TaskBuilder, Trigger,
};

use crate::support::{self, await_priority, on, once, running_priority, wait_until};
use crate::thread::{self, Settings};

type Outcome = Result<(), AccessError>;

/// Its waiters need their lenders, and never evict.
pub fn limited() -> GlobalResource<u32> {
    GlobalResource::builder(0)
        .overrun_limit(Duration::MAX)
        .build()
}

/// A task that makes one update when it is fired, with a deadline if it has `patience`.
pub fn waiter(
    task: TaskBuilder,
    resource: &GlobalResource<u32>,
    patience: Option<Duration>,
) -> (Task<Option<Outcome>>, Trigger) {
    let mut handle = resource.handle().unwrap();
    once(task, move |job| add(&mut handle, job, patience))
}

fn add(handle: &mut Handle<u32>, job: &mut Job<'_>, patience: Option<Duration>) -> Outcome {
    match patience.map(|patience| Instant::now() + patience) {
        Some(deadline) => handle.until(deadline).update_untested(job, |n| *n += 1),
        None => handle.update_untested(job, |n| *n += 1),
    }
}

/// Runs `body` in an update of the calling thread, as an ordinary task on `cpu`.
pub fn hold_here(resource: &GlobalResource<u32>, cpu: usize, body: impl FnOnce()) {
    let task = Task::builder("holder").cpu(cpu).lender(false);
    let (mut task, mut body) = (task.prepare().unwrap(), Some(body));
    let (mut handle, mut job) = (resource.handle().unwrap(), task.job().unwrap());
    let run = |_: &mut u32| body.take().expect("it is not evicted")();
    handle.update_untested(&mut job, run).unwrap();
}

pub fn hold(resource: &GlobalResource<u32>, cpu: usize, body: impl FnOnce() + Send) {
    thread::on_a_thread(|| hold_here(resource, cpu, body));
}

/// As `support::real_time`, for a test in which a real-time thread loops. Under qemu-user, it could
/// starve the thread that holds the emulator's own mutex.
fn cores_to_loop_on(count: usize) -> Option<support::Cores> {
    support::real_time(count).filter(|_| !support::under_qemu_user())
}

/// Keeps the CPU until `done`.
fn loop_until(mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < support::PATIENCE / 4, "it loops for ever");
    }
}

#[test]
fn a_waiter_lends_its_priority_and_one_below_if_it_must_be_able_to_act() {
    let plain = || GlobalResource::new(0);
    for (resource, priority, lender, lent, direct_loans) in [
        (plain(), 80, true, 80, 0),
        (limited(), 80, true, 79, 0),
        (limited(), 80, false, 80, 1),
        // There is none below, so the waiter goes up.
        (limited(), 1, true, 1, 0),
    ] {
        let Some(cores) = support::real_time(1) else {
            return;
        };
        let task = on(cores.cpus[0], priority).lender(lender);
        let mut handle = resource.handle().unwrap();
        let (task, trigger) = once(task, move |job| {
            add(&mut handle, job, None).unwrap();
            Settings::current().priority
        });
        thread::on_a_thread(|| {
            hold_here(&resource, cores.cpus[0], || {
                trigger.fire();
                await_priority(lent);
            });
            assert_eq!(running_priority(), 0);
        });
        let finished = task.join();
        let loans = (finished.report.priority_loans, finished.report.direct_loans);
        assert_eq!((finished.state, loans), (Some(priority), (1, direct_loans)));
    }
}

#[test]
fn a_waiter_of_the_lowest_priority_keeps_its_deadline_behind_a_holder_that_loops() {
    let Some(cores) = cores_to_loop_on(1) else {
        return;
    };
    let (resource, soon) = (GlobalResource::new(0), Some(Duration::from_millis(20)));
    let (task, trigger) = waiter(on(cores.cpus[0], 1), &resource, soon);
    hold(&resource, cores.cpus[0], || {
        trigger.fire();
        loop_until(|| task.report().jobs == 1);
    });
    assert_eq!(task.join().state, Some(Err(AccessError::TimedOut)));
}

#[test]
fn a_loan_stays_when_another_lender_gives_up() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (resource, soon) = (limited(), Some(Duration::from_millis(50)));
    let (patient, fire_patient) = waiter(on(cores.cpus[1], 60), &resource, None);
    let (hurried, fire_hurried) = waiter(on(cores.cpus[0], 80), &resource, soon);
    hold(&resource, cores.cpus[0], || {
        fire_patient.fire();
        await_priority(59);
        fire_hurried.fire();
        let hurried = hurried.join();
        let timed_out = Some(Err(AccessError::TimedOut));
        assert_eq!(
            (hurried.state, hurried.report.priority_loans),
            (timed_out, 1)
        );
        await_priority(59);
    });
    assert_eq!(patient.join().state, Some(Ok(())));
}

#[test]
fn the_priority_of_a_job_at_the_gate_is_passed_on_until_that_gives_up() {
    let Some(cores) = cores_to_loop_on(1) else {
        return;
    };
    let (cpu, resource) = (cores.cpus[0], limited());
    let (task, trigger) = waiter(on(cpu, 50), &resource, None);
    let impatient = on(cpu, 90).gate_limit(Duration::from_millis(200));
    let (job, fire_job) = once(impatient, |_| ());
    hold(&resource, cpu, || {
        trigger.fire();
        loop_until(|| running_priority() == 49);
        fire_job.fire();
        loop_until(|| running_priority() == 88);
        // Left above the waiter, this loop would keep it from ever acting.
        loop_until(|| job.report().jobs == 1 && running_priority() == 49);
    });
    assert_eq!(job.join().report.unprotected_jobs, 1);
    assert_eq!(task.join().state, Some(Ok(())));
}

#[test]
fn a_job_that_gives_up_at_the_gate_does_not_hide_another_of_its_priority() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let (cpu, resource) = (cores.cpus[0], limited());
    let (_task, trigger) = waiter(on(cpu, 50), &resource, None);
    let (patient, fire_patient) = once(on(cpu, 90), |_| ());
    let (impatient, fire_impatient) = once(on(cpu, 90).gate_limit(Duration::ZERO), |_| ());
    hold(&resource, cpu, || {
        trigger.fire();
        await_priority(49);
        fire_patient.fire();
        await_priority(89);
        fire_impatient.fire();
        wait_until(|| impatient.report().unprotected_jobs == 1);
        await_priority(89);
    });
    assert_eq!(patient.join().report.unprotected_jobs, 0);
}

#[test]
fn a_lender_that_was_blocked_on_a_looping_holder_is_free_for_the_next_loan() {
    let Some(cores) = cores_to_loop_on(2) else {
        return;
    };
    // On another CPU, the kernel spins in the lender for as long as the holder runs.
    for looping_on in &cores.cpus[..2] {
        loan_after_a_looping_holder(cores.cpus[0], *looping_on);
    }
}

fn loan_after_a_looping_holder(cpu: usize, looping_on: usize) {
    let (stalled, next) = (limited(), limited());
    let [mut first, mut second] = [&stalled, &next].map(|resource| resource.handle().unwrap());
    let (tell, told) = mpsc::channel();
    let (task, trigger) = once(on(cpu, 80), move |job| {
        let outcome = add(&mut first, job, Some(Duration::from_millis(50)));
        tell.send(outcome).unwrap();
        let before = thread::sleeps();
        add(&mut second, job, None).map(|()| thread::sleeps() - before)
    });
    let monitor = task.monitor();
    hold(&next, cpu, move || {
        std::thread::spawn(move || {
            hold_here(&stalled, looping_on, || {
                // So it also keeps a lender from running, unless that is raised.
                thread::set_policy(0, libc::SCHED_FIFO, 10);
                trigger.fire();
                wait_until(|| monitor.report().priority_loans > 0);
                loop_until(|| monitor.report().jobs == 1);
                support::leave_real_time();
            });
        });
        assert_eq!(told.recv(), Ok(Err(AccessError::TimedOut)));
        await_priority(79);
    });
    let finished = task.join();
    let loans = (finished.report.priority_loans, finished.report.direct_loans);
    assert_eq!(loans, (2, 0));
    // To wait until the kernel gives ordinary threads their turn would take thousands.
    assert!(
        matches!(finished.state, Some(Ok(..1000))),
        "{:?}",
        finished.state
    );
}

#[test]
fn two_members_in_a_row_both_finish_before_work_one_priority_below_the_waiter() {
    let Some(cores) = cores_to_loop_on(1) else {
        return;
    };
    let (cpu, resource) = (cores.cpus[0], limited());
    let (urgent, fire_urgent) = waiter(on(cpu, 80), &resource, None);
    let monitor = urgent.monitor();
    let (unrelated, fire_unrelated) = once(on(cpu, 79), move |_| {
        fire_urgent.fire();
        loop_until(|| monitor.report().jobs == 1);
    });
    let mut second = resource.handle().unwrap();
    let joined = second.monitor();
    std::thread::scope(|scope| {
        let (go, goes) = mpsc::channel();
        let second = scope.spawn(move || {
            let mut task = Task::builder("second").cpu(cpu).prepare().unwrap();
            goes.recv().unwrap();
            // Ordinary threads get a turn now and then in any case, so the priority must tell.
            let body = |_: &mut u32| loop_until(|| running_priority() == 79);
            second.update_untested(&mut task.job().unwrap(), body)
        });
        let (mut first, mut task) = (resource.handle().unwrap(), crate::adopted(1));
        scope.spawn(move || {
            thread::set_cpus(0, &[cpu]);
            let body = |_: &mut u32| {
                go.send(()).unwrap();
                wait_until(|| joined.counters().synchronisation_waits == 1);
                fire_unrelated.fire();
            };
            first
                .update(&mut task.job().unwrap(), body, |_, _, _| true)
                .unwrap();
        });
        assert_eq!(second.join().unwrap(), Ok(()));
    });
    assert_eq!(
        [
            unrelated.join().state.is_some(),
            urgent.join().state == Some(Ok(()))
        ],
        [true; 2]
    );
}

#[test]
fn a_gate_limit_and_a_deadline_hold_while_the_gates_holder_loops() {
    for has_deadline in [false, true] {
        let Some(cores) = cores_to_loop_on(1) else {
            return;
        };
        let (cpu, soon) = (cores.cpus[0], Duration::from_millis(20));
        let ((wake, woken), (tell, told)) = (mpsc::channel(), mpsc::channel());
        let mut other = GlobalResource::new(0).handle().unwrap();
        let high = on(cpu, 20).gate_limit(if has_deadline { Duration::MAX } else { soon });
        let (high, fire_high) = once(high, move |job| {
            woken.recv().unwrap();
            let outcome = add(&mut other, job, has_deadline.then_some(soon));
            tell.send(()).unwrap();
            outcome
        });
        let mut handle = GlobalResource::new(0).handle().unwrap();
        let (low, fire_low) = once(on(cpu, 10), move |job| {
            fire_high.fire();
            let body = |_: &mut u32| {
                wake.send(()).unwrap();
                loop_until(|| told.try_recv().is_ok());
                running_priority()
            };
            handle.update_untested(job, body)
        });
        fire_low.fire();
        assert_eq!(low.join().state, Some(Ok(10)));
        let outcome = [Ok(()), Err(AccessError::TimedOut)][usize::from(has_deadline)];
        assert_eq!(high.join().state, Some(outcome));
    }
}

#[test]
fn a_gate_limit_holds_while_a_local_resources_holder_loops() {
    let Some(cores) = cores_to_loop_on(1) else {
        return;
    };
    let (cpu, (tell, told)) = (cores.cpus[0], mpsc::channel());
    let local = LocalResource::builder(0)
        .cpu(cpu)
        .ceiling(20)
        .build()
        .unwrap();
    let (wanted, limited) = (
        local.clone(),
        on(cpu, 20).gate_limit(Duration::from_millis(20)),
    );
    let (_high, fire_high) = once(limited, move |job| tell.send(wanted.read(job, |n| *n)));
    let (low, fire_low) = once(on(cpu, 10), move |job| {
        local.read(job, |_| {
            fire_high.fire();
            loop_until(|| told.try_recv() == Ok(Err(AccessError::TimedOut)));
        })
    });
    fire_low.fire();
    assert_eq!(low.join().state, Some(Ok(())));
}

#[test]
fn what_the_host_sets_during_a_loan_is_kept() {
    let (other, fifo) = (libc::SCHED_OTHER, libc::SCHED_FIFO);
    for (from, to) in [((other, 0), (fifo, 30)), ((fifo, 20), (other, 0))] {
        let Some(cores) = support::real_time(2) else {
            return;
        };
        let resource = limited();
        let (task, trigger) = waiter(on(cores.cpus[1], 80), &resource, None);
        thread::on_a_thread(|| {
            thread::set_policy(0, from.0, from.1);
            hold_here(&resource, cores.cpus[0], || {
                trigger.fire();
                await_priority(79);
                thread::set_policy(0, to.0, to.1);
            });
            drop(task.join());
            let now = Settings::current();
            assert_eq!(((now.policy, now.priority), running_priority()), (to, to.1));
            support::leave_real_time();
        });
    }
}

#[test]
fn a_waiter_that_the_host_has_lowered_lends_below_what_it_has_now() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let resource = limited();
    let mut handle = resource.handle().unwrap();
    let (_task, trigger) = once(on(cores.cpus[0], 80), move |job| {
        thread::set_policy(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, 20);
        add(&mut handle, job, None)
    });
    hold(&resource, cores.cpus[0], || {
        trigger.fire();
        await_priority(19);
    });
}

#[test]
fn what_the_host_sets_before_or_during_a_boost_is_kept() {
    let Some(_cores) = support::real_time(1) else {
        return;
    };
    thread::on_a_thread(|| {
        let mut handle = GlobalResource::new(0).handle().unwrap();
        let mut task = Task::builder("hosted").boost(60).prepare().unwrap();
        let mut update = |during: &dyn Fn()| {
            let body = |_: &mut u32| (Settings::current().priority, during());
            let inside = handle.update_untested(&mut task.job().unwrap(), body);
            (inside.unwrap().0, Settings::current())
        };
        thread::set_timer_slack(12_345);
        let before = Settings::current();
        assert_eq!(update(&|| ()), (60, before));
        thread::set_policy(0, libc::SCHED_RR, 20);
        let promoted = Settings::current();
        assert_eq!(update(&|| ()), (60, promoted));
        let (_, after) = update(&|| thread::set_policy(0, libc::SCHED_FIFO, 30));
        assert_eq!((after.policy, after.priority), (libc::SCHED_FIFO, 30));
        support::leave_real_time();
    });
}

#[test]
fn a_thread_that_is_started_on_loan_is_ordinary() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let resource = limited();
    let (_task, trigger) = waiter(on(cores.cpus[0], 80), &resource, None);
    hold(&resource, cores.cpus[0], || {
        trigger.fire();
        await_priority(79);
        let started = thread::on_a_thread(|| (Settings::current().policy, running_priority()));
        assert_eq!(started, (libc::SCHED_OTHER, 0));
    });
}
