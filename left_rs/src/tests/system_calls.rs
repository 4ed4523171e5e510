//! Sections stay out of the kernel after a wait that has ended.

use std::sync::mpsc;

use super::probe;
use super::support::{self, on, once};
use crate::{GlobalResource, Job, LocalResource};

type Section = Box<dyn FnMut(&mut Job<'_>, &mut dyn FnMut()) + Send>;

fn sections(cpu: usize, global: bool) -> impl Fn() -> Section {
    let local = LocalResource::builder(0)
        .cpu(cpu)
        .ceiling(30)
        .build()
        .unwrap();
    let resource = GlobalResource::new(0);
    move || {
        let (local, mut handle) = (local.clone(), resource.handle().unwrap());
        Box::new(move |job, body| match global {
            true => handle.update_untested(job, |_| body()).unwrap(),
            false => local.update_untested(job, |_| body()).unwrap(),
        })
    }
}

fn futex_calls(section: &mut Section, job: &mut Job<'_>) -> u64 {
    let before = probe::futex_calls();
    (0..100).for_each(|_| section(job, &mut || ()));
    probe::futex_calls() - before
}

/// The urgent job may sleep for a reason of its own, such as a page fault or an emulator's lock.
/// The other job then runs and waits for it again, and waking that one takes a call. So a trial
/// may be made again. Handing the gate on would cost two calls per section in every trial.
fn assert_holds_for_both_kinds<R: PartialEq + std::fmt::Debug>(
    expected: R,
    trial: impl Fn(usize, bool) -> R,
) {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    for global in [true, false] {
        let mut seen = Vec::new();
        while !seen.contains(&expected) {
            assert!(seen.len() < 10, "{seen:?}, and never {expected:?}");
            seen.push(trial(cores.cpus[0], global));
        }
    }
}

#[test]
fn a_middle_job_that_has_waited_and_cannot_run_costs_an_urgent_one_no_system_call() {
    assert_holds_for_both_kinds((Some(0), 1, 1), |cpu, global| {
        let section = sections(cpu, global);
        let (mut highs, mut lows) = (section(), section());
        let (high, fire_high) = once(on(cpu, 30), move |job| futex_calls(&mut highs, job));
        let (middle, fire_middle) = once(on(cpu, 20), |_| ());
        let (_low, fire_low) = once(on(cpu, 10), move |job| {
            lows(job, &mut || assert!(fire_middle.fire() && fire_high.fire()));
        });
        fire_low.fire();
        let (high, middle) = (high.join(), middle.join());
        (high.state, high.report.gate_waits, middle.report.gate_waits)
    });
}

#[test]
fn nor_does_a_job_that_waited_while_the_urgent_one_slept_in_its_section() {
    assert_holds_for_both_kinds((Some(0), 1), |cpu, global| {
        let mut section = sections(cpu, global)();
        let (low, fire_low) = once(on(cpu, 10), |_| ());
        // It runs only once the job above it is blocked.
        let (wake, woken) = mpsc::channel();
        let mut waker = on(cpu, 5).prepare().unwrap();
        let (go, goes) = mpsc::channel();
        let waker = std::thread::spawn(move || {
            waker.attach().unwrap();
            goes.recv().unwrap();
            wake.send(()).unwrap();
        });
        let (high, fire_high) = once(on(cpu, 30), move |job| {
            section(job, &mut || {
                fire_low.fire();
                go.send(()).unwrap();
                woken.recv().unwrap();
            });
            futex_calls(&mut section, job)
        });
        fire_high.fire();
        waker.join().unwrap();
        (high.join().state, low.join().report.gate_waits)
    });
}
