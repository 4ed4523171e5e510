//! What `simulate` and `run` have in common.

use left_rs::analysis::{Protocol, TaskSet};

use crate::time::nanos;

pub const PROTOCOLS: [Protocol; 3] = [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing];

/// Each task's bound, and a note if some have none.
pub fn bounds(set: &TaskSet, protocol: Protocol) -> (Vec<Option<u64>>, Vec<String>) {
    let (bounds, reason) = match set.analyze(protocol) {
        Ok(report) => (
            Vec::from_iter(report.tasks.iter().map(|task| task.bound.map(nanos))),
            "by analysis a deadline can be missed. `left-rs analyze` says why".to_owned(),
        ),
        Err(error) => (vec![None; set.tasks().len()], error.to_string()),
    };
    let note = match bounds.iter().flatten().count() {
        0 => Some(format!("There are no bounds: {reason}.")),
        some if some < bounds.len() => Some(format!("Some tasks have no bound: {reason}.")),
        _ => None,
    };
    (bounds, Vec::from_iter(note))
}

/// The start of a sentence.
pub fn verdict(misses: u64) -> String {
    match misses {
        0 => "No deadline was missed".to_owned(),
        1 => "1 deadline was missed".to_owned(),
        misses => format!("{misses} deadlines were missed"),
    }
}
