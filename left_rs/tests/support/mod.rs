//! What tests that need real-time cores share, in every package of the workspace.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use left_rs::{Flow, Job, Task, TaskBuilder, Trigger};

/// Only a hang takes this long, even under emulation.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// Whether the ARM script runs this test. Its emulator has waits of its own, which lend no priority.
pub fn under_qemu_user() -> bool {
    std::env::var_os("LEFT_RS_QEMU_USER").is_some()
}

/// The sole use of some CPUs among all the tests on this machine, for a limited time.
pub struct Cores {
    pub cpus: Vec<usize>,
    _lock: File,
    _watchdog: Sender<()>,
}

/// Says that the calling test is skipped. Under `CI=true` that is a failure.
pub fn skip(reason: &str) {
    assert!(
        std::env::var("CI").as_deref() != Ok("true"),
        "a test was skipped under CI: {reason}"
    );
    // Past the test runner's capture, which would hide the message of a test that passes.
    let thread = std::thread::current();
    let _ = writeln!(
        std::io::stderr(),
        "SKIPPED {}: {reason}",
        thread.name().unwrap_or("a test")
    );
}

/// Takes the machine for a test that keeps its CPUs busy but needs no privileges.
pub fn exclusive() -> Cores {
    let path = std::env::temp_dir().join("left-rs-tests.lock");
    // Another user's file can be opened only for reading, which is enough to lock it.
    let open = File::open(&path).or_else(|_| File::create(&path));
    let lock = open.expect("the temporary folder is writable");
    // SAFETY: the descriptor is open.
    while unsafe { libc::flock(lock.as_raw_fd(), libc::LOCK_EX) } != 0 {
        let error = std::io::Error::last_os_error();
        assert_eq!(error.kind(), std::io::ErrorKind::Interrupted, "{error}");
    }
    Cores {
        cpus: left_rs::preflight::usable_cpus(),
        _lock: lock,
        _watchdog: watchdog(PATIENCE),
    }
}

/// Takes the machine for a test that needs SCHED_FIFO on at least `count` CPUs. `None`, after
/// `skip`, if it cannot have them.
pub fn real_time(count: usize) -> Option<Cores> {
    if let Err(error) = left_rs::preflight::check_priority(99) {
        let cause = if error.is_privilege() {
            "no right to it".into()
        } else {
            error.to_string()
        };
        skip(&format!("needs SCHED_FIFO: {cause}"));
        return None;
    }
    let cores = exclusive();
    if cores.cpus.len() < count {
        skip(&format!("needs {count} CPUs"));
        return None;
    }
    Some(cores)
}

/// A real-time task.
pub fn on(cpu: usize, priority: i32) -> TaskBuilder {
    Task::builder("test").cpu(cpu).priority(priority)
}

/// A task that runs one job, when it is fired. Its state is what `work` has returned.
pub fn once<R: Send + 'static>(
    task: TaskBuilder,
    mut work: impl FnMut(&mut Job<'_>) -> R + Send + 'static,
) -> (Task<Option<R>>, Trigger) {
    let job = move |result: &mut Option<R>, job: &mut Job<'_>| {
        *result = Some(work(job));
        Ok(Flow::Stop)
    };
    task.spawn_sporadic(Duration::from_secs(1), None, job)
        .unwrap()
}

/// Sleeps until `done` holds.
#[track_caller]
pub fn wait_until(mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE / 4, "it never happened");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// The real-time priority at which the calling thread runs, with what it has on loan, or zero.
pub fn running_priority() -> i32 {
    let status = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    let after_name = status.rsplit(')').next().unwrap();
    let priority: i32 = after_name.split(' ').nth(16).unwrap().parse().unwrap();
    (-1 - priority).max(0)
}

#[track_caller]
pub fn await_priority(priority: i32) {
    wait_until(|| running_priority() == priority);
}

/// For an adopted thread that is about to end; `AdoptedTask` says why.
pub fn leave_real_time() {
    // SAFETY: the kernel only reads the priority.
    unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_OTHER, &0_i32) };
}

/// Ends the process unless the sender is dropped in time, so that a spinning real-time thread
/// cannot keep the machine.
pub fn watchdog(limit: Duration) -> Sender<()> {
    let (sender, receiver) = mpsc::channel();
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::thread::spawn(move || {
        // Above the test's threads if that is allowed, and otherwise they are ordinary too.
        let _ = Task::builder("watchdog")
            .priority(99)
            .prepare()
            .map(|mut t| t.attach());
        if receiver.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
            let _ = writeln!(std::io::stderr(), "{test} hung for {limit:?}");
            std::process::abort();
        }
    });
    sender
}

/// The name of a shared resource, which is removed afterwards.
pub struct Name(pub String);

impl Name {
    pub fn new(test: &str) -> Self {
        Self(format!("test.{test}.{}", std::process::id()))
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = left_rs::remove_shared(&self.0);
    }
}
