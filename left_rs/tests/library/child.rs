//! Runs a test's body in a process of its own, for tests that change or watch the whole process.
//! Their names start with `in_a_process`, so that a run under user-mode emulation can leave them out.

use std::process::{Command, Output};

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
