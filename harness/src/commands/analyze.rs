//! `left-rs analyze`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use left_rs::analysis::{Cause, Part, Protocol, Report, Retry, Task, TaskReport, TaskSet};
use serde_json::{Value, json};

use super::{Outcome, caveat, protocol_parser};
use crate::file::{RetryLine, TaskFile};
use crate::output::{self, Table};
use crate::time::{self, nanos};

const PROTOCOLS: [Protocol; 5] = [
    Protocol::LeftRs,
    Protocol::LeftRsPublished,
    Protocol::MsrpFt,
    Protocol::MsrpFtOverheadFree,
    Protocol::Checkpointing,
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// The task-set file, or - for standard input
    file: PathBuf,
    /// The analysis to apply
    #[arg(long, default_value = "left-rs", value_parser = protocol_parser(&PROTOCOLS))]
    protocol: Protocol,
    /// Search for retry policies that make the set schedulable, and print the lines to change
    #[arg(long)]
    tune: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

struct Analysis<'a> {
    args: &'a Args,
    file: &'a TaskFile,
    /// The file's set, with the tuned policies if there are any.
    set: &'a TaskSet,
    report: Report,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    ensure!(
        !args.tune || args.protocol == Protocol::LeftRs,
        "--tune chooses retry policies, which {} does not have; leave out --protocol",
        args.protocol
    );
    let file = TaskFile::read(&args.file)?;
    let tuned = if args.tune {
        file.set.tune().with_context(|| file.source.clone())?
    } else {
        None
    };
    let set = tuned.as_ref().unwrap_or(&file.set);
    let report = set
        .analyze(args.protocol)
        .with_context(|| file.source.clone())?;
    let passed = report.schedulable;
    let analysis = Analysis {
        args,
        file: &file,
        set,
        report,
    };
    Ok(if args.json {
        Outcome::json(&analysis.json(), passed)
    } else {
        Outcome {
            text: analysis.text(),
            passed,
        }
    })
}

impl Analysis<'_> {
    fn tasks(&self) -> impl Iterator<Item = (&Task, &TaskReport)> {
        self.set.tasks().iter().zip(&self.report.tasks)
    }

    /// The tasks whose policy tuning has changed.
    fn changes(&self) -> impl Iterator<Item = (&Task, RetryLine)> {
        let tasks = self
            .set
            .tasks()
            .iter()
            .zip(self.file.set.tasks())
            .zip(&self.file.retry_lines);
        tasks
            .filter(|((new, old), _)| new.retry != old.retry)
            .map(|((new, _), &line)| (new, line))
    }

    fn names_behind(&self, part: &Part) -> (Option<&str>, Option<&str>) {
        (
            part.task.map(|task| self.set.tasks()[task].name.as_str()),
            part.resource
                .map(|resource| self.set.resources()[resource].name.as_str()),
        )
    }

    fn json(&self) -> Value {
        let part = |part: &Part| {
            let (task, resource) = self.names_behind(part);
            let cause = part.cause.to_string().replace(' ', "-");
            json!({ "cause": cause, "time_ns": nanos(part.time), "task": task, "resource": resource })
        };
        let tasks = self.tasks().map(|(task, result)| {
            json!({
                "name": task.name,
                "core": task.core,
                "priority": task.priority,
                "retry": task.retry.to_string(),
                "deadline_ns": nanos(task.deadline),
                "response_ns": result.response.map(nanos),
                "slack_ns": result.response.map(|response| nanos(task.deadline - response)),
                "misses": result.misses,
                "parts": result.parts.iter().map(part).collect::<Value>(),
                "largest_cause": largest(result).map(part),
            })
        });
        let changes = self.changes().map(|(task, line)| {
            let (RetryLine::Present(number) | RetryLine::After(number)) = line;
            let action = if line == RetryLine::Present(number) { "replace" } else { "insert-after" };
            json!({ "task": task.name, "retry": task.retry.to_string(), "line": number, "action": action })
        });
        json!({
            "protocol": self.args.protocol.to_string(),
            "schedulable": self.report.schedulable,
            "warning": caveat(self.args.protocol),
            "tasks": tasks.collect::<Value>(),
            "changes": changes.collect::<Value>(),
        })
    }

    fn text(&self) -> String {
        let mut verdict = self.verdict();
        verdict.extend(caveat(self.args.protocol).map(str::to_owned));
        [
            self.bounds().text(),
            self.parts().text(),
            output::lines(&verdict),
        ]
        .join("\n")
    }

    fn bounds(&self) -> Table {
        let mut table = Table::new([
            "task", "core", "priority", "retry", "deadline", "bound", "slack",
        ]);
        for (task, result) in self.tasks() {
            let [bound, slack] = match result.response {
                Some(response) => {
                    [response, task.deadline - response].map(|time| time::format(nanos(time)))
                }
                None if result.misses => ["MISS", "-"].map(str::to_owned),
                None => ["-", "-"].map(str::to_owned),
            };
            let (core, priority, retry) = (
                task.core.to_string(),
                task.priority.to_string(),
                task.retry.to_string(),
            );
            table.row([
                &task.name,
                &core,
                &priority,
                &retry,
                &time::format(nanos(task.deadline)),
                &bound,
                &slack,
            ]);
        }
        table
    }

    fn parts(&self) -> Table {
        let shown = |part: &&Part| part.cause != Cause::Latency || !part.time.is_zero();
        let title = if self.report.schedulable {
            "bound of"
        } else {
            "demand on"
        };
        let causes = self.report.tasks[0]
            .parts
            .iter()
            .filter(shown)
            .map(|part| part.cause.to_string());
        let mut table = Table::new([title.to_owned()].into_iter().chain(causes));
        for (task, result) in self
            .tasks()
            .filter(|(_, result)| result.response.is_some() || result.misses)
        {
            let times = result
                .parts
                .iter()
                .filter(shown)
                .map(|part| match nanos(part.time) {
                    0 => "-".to_owned(),
                    time => amount(time),
                });
            table.row([task.name.clone()].into_iter().chain(times));
        }
        table
    }

    fn verdict(&self) -> Vec<String> {
        let protocol = self.args.protocol;
        if self.report.schedulable {
            let changes: Vec<_> = self
                .changes()
                .map(|(task, line)| self.change(task, line))
                .collect();
            let ending = match (self.args.tune, changes.is_empty()) {
                (false, _) => ".",
                (true, true) => "; nothing to change.",
                (true, false) => " once these lines are changed:",
            };
            return [
                vec![format!("Schedulable under {protocol}{ending}")],
                changes,
            ]
            .concat();
        }

        let mut lines = vec![format!(
            "Not schedulable under {protocol}. While one task can miss, no task has a guarantee."
        )];
        lines.extend(
            self.tasks()
                .filter(|(_, result)| result.misses)
                .filter_map(|(task, result)| self.miss(task, result)),
        );
        let may_requeue =
            |task: &Task| task.faults > 0 && !task.uses.is_empty() && task.retry == Retry::InPlace;
        if self.args.tune {
            lines.push("Tuning found no retry policies that make it schedulable.".to_owned());
        } else if protocol == Protocol::LeftRs && self.set.tasks().iter().any(may_requeue) {
            lines.push("Other retry policies may help: try --tune.".to_owned());
        }
        lines
    }

    fn change(&self, task: &Task, line: RetryLine) -> String {
        let (line, action) = match line {
            RetryLine::Present(line) => (line, "change to"),
            RetryLine::After(line) => (line, "add below"),
        };
        format!(
            "  {}:{line}: task \"{}\": {action}: retry = \"{}\"",
            self.file.source, task.name, task.retry
        )
    }

    fn miss(&self, task: &Task, result: &TaskReport) -> Option<String> {
        let part = largest(result)?;
        let (other, resource) = self.names_behind(part);
        let other = other
            .filter(|&name| name != task.name)
            .map(|name| format!(" by task \"{name}\""));
        let resource = resource.map(|name| format!(" at resource \"{name}\""));
        let source = other.into_iter().chain(resource).collect::<String>();
        Some(format!(
            "  \"{}\" can miss its deadline of {}. Largest cause: {} ({}){}{source}.",
            task.name,
            time::format(nanos(task.deadline)),
            part.cause,
            amount(nanos(part.time)),
            if source.is_empty() { "" } else { ", chiefly" },
        ))
    }
}

fn largest(result: &TaskReport) -> Option<&Part> {
    result.parts.iter().max_by_key(|part| part.time)
}

/// The time of a part, which may have saturated.
fn amount(nanos: u64) -> String {
    if nanos == u64::MAX {
        "over 584 years".to_owned()
    } else {
        time::format(nanos)
    }
}
