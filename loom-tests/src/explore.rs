//! Runs a model under loom.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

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
