//! Runs a model under loom.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::process::Command;
use std::sync::{Arc, Mutex};

const IN_CHILD: &str = "LEFT_RS_LOOM_CHILD";

/// Has the calling test run in a process of its own, once, and fails if that does. False if this
/// is that process. Loom maps a stack for each thread of each run, so models that share an address
/// space slow each other down by more than half.
pub fn is_run_apart() -> bool {
    thread_local!(static HAS_RUN: Cell<bool> = const { Cell::new(false) });
    let thread = std::thread::current();
    let test = thread.name().filter(|&name| name != "main");
    let Some(test) = test.filter(|_| std::env::var_os(IN_CHILD).is_none()) else {
        return false;
    };
    if !HAS_RUN.replace(true) {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .args(["--exact", test, "--nocapture"])
            .env(IN_CHILD, "1");
        let output = child.output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        said.lines()
            .filter(|line| line.contains(" runs at "))
            .for_each(|line| println!("{line}"));
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        assert!(
            output.status.success() && said.contains("1 passed"),
            "{said}"
        );
    }
    true
}

/// Calls `run` for every order of events with at most so many preemptions, and gathers what the
/// runs return. `LEFT_RS_LOOM_DEEPER` adds to the bound.
pub fn explore<S: Ord + Clone + Send + 'static>(
    preemptions: usize,
    run: impl Fn() -> Vec<S> + Send + Sync + 'static,
) -> BTreeSet<S> {
    let deeper = std::env::var("LEFT_RS_LOOM_DEEPER").map_or(0, |n| n.parse().expect("a count"));
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions + deeper);
    builder.max_branches = 5000;
    let found = Arc::new(Mutex::new((0_u64, BTreeSet::new())));
    let finder = Arc::clone(&found);
    builder.check(move || {
        let sights = run();
        let mut found = finder.lock().unwrap();
        found.0 += 1;
        found.1.extend(sights);
    });
    let (runs, sights) = found.lock().unwrap().clone();
    println!("{runs} runs at preemption bound {}", preemptions + deeper);
    sights
}
