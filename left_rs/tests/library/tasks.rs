//! Releases, reports, and the ways in which a task ends.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use left_rs::{AccessError, End, Flow, Overrun, Task, TaskBuilder};
use nix::sched::{sched_getaffinity, sched_getcpu};
use nix::unistd::Pid;

use crate::thread::Settings;
use crate::{child, support};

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
    let settings = Settings::current();
    (
        settings.policy & !libc::SCHED_RESET_ON_FORK,
        settings.priority,
    )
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

#[test]
fn after_a_slow_job_a_sporadic_task_runs_every_event_a_gap_apart() {
    const GAP: Duration = Duration::from_millis(5);
    let (go, gone) = mpsc::channel::<()>();
    let job = move |starts: &mut Vec<Instant>, job: &mut left_rs::Job<'_>| {
        starts.push(job.release() + job.latency());
        let _ = gone.recv();
        if starts.len() == 1 {
            std::thread::sleep(GAP * 10);
        }
        Ok(if starts.len() < 8 {
            Flow::Continue
        } else {
            Flow::Stop
        })
    };
    let (task, trigger) = task()
        .backlog(8)
        .spawn_sporadic(GAP, Vec::new(), job)
        .unwrap();
    assert_eq!([(); 8].map(|()| trigger.fire()), [true; 8]);
    drop(go);
    let finished = task.join();
    let gaps: Vec<_> = finished.state.windows(2).map(|w| w[1] - w[0]).collect();
    assert!(
        gaps.len() == 7 && gaps.iter().all(|&gap| gap >= GAP),
        "{gaps:?}"
    );
    assert!(finished.report.overruns >= 1);
}

#[test]
fn in_a_process_that_was_stopped_no_stale_job_runs() {
    const PERIOD: Duration = Duration::from_millis(10);
    child::isolated(|| {
        let task = task().spawn_periodic(PERIOD, Duration::ZERO, |worst, job| {
            *worst = job.latency().max(*worst);
            Ok(Flow::Continue)
        });
        let task = task.unwrap();
        let pause = "kill -STOP $PPID; sleep 0.3; kill -CONT $PPID";
        let mut shell = std::process::Command::new("sh");
        assert!(shell.args(["-c", pause]).status().unwrap().success());
        let jobs = task.report().jobs;
        while task.report().jobs < jobs + 2 {
            std::thread::sleep(PERIOD);
        }
        let left_rs::Finished { state, report, .. } = task.stop();
        assert!(state < PERIOD, "a job ran {state:?} after its release");
        assert!(
            report.overruns >= 1 && report.deadline_misses >= 1 && report.skipped_releases >= 10,
            "{report:?}"
        );
    });
}

#[test]
fn an_adopted_loop_keeps_the_grid_and_the_overrun_policy() {
    for overrun in [Overrun::Skip, Overrun::CatchUp] {
        let mut task = task().period(PERIOD).overrun(overrun).prepare().unwrap();
        let first = task.next_job().unwrap().release();
        std::thread::sleep(PERIOD * 3);
        let job = task.next_job().unwrap();
        let skipped = job.skipped_releases();
        assert!(job.release() <= Instant::now());
        assert_eq!(job.release() - first, PERIOD * (skipped as u32 + 1));
        assert!(if overrun == Overrun::Skip {
            skipped >= 3
        } else {
            skipped == 0
        });
        drop(job);
        assert_eq!(task.report().overruns, 1);
    }
    let error = crate::adopted(0).next_job().unwrap_err();
    assert!(error.to_string().contains(".period("), "{error}");
}

#[test]
fn a_job_shifts_the_next_release_and_changes_the_period() {
    let task = task().overrun(Overrun::CatchUp);
    let task = task.spawn_periodic(PERIOD, Vec::new(), |jobs, job| {
        jobs.push((job.release(), job.deadline().unwrap() - job.release()));
        match jobs.len() {
            1 => [300, -100]
                .into_iter()
                .for_each(|by| job.shift_next_release(by).unwrap()),
            2 => assert!(job.set_period(Duration::ZERO).is_err()),
            3 => job.set_period(PERIOD / 2).unwrap(),
            4 => job.shift_next_release(i64::MIN).unwrap(),
            5 => {}
            _ => return Ok(Flow::Stop),
        }
        Ok(Flow::Continue)
    });
    let jobs = task.unwrap().join().state;
    let steps = jobs.windows(2).map(|w| (w[1].0 - w[0].0).as_nanos());
    assert_eq!(
        steps.collect::<Vec<_>>(),
        [2_000_200, 2_000_000, 1_000_000, 1, 1_000_000]
    );
    assert_eq!((jobs[2].1, jobs[3].1), (PERIOD, PERIOD / 2));
    let mut aperiodic = crate::adopted(0);
    aperiodic.job().unwrap().shift_next_release(1).unwrap_err();
}

#[test]
fn another_thread_restarts_the_window_of_the_percentiles() {
    let mut task = crate::adopted(0);
    let monitor = task.monitor();
    let mut late_by = |millis, jobs| {
        for _ in 0..jobs {
            drop(task.job_released_at(Instant::now() - Duration::from_millis(millis)));
        }
    };
    late_by(1000, 2);
    late_by(10, 98);
    let before = monitor.report();
    assert!(before.latency.p50 >= Duration::from_millis(10));
    assert!(before.latency.p90 < Duration::from_secs(1));
    assert!(before.latency.p99 >= Duration::from_secs(1));
    assert_eq!(before.response.max, before.worst_response);

    crate::thread::on_a_thread(|| monitor.restart_window());
    late_by(10, 3);
    let after = monitor.report();
    assert_eq!((after.jobs, after.window_jobs), (103, 3));
    assert!(after.response.p50 < Duration::from_secs(1));
    assert_eq!(after.worst_response, before.worst_response);
}

#[test]
fn a_short_and_a_long_job_are_both_timed_in_full() {
    for length in [Duration::from_micros(20), PERIOD] {
        let mut task = crate::adopted(0);
        let before = Instant::now();
        let job = task.job().unwrap();
        while job.release().elapsed() < length {}
        drop(job);
        let (most, response) = (before.elapsed(), task.report().worst_response);
        assert!(response >= length - length / 500, "{response:?}");
        assert!(response <= most + most / 500, "{response:?} of {most:?}");
    }
}
