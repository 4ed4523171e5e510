//! What an analysis found, as tables and sentences.

use left_rs::analysis::{Cause, Error, Part, Protocol, Report, Task, TaskReport, TaskSet};
use left_rs::preflight;

use crate::commands::caveat;
use crate::output::{self, Table, TimeColumn, percent};
use crate::time::nanos;

/// The kernel's default: 950 ms in every second.
const DEFAULT_THROTTLING: f64 = 0.95;

pub(in crate::commands) struct Analysis<'a> {
    pub set: &'a TaskSet,
    pub protocol: Protocol,
    pub report: Report,
    pub headroom: Option<f64>,
}

impl<'a> Analysis<'a> {
    pub fn new(set: &'a TaskSet, protocol: Protocol) -> Result<Self, Error> {
        let (report, headroom) = rayon::join(|| set.analyze(protocol), || set.headroom(protocol));
        Ok(Self {
            set,
            protocol,
            report: report?,
            headroom: headroom?,
        })
    }

    pub fn tasks(&self) -> impl Iterator<Item = (&'a Task, &TaskReport)> {
        self.set.tasks().iter().zip(&self.report.tasks)
    }

    /// The tasks whose parts mean something: those with a bound, and those that can miss.
    pub fn decided_tasks(&self) -> impl Iterator<Item = (&'a Task, &TaskReport)> {
        self.tasks()
            .filter(|(_, result)| result.bound.is_some() || result.misses)
    }

    pub fn bounds(&self) -> Table {
        let mut titles = vec![
            "task", "core", "priority", "retry", "deadline", "bound", "slack",
        ];
        if !self.report.schedulable {
            titles.insert(5, "demand");
        }
        let unit = TimeColumn::fitting(self.set.tasks().iter().map(|task| nanos(task.deadline)));
        let mut table = Table::new(titles);
        for (task, result) in self.tasks() {
            let deadline = nanos(task.deadline);
            let mut row = vec![
                task.name.clone(),
                task.core.to_string(),
                task.priority.to_string(),
                task.retry.to_string(),
                unit.down(deadline),
            ];
            if !self.report.schedulable {
                row.push(or_dash(result.misses.then(|| unit.up(demand(result)))));
            }
            row.extend(match result.bound.map(nanos) {
                Some(bound) => [unit.up(bound), unit.down(deadline - bound)],
                None => [result.misses.then(|| "MISS".to_owned()), None].map(or_dash),
            });
            table.row(row);
        }
        table
    }

    pub fn parts(&self) -> Table {
        let is_shown = |part: &&Part| part.cause != Cause::Latency || !part.time.is_zero();
        let causes = self.report.tasks[0].parts.iter().filter(is_shown);
        let titles = causes.map(|part| label(part.cause));
        let mut table = Table::new(["parts of".to_owned()].into_iter().chain(titles));
        let all = self.decided_tasks().flat_map(|(_, result)| &result.parts);
        let unit = TimeColumn::fitting(all.map(|part| nanos(part.time)));
        for (task, result) in self.decided_tasks() {
            let times = result
                .parts
                .iter()
                .filter(is_shown)
                .map(|part| nanos(part.time));
            let cells = times.map(|time| or_dash((time > 0).then(|| unit.up(time))));
            table.row([task.name.clone()].into_iter().chain(cells));
        }
        table
    }

    pub fn loads(&self) -> Table {
        let mut table = Table::new(["core", "load"]);
        for (core, load) in self.set.loads() {
            table.row([core.to_string(), percent(load)]);
        }
        table
    }

    /// The verdict, the reasons for it, and the warnings.
    pub fn summary(&self) -> Vec<String> {
        let mut lines = vec![self.verdict()];
        lines.extend(self.reasons());
        if self.decided_tasks().count() < self.set.tasks().len() {
            lines
                .push("While a task can miss, this analysis gives the others no bound.".to_owned());
        }
        lines.extend(
            self.warnings()
                .iter()
                .map(|text| format!("Warning: {text}")),
        );
        lines.extend(caveat(self.protocol).map(str::to_owned));
        lines
    }

    pub fn verdict(&self) -> String {
        let (protocol, headroom) = (self.protocol, describe_headroom(self.headroom));
        match self.report.schedulable {
            true => format!("Schedulable under {protocol}, with {headroom}."),
            false => format!("Not schedulable under {protocol}: {headroom}."),
        }
    }

    /// An indented line for each core that is overloaded, and for each task that can miss.
    pub fn reasons(&self) -> Vec<String> {
        let overloaded = self
            .set
            .loads()
            .into_iter()
            .filter(|&(_, load)| is_overload(load));
        let cores = overloaded
            .map(|(core, load)| format!("  Core {core} is overloaded, at {}.", percent(load)));
        let missing = self.tasks().filter(|(_, result)| result.misses);
        let tasks = missing.filter_map(|(task, result)| self.miss(task, result));
        cores.chain(tasks).collect()
    }

    /// One for each core that the kernel would throttle.
    pub fn warnings(&self) -> Vec<String> {
        output::throttling_warnings(self.set.loads(), throttling_threshold())
    }

    /// As in `arrival blocking (630us), chiefly by task "planner" at resource "trajectory"`.
    pub fn describe_part(&self, task: &Task, part: &Part) -> String {
        let other = part.task.map(|index| &self.set.tasks()[index].name);
        let other = other.filter(|&name| *name != task.name);
        let resource = part.resource.map(|index| &self.set.resources()[index].name);
        let mut source = String::new();
        source.extend(other.map(|name| format!(" by task \"{name}\"")));
        source.extend(resource.map(|name| format!(" at resource \"{name}\"")));
        let link = if source.is_empty() { "" } else { ", chiefly" };
        format!(
            "{} ({}){link}{source}",
            label(part.cause),
            rounded_up(nanos(part.time))
        )
    }

    fn miss(&self, task: &Task, result: &TaskReport) -> Option<String> {
        let (deadline, demand) = (nanos(task.deadline), demand(result));
        let unit = TimeColumn::fitting([deadline, demand]);
        Some(format!(
            "  \"{}\" can miss its deadline of {}, with a demand of {}. Largest cause: {}.",
            task.name,
            unit.down(deadline),
            unit.up(demand),
            self.describe_part(task, largest_part(result)?),
        ))
    }
}

/// A cause's name for people, who may not know the paper's rules by number.
pub(super) fn label(cause: Cause) -> String {
    match cause {
        Cause::JoinWaiting => "join waiting".to_owned(),
        _ => cause.to_string(),
    }
}

/// Rounds to the safe side.
pub(super) fn describe_headroom(headroom: Option<f64>) -> String {
    match headroom {
        Some(factor) if factor >= 1.0 => {
            format!("a headroom of {:.2}", (factor * 100.0).floor() / 100.0)
        }
        Some(factor) => format!(
            "it needs {:.2} times the speed",
            (100.0 / factor).ceil() / 100.0
        ),
        None => "no faster processor would do, since jitter and overheads do not shrink".to_owned(),
    }
}

/// A task set is often analysed for another machine, so no limit here is no reason for silence.
pub(super) fn throttling_threshold() -> f64 {
    preflight::throttling_threshold().unwrap_or(DEFAULT_THROTTLING)
}

/// A full core is not overloaded, however the sum of its fractions is rounded.
pub(super) fn is_overload(load: f64) -> bool {
    load > 1.0 + 1e-9
}

/// The sum of a task's parts, in nanoseconds.
pub(super) fn demand(result: &TaskReport) -> u64 {
    let times = result.parts.iter().map(|part| nanos(part.time));
    times.fold(0, u64::saturating_add)
}

pub(super) fn largest_part(result: &TaskReport) -> Option<&Part> {
    result.parts.iter().max_by_key(|part| part.time)
}

fn rounded_up(time: u64) -> String {
    TimeColumn::fitting([time]).up(time)
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".to_owned())
}
