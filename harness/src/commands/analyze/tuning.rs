//! The lines of a file that tuning would change.

use std::fmt;

use left_rs::analysis::TaskSet;
use serde::Serialize;

use crate::file::{RetryLine, TaskFile};

/// A new retry policy for one task.
#[derive(Serialize)]
pub(super) struct Change<'a> {
    #[serde(skip)]
    source: &'a str,
    task: &'a str,
    retry: String,
    line: usize,
    action: Action,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
enum Action {
    Replace,
    InsertAfter,
}

pub(super) fn changes<'a>(file: &'a TaskFile, tuned: &TaskSet) -> Vec<Change<'a>> {
    let tasks = file.set.tasks().iter().zip(tuned.tasks());
    let tasks = tasks.zip(&file.retry_lines);
    let changed = tasks.filter(|((old, new), _)| old.retry != new.retry);
    let changes = changed.map(|((old, new), &line)| {
        let (line, action) = match line {
            RetryLine::Present(line) => (line, Action::Replace),
            RetryLine::After(line) => (line, Action::InsertAfter),
        };
        Change {
            source: &file.source,
            task: &old.name,
            retry: new.retry.to_string(),
            line,
            action,
        }
    });
    changes.collect()
}

impl fmt::Display for Change<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self.action {
            Action::Replace => "change to",
            Action::InsertAfter => "add below",
        };
        write!(
            f,
            "{}:{}: task \"{}\": {action}: retry = \"{}\"",
            self.source, self.line, self.task, self.retry
        )
    }
}
