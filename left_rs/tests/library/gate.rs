//! Rule 9 and priority ceilings, under the real scheduler.
//!
//! All tasks share one CPU. Firing a more urgent task's trigger preempts the caller at once, so the
//! order of the notes is the scheduler's doing and involves no timing.

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use left_rs::{
    End, Flow, GlobalResource, Job, LocalResource, Report, Retry, Task, TaskBuilder, Trigger,
};

use crate::support;

#[derive(Clone, Default)]
struct Notes(Arc<Mutex<Vec<&'static str>>>);

impl Notes {
    fn add(&self, note: &'static str) {
        self.0.lock().unwrap().push(note);
    }

    fn all(&self) -> Vec<&'static str> {
        self.0.lock().unwrap().clone()
    }
}

struct Core {
    cores: support::Cores,
    notes: Notes,
}

impl Core {
    fn take() -> Option<Self> {
        Some(Self {
            cores: support::real_time(1)?,
            notes: Notes::default(),
        })
    }

    fn task(&self, priority: i32) -> TaskBuilder {
        support::on(self.cores.cpus[0], priority).fault_budget(1)
    }

    fn local(&self, ceiling: i32) -> LocalResource<u32> {
        LocalResource::builder(0)
            .cpu(self.cores.cpus[0])
            .ceiling(ceiling)
            .build()
            .unwrap()
    }

    fn once(
        &self,
        task: TaskBuilder,
        mut work: impl FnMut(&Notes, &mut Job<'_>) + Send + 'static,
    ) -> (Task<Option<()>>, Trigger) {
        let notes = self.notes.clone();
        support::once(task, move |job| work(&notes, job))
    }

    fn noting(&self, priority: i32, note: &'static str) -> (Task<Option<()>>, Trigger) {
        self.once(self.task(priority), move |notes, _| notes.add(note))
    }

    fn run(&self, task: TaskBuilder, work: impl FnMut(&Notes, &mut Job<'_>) + Send + 'static) {
        let (task, trigger) = self.once(task, work);
        trigger.fire();
        finish(task);
    }
}

fn finish(task: Task<Option<()>>) -> Report {
    let finished = task.join();
    assert!(matches!(finished.end, End::Completed), "{:?}", finished.end);
    finished.report
}

#[test]
fn a_more_urgent_job_does_not_run_inside_a_global_access() {
    let Some(core) = Core::take() else { return };
    let ((high, fire_high), (control, fire_control)) =
        (core.noting(30, "high"), core.noting(30, "control"));
    let mut handle = GlobalResource::new(0).handle().unwrap();
    core.run(core.task(10), move |notes, job| {
        fire_control.fire();
        notes.add("before");
        let body = |_: &mut u32| {
            fire_high.fire();
            notes.add("inside");
        };
        handle.update_untested(job, body).unwrap();
        notes.add("after");
    });
    assert_eq!([control, high].map(|task| finish(task).gate_waits), [0, 1]);
    assert_eq!(
        core.notes.all(),
        ["control", "before", "inside", "high", "after"]
    );
}

#[test]
fn three_priorities_where_the_gate_goes_to_a_waiter_that_is_not_running() {
    let Some(core) = Core::take() else { return };
    let resource = GlobalResource::new(Vec::new());
    let updating = |priority, name| {
        let mut handle = resource.handle().unwrap();
        core.once(core.task(priority), move |notes, job| {
            handle
                .update_untested(job, |order| order.push(name))
                .unwrap();
            notes.add(name);
        })
    };
    let ((middle, fire_middle), (high, fire_high)) = (updating(20, "middle"), updating(30, "high"));
    let mut handle = resource.handle().unwrap();
    core.run(core.task(10), move |notes, job| {
        let body = |order: &mut Vec<&str>| {
            fire_middle.fire();
            fire_high.fire();
            order.push("low");
        };
        handle.update_untested(job, body).unwrap();
        notes.add("low");
    });
    assert_eq!(
        [middle, high].map(|task| finish(task).unprotected_jobs),
        [0, 0]
    );
    assert_eq!(
        resource.reader().unwrap().read(Vec::clone),
        ["low", "high", "middle"]
    );
    assert_eq!(core.notes.all(), ["high", "middle", "low"]);
}

#[test]
fn a_ceiling_holds_back_jobs_up_to_it_and_none_above() {
    let Some(core) = Core::take() else { return };
    // The lock of a resource that has gone is used again, under the new ceiling.
    drop(core.local(99));
    let (_other, local) = (core.local(99), core.local(20));
    let tasks = [
        core.noting(15, "below"),
        core.noting(20, "at"),
        core.noting(21, "above"),
    ];
    let triggers = tasks.each_ref().map(|(_, trigger)| trigger.clone());
    core.run(core.task(10), move |notes, job| {
        let body = |_: &mut u32| {
            triggers.iter().for_each(|trigger| assert!(trigger.fire()));
            notes.add("inside");
        };
        local.update_untested(job, body).unwrap();
        notes.add("after");
    });
    assert_eq!(tasks.map(|(task, _)| finish(task).gate_waits), [1, 1, 0]);
    assert_eq!(
        core.notes.all(),
        ["above", "inside", "at", "below", "after"]
    );
}

#[test]
fn requeueing_lets_an_urgent_job_in_between_tries_and_in_place_does_not() {
    for global in [false, true] {
        for (retry, expected) in [
            (Retry::InPlace, ["try", "try", "high"]),
            (Retry::Requeue, ["try", "high", "try"]),
        ] {
            let Some(core) = Core::take() else { return };
            let (high, fire_high) = core.noting(20, "high");
            let (local, mut handle) = (core.local(20), GlobalResource::new(0).handle().unwrap());
            core.run(core.task(10).retry(retry), move |notes, job| {
                let mut tries = 0;
                let body = |_: &mut u32| {
                    fire_high.fire();
                    notes.add("try");
                    tries += 1;
                    tries
                };
                let test = |_: &u32, _: &u32, tries: &u32| *tries == 2;
                let updated = if global {
                    handle.update(job, body, test)
                } else {
                    local.update(job, body, test)
                };
                assert_eq!(updated, Ok(2));
            });
            finish(high);
            assert_eq!(core.notes.all(), expected);
        }
    }
}

#[test]
fn only_the_boost_holds_back_a_thread_that_the_library_does_not_know() {
    for global in [false, true] {
        for (boost, expected) in [
            (None, ["stranger", "inside", "after"]),
            (Some(40), ["inside", "stranger", "after"]),
        ] {
            let Some(core) = Core::take() else { return };
            let (mut placement, notes) = (core.task(30).prepare().unwrap(), core.notes.clone());
            let ((wake, woken), (ready, is_ready)) = (mpsc::channel(), mpsc::channel());
            let stranger = std::thread::spawn(move || {
                placement.attach().unwrap();
                ready.send(()).unwrap();
                woken.recv().unwrap();
                notes.add("stranger");
            });
            is_ready.recv().unwrap();
            let (local, mut handle) = (core.local(35), GlobalResource::new(0).handle().unwrap());
            core.run(
                boost.into_iter().fold(core.task(10), TaskBuilder::boost),
                move |notes, job| {
                    let body = |_: &mut u32| {
                        wake.send(()).unwrap();
                        notes.add("inside");
                    };
                    let updated = if global {
                        handle.update_untested(job, body)
                    } else {
                        local.update_untested(job, body)
                    };
                    updated.unwrap();
                    notes.add("after");
                },
            );
            stranger.join().unwrap();
            assert_eq!(core.notes.all(), expected);
        }
    }
}

#[test]
fn a_job_gives_up_at_the_gate_limit_once_and_is_counted() {
    let Some(core) = Core::take() else { return };
    let resource = GlobalResource::builder(0)
        .overrun_limit(Duration::from_millis(1))
        .build();
    let (mut urgent, mut stalled) = (resource.handle().unwrap(), resource.handle().unwrap());
    let (done, is_done) = mpsc::channel();
    let job = move |(): &mut (), job: &mut Job<'_>| {
        urgent.update_untested(job, |n| *n += 1)?;
        done.send(()).unwrap();
        Ok(Flow::Continue)
    };
    let limited = core.task(20).gate_limit(Duration::from_millis(1));
    let (high, fire_high) = limited
        .spawn_sporadic(Duration::from_nanos(1), (), job)
        .unwrap();
    core.run(core.task(10), move |_, job| {
        let body = |n: &mut u32| {
            // Two jobs run while the first execution sleeps.
            for _ in *n..2 {
                fire_high.fire();
                is_done.recv().unwrap();
            }
            *n += 10;
        };
        stalled.update_untested(job, body).unwrap();
    });
    let report = high.stop().report;
    assert_eq!(
        (report.jobs, report.gate_waits, report.unprotected_jobs),
        (2, 2, 2)
    );
    assert_eq!(resource.reader().unwrap().read(|n| *n), 12);
}

#[test]
fn a_job_that_wakes_in_its_middle_waits_at_the_gate_before_it_joins() {
    let Some(core) = Core::take() else { return };
    let (wake, woken) = mpsc::channel();
    let mut other = GlobalResource::new(0).handle().unwrap();
    let (high, fire_high) = core.once(core.task(20), move |notes, job| {
        woken.recv().unwrap();
        other
            .update_untested(job, |_: &mut u32| notes.add("high"))
            .unwrap();
    });
    let mut handle = GlobalResource::new(0).handle().unwrap();
    core.run(core.task(10), move |notes, job| {
        fire_high.fire();
        let body = |_: &mut u32| {
            wake.send(()).unwrap();
            notes.add("low");
        };
        handle.update_untested(job, body).unwrap();
    });
    assert_eq!(finish(high).gate_waits, 1);
    assert_eq!(core.notes.all(), ["low", "high"]);
}

#[test]
fn no_local_section_starts_while_the_gates_holder_sleeps_in_a_queue() {
    let Some(core) = Core::take() else { return };
    let (resource, local) = (GlobalResource::new(0), core.local(30));
    let mut handle = resource.handle().unwrap();
    let sleeping = core.task(30).spin_limit(Duration::ZERO);
    let (high, fire_high) = core.once(sleeping, move |notes, job| {
        let body = |_: &mut u32| notes.add("high");
        handle.update_untested(job, body).unwrap();
    });
    let (low, fire_low) = core.once(core.task(10), move |notes, job| {
        fire_high.fire();
        local.update_untested(job, |_| notes.add("low")).unwrap();
    });
    crate::loans::hold(&resource, core.cores.cpus[0], || {
        fire_low.fire();
        support::wait_until(|| low.report().gate_waits + low.report().jobs > 0);
    });
    assert_eq!([high, low].map(|task| finish(task).gate_waits), [0, 1]);
    assert_eq!(core.notes.all(), ["high", "low"]);
}

#[test]
fn a_panic_frees_the_core() {
    let Some(core) = Core::take() else { return };
    let (high, fire_high) = core.noting(20, "high");
    let mut handle = GlobalResource::new(0).handle().unwrap();
    core.run(core.task(10), move |notes, job| {
        let body = |_: &mut u32| {
            fire_high.fire();
            std::panic::resume_unwind(Box::new(()))
        };
        let update = std::panic::AssertUnwindSafe(|| handle.update_untested::<()>(job, body));
        assert!(std::panic::catch_unwind(update).is_err());
        notes.add("caught");
    });
    finish(high);
    assert_eq!(core.notes.all(), ["high", "caught"]);
}

#[test]
fn the_gate_limit_also_bounds_the_wait_for_a_stalled_local_holder() {
    let Some(core) = Core::take() else { return };
    let (local, (done, is_done)) = (core.local(20), mpsc::channel());
    let (limited, wanted) = (
        core.task(20).gate_limit(Duration::from_millis(1)),
        local.clone(),
    );
    let (high, fire_high) = core.once(limited, move |_, job| {
        done.send(wanted.read(job, |n| *n)).unwrap()
    });
    core.run(core.task(10), move |_, job| {
        let stall = |_: &u32| {
            fire_high.fire();
            is_done.recv().unwrap()
        };
        assert_eq!(
            local.read(job, stall),
            Ok(Err(left_rs::AccessError::TimedOut))
        );
    });
    assert_eq!(finish(high).unprotected_jobs, 1);
}

#[test]
fn a_deadline_holds_at_the_gate() {
    let Some(core) = Core::take() else { return };
    let ((wake, woken), (done, is_done)) = (mpsc::channel(), mpsc::channel());
    let mut other = GlobalResource::new(0).handle().unwrap();
    let (high, fire_high) = core.once(core.task(20), move |_, job| {
        woken.recv().unwrap();
        let mut limited = other.until(std::time::Instant::now() + Duration::from_millis(1));
        // The later deadline does not lift the earlier, nor does its end.
        let far = std::time::Instant::now() + support::PATIENCE;
        let first = limited.until(far).update_untested(job, |_: &mut u32| ());
        done.send([first, limited.update_untested(job, |_| ())])
            .unwrap();
    });
    let mut handle = GlobalResource::new(0).handle().unwrap();
    core.run(core.task(10), move |_, job| {
        fire_high.fire();
        let stall = |_: &mut u32| {
            wake.send(()).unwrap();
            is_done.recv().unwrap()
        };
        let timed_out = Err(left_rs::AccessError::TimedOut);
        assert_eq!(handle.update_untested(job, stall), Ok([timed_out; 2]));
    });
    assert_eq!(finish(high).unprotected_jobs, 0);
}

#[test]
fn in_a_process_a_job_that_is_refused_its_boost_is_counted_once() {
    let Some(_cores) = crate::child::with_real_time(1) else {
        return;
    };
    crate::child::isolated(|| {
        let task = Task::builder("boosted").cpu(left_rs::preflight::usable_cpus()[0]);
        let mut task = task.priority(10).boost(40).prepare().unwrap();
        let mut handle = GlobalResource::new(0).handle().unwrap();
        let mut two_updates = || {
            let mut job = task.job().unwrap();
            (0..2).for_each(|_| handle.update_untested(&mut job, |n| *n += 1).unwrap());
            drop(job);
            task.monitor().report().unprotected_jobs
        };
        assert_eq!(two_updates(), 0);
        crate::thread::give_up_rights();
        assert_eq!(two_updates(), 1);
    });
}
