//! A thread belongs to its host: the library changes what it was asked to change, and nothing else.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use left_rs::{End, Flow, GlobalResource, LocalResource, Task, TaskBuilder, preflight};
use libc::{SCHED_BATCH, SCHED_FIFO, SCHED_IDLE, SCHED_OTHER, SCHED_RESET_ON_FORK, SCHED_RR};
use nix::sys::resource::{Resource, setrlimit};

use crate::child;
use crate::hot_path::heap_calls;
use crate::support::{self, on, once};
use crate::thread::{self, Settings, give_up_rights, on_a_thread};

/// What `work` returns in the only job of a spawned task.
fn in_a_job<R: Send + 'static>(task: TaskBuilder, work: fn() -> R) -> R {
    let (task, trigger) = once(task, move |_| work());
    trigger.fire();
    task.join().state.unwrap()
}

/// Runs `work` on an ordinary thread while a priority-10 thread polls on `busy`. True if it ended
/// before any ordinary thread got to run there, which takes the kernel's throttling.
fn ends_beside_a_poller(free: usize, busy: usize, work: impl FnOnce() + Send) -> bool {
    let (done, ordinary_ran) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let ((ready, is_ready), (wake, woken)) = (mpsc::channel(), mpsc::channel());
    let poll = |ready: mpsc::Sender<()>| {
        thread::set_policy(0, SCHED_FIFO, 10);
        thread::set_cpus(0, &[busy]);
        ready.send(()).unwrap();
        let began = Instant::now();
        while !done.load(SeqCst) && began.elapsed() < Duration::from_secs(2) {}
        support::leave_real_time();
    };
    on_a_thread(move || {
        thread::set_cpus(0, &[free]);
        std::thread::scope(|scope| {
            let also_ready = ready.clone();
            scope.spawn(move || {
                thread::set_cpus(0, &[busy]);
                also_ready.send(()).unwrap();
                ordinary_ran.store(woken.recv().is_ok(), SeqCst);
            });
            is_ready.recv().unwrap();
            scope.spawn(move || poll(ready));
            is_ready.recv().unwrap();
            wake.send(()).unwrap();
            work();
            let unaided = !ordinary_ran.load(SeqCst);
            done.store(true, SeqCst);
            unaided
        })
    })
}

#[test]
fn a_less_urgent_poller_holds_up_neither_spawning_nor_attaching_nor_stopping() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (free, busy) = (cores.cpus[0], cores.cpus[1]);
    let start = || on(busy, 80).spawn_periodic(Duration::MAX, (), |(), _| Ok(Flow::Continue));
    let spawning = || {
        let mut task = None;
        ends_beside_a_poller(free, busy, || task = Some(start().unwrap()))
    };
    // As when one task spawns another: the new thread starts as an ordinary one, on the busy CPU.
    let spawning_there = || {
        let mut task = None;
        ends_beside_a_poller(free, busy, || {
            thread::set_policy(0, SCHED_FIFO | SCHED_RESET_ON_FORK, 20);
            thread::set_cpus(0, &[busy]);
            task = Some(start().unwrap());
            thread::set_cpus(0, &[free]);
            support::leave_real_time();
        })
    };
    let stopping = || {
        let task = start().unwrap();
        ends_beside_a_poller(free, busy, || drop(task.stop()))
    };
    let attaching = || {
        let mut task = on(busy, 80).prepare().unwrap();
        ends_beside_a_poller(free, busy, || {
            task.attach().unwrap();
            task.detach().unwrap();
        })
    };
    // Throttling may also set in by chance. It then lasts 50 ms, longer than all the trials take.
    let unaided = |trial: &dyn Fn() -> bool| {
        let passes = (0..8).filter(|_| {
            let passed = trial();
            if !passed {
                std::thread::sleep(Duration::from_millis(100));
            }
            passed
        });
        passes.take(3).count() == 3
    };
    assert!(unaided(&spawning));
    // qemu-user's `clone` returns only once the new thread has run, too late to raise it.
    if !support::under_qemu_user() {
        assert!(unaided(&spawning_there));
    }
    assert!(unaided(&stopping));
    assert!(unaided(&attaching));
}

#[test]
fn the_report_shows_a_priority_or_a_cpu_that_was_taken_away() {
    let Some(cores) = support::real_time(2) else {
        return;
    };
    let (own, other) = (cores.cpus[0], cores.cpus[1]);
    let (ran, has_run) = mpsc::channel();
    let job = move |(): &mut (), job: &mut left_rs::Job<'_>| {
        ran.send((thread::id(), job.is_real_time())).unwrap();
        Ok(Flow::Continue)
    };
    let spawned = on(own, 80).spawn_sporadic(Duration::from_nanos(1), (), job);
    let (task, trigger) = spawned.unwrap();
    trigger.fire();
    let (id, real_time) = has_run.recv().unwrap();
    assert!(real_time);
    for (policy, priority, cpus, holds) in [
        (SCHED_OTHER, 0, &[own][..], false),
        (SCHED_FIFO, 79, &[own], false),
        (SCHED_FIFO, 80, &[own], true),
        (SCHED_FIFO, 80, &[other], false),
        (SCHED_FIFO, 80, &[own, other], false),
    ] {
        thread::set_policy(id, policy, priority);
        thread::set_cpus(id, cpus);
        assert_eq!(task.report().real_time, holds, "{priority} on {cpus:?}");
    }
    std::thread::sleep(Duration::from_millis(600));
    trigger.fire();
    assert_eq!(has_run.recv(), Ok((id, false)));
    assert!(!task.stop().report.real_time);
}

#[test]
fn detaching_restores_any_policy_and_so_does_a_failure() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let (cpu, absent) = (cores.cpus[0], cores.cpus.last().unwrap() + 1);
    for (policy, priority) in [
        (SCHED_OTHER, 0),
        (SCHED_BATCH, 0),
        (SCHED_IDLE, 0),
        (SCHED_RR | SCHED_RESET_ON_FORK, 20),
        (SCHED_FIFO, 90),
    ] {
        on_a_thread(|| {
            thread::set_timer_slack(77_000);
            thread::set_policy(0, policy, priority);
            let before = Settings::current();
            let mut impossible = on(absent, 40).boost(95).prepare().unwrap();
            impossible.attach().unwrap_err();
            assert_eq!(Settings::current(), before);

            let mut task = on(cpu, 40).prepare().unwrap();
            task.attach().unwrap();
            task.attach().unwrap();
            assert!(task.report().real_time && Settings::current().priority == 40);
            on_a_thread(|| task.detach()).unwrap_err();
            task.detach().unwrap();
            assert_eq!(Settings::current(), before);
            assert!(!task.report().real_time);
            assert!(task.job().unwrap().is_real_time(), "it attaches again");
        });
    }
}

#[test]
fn in_a_process_with_only_a_granted_priority_tasks_can_have_that_or_less() {
    let Some(_cores) = child::with_real_time(1) else {
        return;
    };
    child::isolated(|| {
        let cpu = preflight::usable_cpus()[0];
        let (granted, is_granted) = mpsc::channel();
        let (go, gone) = mpsc::channel::<()>();
        let by_rtkit = std::thread::spawn(move || {
            thread::set_policy(0, SCHED_RR | SCHED_RESET_ON_FORK, 20);
            granted.send(()).unwrap();
            let _ = gone.recv();
            let before = Settings::current();
            on(cpu, 21).prepare().unwrap().attach().unwrap_err();
            assert_eq!(Settings::current(), before);
            let mut task = on(cpu, 20).prepare().unwrap();
            assert!(task.job().unwrap().is_real_time());
            task.detach().unwrap();
            assert_eq!(Settings::current(), before);
        });
        is_granted.recv().unwrap();
        thread::set_policy(0, SCHED_FIFO, 50);
        give_up_rights();
        drop(go);
        by_rtkit.join().unwrap();

        let seen = in_a_job(on(cpu, 40), Settings::current);
        assert_eq!((seen.priority, seen.cpus), (40, vec![cpu]));
        let seen = in_a_job(on(cpu, 60).best_effort_if_refused(), Settings::current);
        assert_eq!(seen.priority, 0);
    });
}

#[cfg(target_env = "gnu")]
#[test]
fn unlocking_a_ceiling_mutex_keeps_the_priority() {
    unsafe extern "C" {
        fn pthread_mutexattr_setprioceiling(_: *mut libc::pthread_mutexattr_t, _: i32) -> i32;
    }
    fn lock_and_unlock() {
        // SAFETY: each object is set up before its use, and stays where it is.
        unsafe {
            let (mut settings, mut mutex) = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut settings);
            libc::pthread_mutexattr_setprotocol(&mut settings, libc::PTHREAD_PRIO_PROTECT);
            pthread_mutexattr_setprioceiling(&mut settings, 90);
            libc::pthread_mutex_init(&mut mutex, &settings);
            assert_eq!(libc::pthread_mutex_lock(&mut mutex), 0);
            assert_eq!(libc::pthread_mutex_unlock(&mut mutex), 0);
        }
    }
    let Some(cores) = support::real_time(1) else {
        return;
    };
    on_a_thread(|| {
        thread::set_policy(0, SCHED_FIFO, 5);
        lock_and_unlock();
        on(cores.cpus[0], 80).prepare().unwrap().attach().unwrap();
        lock_and_unlock();
        assert_eq!(Settings::current().priority, 80);
    });
}

#[test]
fn in_a_process_what_a_task_starts_is_ordinary() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let priorities = in_a_job(on(cores.cpus[0], 80), || {
        let mut cat = std::process::Command::new("cat");
        let status = cat.arg("/proc/self/stat").output().unwrap().stdout;
        let status = String::from_utf8(status).unwrap();
        let of_a_program = status.split(' ').nth(39).unwrap().parse().unwrap();
        let of_a_thread = on_a_thread(Settings::current).priority;
        [Settings::current().priority, of_a_thread, of_a_program]
    });
    assert_eq!(priorities, [80, 0, 0]);
}

#[test]
fn in_a_process_with_a_run_time_limit_a_waiter_sleeps_within_it() {
    const LIMIT: Duration = Duration::from_millis(6);
    let Some(_cores) = child::with_real_time(2) else {
        return;
    };
    child::isolated(|| {
        // An emulated CPU can pass the limit anywhere, so here it only sends a signal.
        // SAFETY: it installs no handler.
        unsafe { libc::signal(libc::SIGXCPU, libc::SIG_IGN) };
        let (cpus, resource) = (preflight::usable_cpus(), GlobalResource::new(0));
        let ((inside, is_inside), mut holder) = (mpsc::channel(), resource.handle().unwrap());
        let hold = move |(): &mut (), job: &mut left_rs::Job<'_>| {
            holder.update_untested(job, |_| {
                inside.send(()).unwrap();
                std::thread::sleep(LIMIT * 5);
            })?;
            Ok(Flow::Continue)
        };
        let (_holder, trigger) = on(cpus[1], 20).spawn_sporadic(LIMIT, (), hold).unwrap();
        let mut waiter = on(cpus[0], 20).prepare().unwrap();
        let mut handle = resource.handle().unwrap();
        let mut spin = || {
            let limit = LIMIT.as_micros() as u64;
            setrlimit(Resource::RLIMIT_RTTIME, limit, libc::RLIM_INFINITY).unwrap();
            waiter.attach().unwrap();
            trigger.fire();
            is_inside.recv().unwrap();
            let (mut job, before) = (waiter.job().unwrap(), thread::cpu_time());
            handle.update_untested(&mut job, |_| ()).unwrap();
            thread::cpu_time() - before
        };
        let within = (0..10).filter(|_| spin() < LIMIT).count();
        assert!(within >= 5, "only {within} of 10 waits kept the limit");
    });
}

#[test]
fn in_a_process_that_forks_after_the_checks_local_resources_work() {
    fn contend() {
        let _watchdog = support::watchdog(support::PATIENCE / 8);
        let local = LocalResource::builder(0).cpu(0).ceiling(1).build().unwrap();
        let update = |body: &(dyn Fn() + Sync)| {
            let mut task = on(0, 1).best_effort(true).prepare().unwrap();
            local.update_untested(&mut task.job().unwrap(), |_| body())
        };
        let (inside, is_inside) = mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || is_inside.recv().map(|()| update(&|| ()).unwrap()));
            let hold = || {
                inside.send(()).unwrap();
                std::thread::sleep(Duration::from_millis(100));
            };
            update(&hold).unwrap();
        });
    }
    child::isolated(|| {
        preflight::checks();
        let mut status = 0;
        // SAFETY: the only other thread is the test runner, which waits and holds no lock.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(std::panic::catch_unwind(contend).is_err().into()),
                daemon => assert_eq!(libc::waitpid(daemon, &mut status, 0), daemon),
            }
        }
        assert_eq!(status, 0);
    });
}

#[test]
fn in_a_process_with_large_thread_locals_a_job_has_its_whole_stack() {
    thread_local!(static LARGE: Cell<[u8; 448 << 10]> = const { Cell::new([0; 448 << 10]) });
    child::isolated(|| {
        let task = Task::builder("deep").best_effort(true);
        in_a_job(task.stack_size(512 << 10), || {
            LARGE.with(|large| _ = black_box(large));
            black_box(&mut std::mem::MaybeUninit::<[u8; 500 << 10]>::uninit());
        });
    });
}

#[test]
fn in_a_process_without_rights_a_refused_job_allocates_nothing() {
    child::isolated(|| {
        give_up_rights();
        let cpus = preflight::usable_cpus();
        for refused in [on(cpus[0], 10), on(cpus.last().unwrap() + 1, 10)] {
            let mut task = refused.prepare().unwrap();
            let first = task.job().unwrap_err();
            let repeat =
                || assert_eq!(task.job().unwrap_err().is_privilege(), first.is_privilege());
            assert_eq!(heap_calls(repeat), 0);
        }
        let before = Settings::current();
        let mut lenient = on(cpus[0], 10).best_effort_if_refused().prepare().unwrap();
        let job = || assert!(!lenient.job().unwrap().is_real_time());
        assert_eq!(heap_calls(job), 0);
        assert_eq!(Settings::current(), before);
    });
}

#[test]
fn a_best_effort_task_has_no_timer_slack_but_a_host_keeps_its_own() {
    on_a_thread(|| {
        thread::set_timer_slack(77_000);
        let before = Settings::current();
        let task = Task::builder("punctual").best_effort(true);
        assert_eq!(in_a_job(task.clone(), Settings::current).timer_slack, 1);
        let mut adopted = task.period(Duration::from_micros(100)).prepare().unwrap();
        drop(adopted.next_job());
        assert_eq!(Settings::current(), before);
    });
}

#[test]
fn a_job_can_ask_its_own_task_to_stop() {
    let ((give, take), (back, is_back)) = (mpsc::channel::<Task>(), mpsc::channel());
    let task = Task::builder("self").best_effort(true);
    let task = task.spawn_periodic(Duration::from_millis(1), (), move |(), _| {
        let own = take.recv().unwrap();
        own.request_stop();
        back.send(own).unwrap();
        Ok(Flow::Continue)
    });
    give.send(task.unwrap()).unwrap();
    drop(give);
    let finished = is_back.recv().unwrap().join();
    assert!(matches!(finished.end, End::Stopped) && finished.report.jobs == 1);
}
