//! Bad configuration and missing rights: typed errors that name the value and the cure.

use std::time::Duration;

use left_rs::{AccessError, Flow, LocalResource, SetupError, Task, TaskBuilder, preflight};
use nix::sys::resource::{Resource, setrlimit};

use crate::thread::give_up_rights;
use crate::{child, support};

fn spawn(task: TaskBuilder, period: Duration) -> Result<Task, SetupError> {
    task.spawn_periodic(period, (), |(), _| Ok(Flow::Continue))
}

fn task() -> TaskBuilder {
    Task::builder("bad")
        .cpu(preflight::usable_cpus()[0])
        .priority(10)
}

#[track_caller]
fn assert_says(error: &dyn std::error::Error, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| error.to_string().contains(part)),
        "{error}"
    );
}

/// The threads that have a task's name. One that has been joined can take a moment to leave /proc.
fn assert_no_thread_is_left() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let is_task = |entry: std::io::Result<std::fs::DirEntry>| {
        std::fs::read(entry.unwrap().path().join("comm")).is_ok_and(|name| name == b"bad\n")
    };
    while std::fs::read_dir("/proc/self/task").unwrap().any(is_task) {
        std::thread::yield_now();
    }
}

#[test]
fn each_bad_setting_names_its_value_and_its_cure_and_leaves_no_thread() {
    let second = Duration::from_secs(1);
    let absent = preflight::usable_cpus().last().unwrap() + 1;
    for (task, period, parts) in [
        (task().priority(0), second, ["priority 0", "1 to 99"]),
        (task().priority(100), second, ["priority 100", "1 to 99"]),
        (
            task().priority(-5).best_effort(true),
            second,
            ["priority -5", "1 to 99"],
        ),
        (task().boost(100), second, ["boost 100", "1 to 99"]),
        (
            task().boost(9),
            second,
            ["boost 9", "at least the task's priority, 10"],
        ),
        (
            task().cpu(absent),
            second,
            [&format!("CPU {absent} "), "use one of ["],
        ),
        (
            task().cpu(usize::MAX),
            second,
            ["CPU 18446744073709551615", "use one of ["],
        ),
        (task(), Duration::ZERO, ["period 0ns", "above zero"]),
        (
            task().deadline(Duration::ZERO),
            second,
            ["deadline 0ns", "above zero"],
        ),
        (
            task().stack_size(usize::MAX),
            second,
            ["stack size", "65536 to"],
        ),
        (
            task().deadline(second).time_jobs(false),
            second,
            ["deadline 1s", "time_jobs"],
        ),
        (
            task().boost(20).retry(left_rs::Retry::Yield),
            second,
            ["boost 20", "cannot yield"],
        ),
        (task().backlog(0), second, ["backlog 0", "1 to 1024"]),
        (
            Task::builder("bad").priority(10),
            second,
            ["no cpu", ".cpu("],
        ),
        (
            Task::builder("bad").cpu(0),
            second,
            ["no priority", ".priority("],
        ),
        (
            Task::builder("a\0b").best_effort(true),
            second,
            ["\"a\\0b\"", "NUL"],
        ),
    ] {
        let error = spawn(task, period).unwrap_err();
        assert_says(&error, &parts);
        assert!(!error.is_privilege());
    }
    let sporadic = task().spawn_sporadic(Duration::ZERO, (), |(), _| Ok(Flow::Stop));
    assert_says(&sporadic.unwrap_err(), &["minimum gap 0ns"]);
    assert_no_thread_is_left();
}

#[test]
fn an_overrun_limit_of_zero_is_refused() {
    let resource = left_rs::GlobalResource::builder(0)
        .overrun_limit(Duration::ZERO)
        .build();
    assert_says(
        &resource.handle().unwrap_err(),
        &["overrun limit 0ns", "longest execution"],
    );
}

#[test]
fn a_local_resource_needs_a_cpu_and_a_ceiling() {
    let local = || LocalResource::builder(0);
    assert_says(&local().cpu(0).build().unwrap_err(), &[".ceiling("]);
    assert_says(&local().ceiling(1).build().unwrap_err(), &[".cpu("]);
    assert_says(
        &local().cpu(0).ceiling(100).build().unwrap_err(),
        &["ceiling 100", "1 to 99"],
    );
    assert_says(
        &local().cpu(1 << 20).ceiling(1).build().unwrap_err(),
        &["CPU 1048576"],
    );
}

#[test]
fn a_local_resource_refuses_a_second_core_and_a_task_above_its_ceiling() {
    let local = LocalResource::builder(0)
        .cpu(2)
        .ceiling(50)
        .build()
        .unwrap();
    let update = |cpu, priority| {
        let mut task = task()
            .cpu(cpu)
            .priority(priority)
            .best_effort(true)
            .prepare()
            .unwrap();
        local.update_untested(&mut task.job().unwrap(), |n| *n += 1)
    };
    assert_eq!(update(2, 50), Ok(()));
    let (wrong_cpu, too_urgent) = (update(3, 50).unwrap_err(), update(2, 51).unwrap_err());
    assert!(matches!(
        wrong_cpu,
        AccessError::WrongCpu {
            resource_cpu: 2,
            task_cpu: Some(3),
            ..
        }
    ));
    assert_says(&wrong_cpu, &["CPU 2", "CPU 3", "GlobalResource"]);
    assert_says(&too_urgent, &["ceiling 50", "at least 51"]);
    assert_eq!(local.inspect(|n| *n), Ok(1));
}

#[test]
fn in_a_process_without_the_right_to_fifo_the_error_names_the_cure() {
    child::isolated(|| {
        give_up_rights();
        let error = spawn(task(), Duration::from_secs(1)).unwrap_err();
        assert!(error.is_privilege());
        assert_says(
            &error,
            &[
                "priority 10",
                "RLIMIT_RTPRIO is 0",
                "CAP_SYS_NICE",
                "best-effort",
            ],
        );
        assert_no_thread_is_left();

        let lenient = spawn(task().best_effort_if_refused(), Duration::from_secs(1));
        assert!(!lenient.unwrap().stop().report.real_time);

        let affinity = || nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
        let before = affinity();
        assert!(task().prepare().unwrap().attach().is_err());
        assert_eq!(affinity(), before, "a failed attach undoes its pinning");

        let fifo = preflight::checks()
            .into_iter()
            .find(|check| check.name == "sched-fifo")
            .unwrap();
        assert!(fifo.status == preflight::Status::Fail && fifo.fix.contains("RLIMIT_RTPRIO"));
        assert!(
            !spawn(task().best_effort(true), Duration::from_secs(1))
                .unwrap()
                .stop()
                .report
                .real_time
        );
    });
}

fn locked_kibibytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmLck"))
        .unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn in_a_process_with_a_small_memlock_limit_the_error_names_it() {
    child::isolated(|| {
        setrlimit(Resource::RLIMIT_MEMLOCK, 65536, 65536).unwrap();
        give_up_rights();
        assert_says(
            &left_rs::lock_memory().unwrap_err(),
            &["RLIMIT_MEMLOCK", "65536", "CAP_IPC_LOCK"],
        );
        assert_eq!(locked_kibibytes(), 0);
        let task = || task().best_effort(true).stack_size(1 << 20);
        spawn(task(), Duration::from_secs(1)).unwrap().stop();

        // As if the process had locked its memory and then used the limit up.
        let task = task();
        nix::sys::mman::mlockall(nix::sys::mman::MlockAllFlags::MCL_FUTURE).unwrap();
        let refused = spawn(task, Duration::from_secs(1));
        nix::sys::mman::munlockall().unwrap();
        assert!(
            matches!(
                refused,
                Err(SetupError::MemoryLockLimit { limit: 65536, .. })
            ),
            "{refused:?}"
        );
    });
}

#[test]
fn in_a_process_that_may_lock_memory_tasks_start_locked() {
    if !preflight::checks()
        .iter()
        .any(|check| check.name == "memlock" && check.status == preflight::Status::Ok)
    {
        return support::skip("needs the right to lock memory");
    }
    child::isolated(|| {
        left_rs::lock_memory().unwrap();
        let before = locked_kibibytes();
        let _task = spawn(
            task().best_effort(true).stack_size(8 << 20),
            Duration::from_secs(1),
        )
        .unwrap();
        assert!(before > 0 && locked_kibibytes() >= before + (8 << 10));

        let before = locked_kibibytes();
        let _idle = [(); 8].map(|()| spawn(task().best_effort(true), Duration::MAX).unwrap());
        let added = locked_kibibytes() - before;
        assert!(added < 16 << 10, "eight idle tasks lock {added} KiB");
    });
}

#[test]
fn a_time_out_names_the_gate_limit_and_speaks_of_no_deadline() {
    assert_says(&AccessError::TimedOut, &["gate limit"]);
    assert!(!AccessError::TimedOut.to_string().contains("deadline"));
}
