//! Releases, reports, and the ways in which a task ends.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use left_rs::{AccessError, End, Flow, Overrun, Task, TaskBuilder};
use nix::sched::{sched_getaffinity, sched_getcpu};
use nix::unistd::Pid;

use crate::support;

const PERIOD: Duration = Duration::from_millis(2);

fn task() -> TaskBuilder {
    Task::builder("test").best_effort(true)
}

/// The release times of five jobs, and the releases skipped before each. The first job overruns.
fn releases_after_an_overrun(overrun: Overrun) -> (Vec<(Duration, u64)>, left_rs::Report) {
    let start = Instant::now() + PERIOD;
    let task = task().overrun(overrun).start_at(start).offset(PERIOD / 2);
    let task = task.spawn_periodic(PERIOD, Vec::new(), move |releases, job| {
        assert!(
            job.release() + job.latency() <= Instant::now(),
            "released early"
        );
        assert_eq!(job.deadline(), Some(job.release() + PERIOD));
        if releases.is_empty() {
            std::thread::sleep(PERIOD * 3);
        }
        releases.push((job.release() - start, job.skipped_releases()));
        Ok(if releases.len() < 5 {
            Flow::Continue
        } else {
            Flow::Stop
        })
    });
    let finished = task.unwrap().join();
    assert!(matches!(finished.end, End::Completed), "{:?}", finished.end);
    let report = finished.report;
    assert!(report.overruns >= 1 && report.deadline_misses >= 1 && !report.real_time);
    assert!(report.worst_response >= PERIOD * 3 && report.worst_response > report.mean_response);
    (finished.state, report)
}

#[test]
fn after_an_overrun_skipping_counts_what_it_leaves_out() {
    let (releases, report) = releases_after_an_overrun(Overrun::Skip);
    assert!(releases[1].1 >= 3);
    let mut period = 0;
    for &(release, skipped) in &releases {
        period += skipped as u32;
        assert_eq!(release, PERIOD / 2 + PERIOD * period, "off the grid");
        period += 1;
    }
    assert_eq!(report.skipped_releases + report.jobs, u64::from(period));
}

#[test]
fn after_an_overrun_catching_up_runs_every_release() {
    let (releases, report) = releases_after_an_overrun(Overrun::CatchUp);
    assert_eq!(
        releases,
        [0, 1, 2, 3, 4].map(|n| (PERIOD / 2 + PERIOD * n, 0))
    );
    assert!(report.worst_latency >= PERIOD * 2);
}

#[test]
fn a_sporadic_task_keeps_its_gap_and_counts_what_overflows() {
    let ((started, has_started), (go, gone)) = (mpsc::channel(), mpsc::channel::<()>());
    let job = move |releases: &mut Vec<Instant>, job: &mut left_rs::Job<'_>| {
        assert!(job.release() <= Instant::now());
        releases.push(job.release());
        started.send(()).unwrap();
        let _ = gone.recv();
        Ok(if releases.len() < 3 {
            Flow::Continue
        } else {
            Flow::Stop
        })
    };
    let (task, trigger) = task()
        .backlog(2)
        .spawn_sporadic(PERIOD * 10, Vec::new(), job)
        .unwrap();
    assert!(trigger.fire());
    has_started.recv().unwrap();
    assert_eq!([(); 4].map(|()| trigger.fire()), [true, true, false, false]);
    drop(go);
    let finished = task.join();
    assert_eq!(
        (finished.report.jobs, finished.report.dropped_triggers),
        (3, 2)
    );
    assert!(
        finished
            .state
            .windows(2)
            .all(|pair| pair[1] - pair[0] >= PERIOD * 10)
    );
    assert!(!trigger.fire(), "the task has ended");
}

#[test]
fn an_error_is_counted_and_stops_the_task_only_on_request() {
    let run = |stop| {
        let task = task()
            .stop_on_error(stop)
            .spawn_periodic(PERIOD, 0, |jobs, _| {
                *jobs += 1;
                if *jobs < 3 {
                    Err(AccessError::BudgetExhausted)
                } else {
                    Ok(Flow::Stop)
                }
            });
        task.unwrap().join()
    };
    let (carried_on, stopped) = (run(false), run(true));
    assert!(matches!(carried_on.end, End::Completed));
    assert_eq!((carried_on.state, carried_on.report.failed_jobs), (3, 2));
    assert_eq!(carried_on.last_error, Some(AccessError::BudgetExhausted));
    assert!(matches!(stopped.end, End::Failed(AccessError::BudgetExhausted)) && stopped.state == 1);
}

#[test]
fn a_panic_ends_the_task_and_its_state_comes_back() {
    let task = task().spawn_periodic(PERIOD, 0, |jobs, _| {
        *jobs += 1;
        std::panic::resume_unwind(Box::new("boom"))
    });
    let finished = task.unwrap().join();
    assert!(
        matches!(finished.end, End::Panicked(payload) if payload.downcast_ref() == Some(&"boom"))
    );
    assert_eq!((finished.state, finished.report.jobs), (1, 1));
}

#[test]
fn stopping_or_dropping_wakes_a_task_however_long_its_period() {
    let _watchdog = support::watchdog(support::PATIENCE);
    for drop_it in [false, true] {
        let (ran, has_run) = mpsc::channel();
        let task = task().spawn_periodic(Duration::MAX, (), move |(), _| {
            ran.send(()).unwrap();
            Ok(Flow::Continue)
        });
        let (task, ()) = (task.unwrap(), has_run.recv().unwrap());
        let monitor = task.monitor();
        assert!(!task.is_finished());
        if drop_it {
            drop(task)
        } else {
            assert!(matches!(task.stop().end, End::Stopped))
        }
        assert_eq!(has_run.try_recv(), Err(mpsc::TryRecvError::Disconnected));
        assert_eq!(
            (monitor.report().jobs, monitor.report().deadline_misses),
            (1, 0)
        );
    }
}

#[test]
fn the_stack_is_touched_before_the_first_job() {
    fn page_faults() -> i64 {
        use nix::sys::resource::{UsageWho, getrusage};
        getrusage(UsageWho::RUSAGE_THREAD)
            .unwrap()
            .minor_page_faults()
    }
    #[inline(never)]
    fn use_a_megabyte() {
        std::hint::black_box(&mut [1_u8; 1 << 20]);
    }
    let task = task()
        .stack_size(1500 << 10)
        .spawn_periodic(PERIOD, 0, |faults, _| {
            let before = page_faults();
            use_a_megabyte();
            *faults = page_faults() - before;
            Ok(Flow::Stop)
        });
    let faults = task.unwrap().join().state;
    assert!(faults < 16, "{faults} faults for 256 pages");
}

fn policy_and_priority() -> (i32, i32) {
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: `parameters` outlives the call.
    unsafe {
        libc::sched_getparam(0, &mut parameters);
        (libc::sched_getscheduler(0), parameters.sched_priority)
    }
}

#[test]
fn a_task_runs_pinned_and_fifo_on_every_usable_cpu() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    for &cpu in &cores.cpus {
        let task = Task::builder("pinned")
            .cpu(cpu)
            .priority(42)
            .best_effort_if_refused()
            .spawn_periodic(PERIOD, None, |seen, job| {
                *seen = Some((
                    sched_getcpu().unwrap(),
                    policy_and_priority(),
                    job.is_real_time(),
                ));
                Ok(Flow::Stop)
            });
        let finished = task.unwrap().join();
        assert_eq!(finished.state, Some((cpu, (libc::SCHED_FIFO, 42), true)));
        assert!(finished.report.real_time);
    }
}

#[test]
fn an_adopted_task_leaves_the_host_alone_and_reads_back_what_it_has() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let placement = || {
        (
            sched_getaffinity(Pid::from_raw(0)).unwrap(),
            policy_and_priority(),
        )
    };
    let mut task = crate::adopted(0);
    let before = placement();
    assert!(!task.job().unwrap().is_real_time());
    assert_eq!(placement(), before);
    let mut host = Task::builder("host")
        .cpu(cores.cpus[0])
        .priority(7)
        .prepare()
        .unwrap();
    let callback = move || {
        host.attach().unwrap();
        let before = placement();
        assert!(
            task.job().unwrap().is_real_time(),
            "it attaches again on a new thread"
        );
        assert_eq!(placement(), before);
    };
    std::thread::spawn(callback).join().unwrap();
}

#[test]
fn an_adopted_job_counts_from_the_release_it_is_given() {
    let mut task = Task::builder("late").deadline(PERIOD).prepare().unwrap();
    let release = Instant::now() - PERIOD * 2;
    assert_eq!(task.job_released_at(release).unwrap().release(), release);
    let report = task.monitor().report();
    assert!(
        report.deadline_misses == 1 && report.worst_latency >= PERIOD * 2,
        "{report:?}"
    );
}
