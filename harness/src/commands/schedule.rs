//! What `simulate` and `run` have in common.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use left_rs::analysis::{Protocol, TaskSet};

use crate::time::nanos;

pub const PROTOCOLS: [Protocol; 3] = [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing];

/// Refuses outputs that would overwrite the task-set file.
pub fn keep_input<'a>(input: &Path, outputs: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let input = fs::canonicalize(input).ok();
    for path in outputs {
        let overwrites = input.is_some() && fs::canonicalize(path).ok() == input;
        ensure!(
            !overwrites,
            "{} is the task-set file; write the output elsewhere",
            path.display()
        );
    }
    Ok(())
}

/// Each task's bound, and a note if there are none.
pub fn bounds(set: &TaskSet, protocol: Protocol) -> (Vec<Option<u64>>, Vec<String>) {
    let reason = match set.analyze(protocol) {
        Ok(report) if report.schedulable => {
            let bounds = report.tasks.iter().map(|task| task.response.map(nanos));
            return (bounds.collect(), Vec::new());
        }
        Ok(_) => "by analysis a deadline can be missed. `left-rs analyze` says why".to_owned(),
        Err(error) => error.to_string(),
    };
    (
        vec![None; set.tasks().len()],
        vec![format!("There are no bounds: {reason}.")],
    )
}

/// The start of a sentence.
pub fn verdict(misses: u64) -> String {
    match misses {
        0 => "No deadline was missed".to_owned(),
        1 => "1 deadline was missed".to_owned(),
        misses => format!("{misses} deadlines were missed"),
    }
}
