//! Runs a test's body in a process of its own, for tests that change or watch the whole process.
//! Their names start with `in_a_process`, so that a run under user-mode emulation can leave them out.

use std::process::{Command, Output};
use std::sync::atomic::AtomicU32;

use crate::support;

const CASE: &str = "LEFT_RS_CHILD_CASE";

/// The case to run, if this is the child.
pub fn case() -> Option<String> {
    std::env::var(CASE).ok()
}

/// The calling test again, alone, with `case()` set.
pub fn command(case: &str) -> Command {
    let test = std::thread::current().name().unwrap().to_owned();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child
        .args(["--exact", &test, "--nocapture"])
        .env(CASE, case);
    child
}

pub fn run(case: &str) -> Output {
    command(case).output().unwrap()
}

/// Runs `body` in a child, and fails if it does.
pub fn isolated(body: impl FnOnce()) {
    if case().is_some() {
        return body();
    }
    let output = run("only");
    let (stdout, stderr) = (
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    assert!(
        output.status.success() && stdout.contains("1 passed"),
        "{stdout}{stderr}"
    );
}

/// As `support::real_time`, before `isolated`: the parent holds the cores for its child.
pub fn with_real_time(count: usize) -> Option<Option<support::Cores>> {
    match case() {
        Some(_) => Some(None),
        None => support::real_time(count).map(Some),
    }
}

/// A copy of an isolated process. It is killed if it is dropped.
pub struct Forked(i32);

impl Forked {
    pub fn run(life: impl FnOnce()) -> Self {
        // SAFETY: no other thread of an isolated process holds a lock, and the child never returns.
        unsafe {
            match libc::fork() {
                0 => {
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL, 0, 0, 0);
                    let lived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(life));
                    libc::_exit(lived.is_err().into())
                }
                -1 => panic!("cannot fork"),
                pid => Self(pid),
            }
        }
    }

    fn wait(&self) -> i32 {
        let mut status = -1;
        // SAFETY: `status` outlives the call.
        unsafe { libc::waitpid(self.0, &mut status, 0) };
        status
    }

    /// Fails if it has panicked.
    pub fn join(self) {
        assert_eq!(std::mem::ManuallyDrop::new(self).wait(), 0);
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        // SAFETY: it has not been waited for, so the id is still its own.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
        self.wait();
    }
}

/// Counts that start at zero, and that a later `Forked` shares.
pub fn shared_counts() -> &'static [AtomicU32; 3] {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED | libc::MAP_ANONYMOUS,
    );
    // SAFETY: a new page of zeroes, which is never unmapped.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), 4096, access, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        &*page.cast()
    }
}
