//! The text of a recorded task set.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::observations::{Accesses, Kind, Label, Observations};
use crate::analysis::LOAN_AFTER;
use crate::notation::writer::{self, Table, UsageEntry};
use crate::notation::{format_time, round_up};

pub(super) fn write(tasks: &[Arc<Observations>], margin_percent: u32) -> String {
    let mut set = TaskSet {
        margin_percent,
        has_priorities: tasks.iter().any(|task| task.priority() > 0),
        resources: Vec::new(),
        tasks: Vec::new(),
    };
    let mut indices = HashMap::new();
    for observed in tasks {
        // Before the other figures, so that those cover at least this many jobs.
        let jobs = observed.jobs.get();
        let (mut uses, mut reads, mut local_cpu) = (Vec::new(), Vec::new(), None);
        for (label, usage) in observed.usages() {
            let resource = *indices.entry(label.identity()).or_insert_with(|| {
                set.resources.push(Resource { label, length: 1 });
                set.resources.len() - 1
            });
            uses.extend(set.usage(resource, &usage.requests));
            reads.extend(set.usage(resource, &usage.reads));
            if let Kind::Local { cpu, .. } = label.kind {
                local_cpu = Some(cpu as u64);
            }
        }
        set.tasks.push(Task {
            observed,
            jobs,
            core: observed.cpu().or(local_cpu),
            uses,
            reads,
        });
    }
    set.text()
}

/// One reading of figures that may still be changing.
struct TaskSet<'a> {
    margin_percent: u32,
    has_priorities: bool,
    resources: Vec<Resource<'a>>,
    tasks: Vec<Task<'a>>,
}

struct Resource<'a> {
    label: &'a Label,
    length: u64,
}

struct Task<'a> {
    observed: &'a Observations,
    jobs: u64,
    core: Option<u64>,
    uses: Vec<ObservedUsage>,
    reads: Vec<ObservedUsage>,
}

/// A task's most requests to one resource in a job, or reads of it, and the longest of them.
struct ObservedUsage {
    resource: usize,
    count: u64,
    length: u64,
}

impl TaskSet<'_> {
    /// With the margin, rounded up to three digits, and above zero.
    fn padded(&self, time: u64) -> u64 {
        let percent = 100 + u128::from(self.margin_percent);
        let time = (u128::from(time) * percent).div_ceil(100).max(1);
        round_up(time.try_into().unwrap_or(u64::MAX))
    }

    fn usage(&mut self, resource: usize, observed: &Accesses) -> Option<ObservedUsage> {
        let count = Some(observed.per_job.get()).filter(|&count| count > 0)?;
        let length = self.padded(observed.length.get());
        let longest = &mut self.resources[resource].length;
        *longest = length.max(*longest);
        Some(ObservedUsage {
            resource,
            count,
            length,
        })
    }

    fn text(&self) -> String {
        let jobs: u64 = self.tasks.iter().map(|task| task.jobs).sum();
        let margin = self.margin_percent;
        let comments = [
            format!("Recorded from {jobs} jobs of a running program, with a margin of {margin} %."),
            "The execution times are observations, not worst cases. Each is the longest thread CPU \
             time that was seen, without waiting and repeated executions, plus the margin.".into(),
            "The kernel's and the library's costs are not here: add the [overheads] that \
             `left-rs doctor --calibrate` prints.".into(),
        ];
        let names = unique(self.resources.iter().map(|r| &*r.label.name), "resource");
        let resources = self.resources.iter().zip(&names);
        let resources = resources.map(|(resource, name)| self.resource_table(resource, name));
        let given = self
            .tasks
            .iter()
            .map(|task| &*task.observed.parameters.name);
        let tasks = self.tasks.iter().zip(unique(given, "task"));
        let tasks = tasks.map(|(task, name)| self.task_table(task, &name, &names));
        writer::file(&comments, resources.chain(tasks))
    }

    fn resource_table(&self, resource: &Resource<'_>, name: &str) -> Table {
        let mut table = Table::new("[[resource]]");
        table.text("name", name).time("length", resource.length);
        match resource.label.kind {
            Kind::Global {
                overrun_limit,
                shared,
            } => {
                if shared {
                    table
                        .comment("It is shared. Add the tasks of the other processes that use it.");
                }
                if shared && u128::from(resource.length) >= LOAN_AFTER.as_nanos() {
                    table.comment("At this length waiters lend their priority, so `overheads.loan` is needed.");
                }
                table.text("kind", "global");
                table.time("overrun_limit", overrun_limit);
            }
            Kind::Local { ceiling, .. } => {
                table.text("kind", "local");
                table.value("ceiling", self.has_priorities.then_some(ceiling));
            }
        }
        table
    }

    fn task_table(&self, task: &Task<'_>, name: &str, resources: &[String]) -> Table {
        let Task { observed, jobs, .. } = *task;
        let mut table = Table::new("[[task]]");
        table.text("name", name).value("core", task.core);
        if task.core.is_none() {
            table.comment("It was not pinned. Give it a core, or let `left-rs plan` choose.");
        }
        let priority = self.has_priorities.then(|| observed.priority());
        table.value("priority", priority);
        if priority == Some(0) {
            table.trailing_comment("it had none");
        }
        add_period(&mut table, observed);
        table.value("faults", Some(observed.parameters.faults));
        table.text("retry", &observed.parameters.retry.to_string());
        if jobs == 0 {
            table.comment("No job ended. Give its wcet and what it uses, or record again.");
            return table;
        }
        let plural = if jobs == 1 { "" } else { "s" };
        table.comment(&format!("Observed in {jobs} job{plural}:"));
        let wcet = self.padded(observed.wcet.get());
        // Rounding must not make a segment longer than the work that it is a part of.
        let kind = |read: &ObservedUsage| self.resources[read.resource].label.kind;
        let reads = task.reads.iter();
        let reads = reads.filter(|read| matches!(kind(read), Kind::Global { .. }));
        let reads = reads.map(|read| read.length.saturating_mul(read.count));
        let segment = self.padded(observed.segment.get());
        let segment = segment.min(reads.fold(wcet, u64::saturating_add));
        table.time("wcet", wcet).time("segment", segment);
        for (key, usages) in [("uses", &task.uses), ("reads", &task.reads)] {
            let entries = usages.iter().map(|usage| UsageEntry {
                resource: resources[usage.resource].clone(),
                count: usage.count,
                length: Some(usage.length),
            });
            table.usages(key, &Vec::from_iter(entries));
        }
        table
    }
}

fn add_period(table: &mut Table, task: &Observations) {
    let period = task.shortest_gap().or(task.parameters.period);
    table.time("period", period);
    if period.is_none() {
        table.comment("It has no period, and was not released twice. Give one.");
    } else if period != task.parameters.period {
        table.trailing_comment("the shortest time between two releases");
    }
    match task.parameters.deadline {
        Some(deadline) if period.is_some_and(|period| deadline > period) => {
            table.comment(&format!(
                "Its deadline is {}, but the analysis takes none above the period.",
                format_time(deadline)
            ))
        }
        deadline => table.time("deadline", deadline.filter(|_| deadline != period)),
    };
}

/// Numbers the names that are empty or repeated. The others stay as they are.
fn unique<'a>(names: impl Iterator<Item = &'a str> + Clone, unnamed: &'a str) -> Vec<String> {
    let given: HashSet<&str> = names.clone().collect();
    let (mut seen, mut last_numbers) = (HashSet::from([""]), HashMap::new());
    let choose = |name: &'a str| {
        if seen.insert(name) {
            return name.to_owned();
        }
        let (stem, before) = if name.is_empty() {
            (unnamed, 0)
        } else {
            (name, 1)
        };
        let number: &mut u64 = last_numbers.entry(stem).or_insert(before);
        loop {
            *number += 1;
            let numbered = format!("{stem}-{number}");
            if !given.contains(&*numbered) {
                return numbered;
            }
        }
    };
    names.map(choose).collect()
}
