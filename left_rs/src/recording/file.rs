//! The text of a recorded task set.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

use super::observations::{Accesses, Kind, Label, Observations};
use crate::notation::{self, quoted, quoted_time, round_up};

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
            uses.extend(set.access(resource, &usage.requests));
            reads.extend(set.access(resource, &usage.reads));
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
    set.to_string()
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
    uses: Vec<Access>,
    reads: Vec<Access>,
}

struct Access {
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

    fn access(&mut self, resource: usize, observed: &Accesses) -> Option<Access> {
        let count = Some(observed.per_job.get()).filter(|&count| count > 0)?;
        let length = self.padded(observed.length.get());
        let longest = &mut self.resources[resource].length;
        *longest = length.max(*longest);
        Some(Access {
            resource,
            count,
            length,
        })
    }

    fn write_resource(&self, f: &mut Formatter<'_>, resource: &Resource<'_>) -> fmt::Result {
        writeln!(f, "length = {}", quoted_time(resource.length))?;
        match resource.label.kind {
            Kind::Global {
                overrun_limit,
                shared,
            } => {
                if shared {
                    writeln!(
                        f,
                        "# It is shared. Add the tasks of the other processes that use it."
                    )?;
                }
                writeln!(f, "kind = \"global\"")?;
                overrun_limit.map_or(Ok(()), |limit| {
                    writeln!(f, "overrun_limit = {}", quoted_time(limit))
                })
            }
            Kind::Local { ceiling, .. } if self.has_priorities => {
                writeln!(f, "kind = \"local\"\nceiling = {ceiling}")
            }
            Kind::Local { .. } => writeln!(f, "kind = \"local\""),
        }
    }

    fn write_task(&self, f: &mut Formatter<'_>, task: &Task<'_>, names: &[String]) -> fmt::Result {
        let Task { observed, jobs, .. } = *task;
        match task.core {
            Some(core) => writeln!(f, "core = {core}")?,
            None => writeln!(
                f,
                "# It was not pinned. Give it a core, or let `left-rs plan` choose."
            )?,
        }
        match observed.priority() {
            0 if self.has_priorities => writeln!(f, "priority = 0 # it had none")?,
            0 => {}
            priority => writeln!(f, "priority = {priority}")?,
        }
        write_period(f, observed)?;
        writeln!(f, "faults = {}", observed.settings.faults)?;
        writeln!(f, "retry = \"{}\"", observed.settings.retry)?;
        if jobs == 0 {
            return writeln!(
                f,
                "# No job ended. Give its wcet and what it uses, or record again."
            );
        }
        let plural = if jobs == 1 { "" } else { "s" };
        writeln!(f, "# Observed in {jobs} job{plural}:")?;
        let wcet = self.padded(observed.wcet.get());
        // Rounding must not make a segment longer than the work that it is a part of.
        let is_global = |read: &&Access| {
            matches!(
                self.resources[read.resource].label.kind,
                Kind::Global { .. }
            )
        };
        let reads = task.reads.iter().filter(is_global);
        let reads = reads.map(|read| read.length.saturating_mul(read.count));
        let segment = self.padded(observed.segment.get());
        let segment = segment.min(reads.fold(wcet, u64::saturating_add));
        writeln!(
            f,
            "wcet = {}\nsegment = {}",
            quoted_time(wcet),
            quoted_time(segment)
        )?;
        for (key, accesses) in [("uses", &task.uses), ("reads", &task.reads)] {
            for Access {
                resource,
                count,
                length,
            } in accesses
            {
                let (name, length) = (notation::key(&names[*resource]), quoted_time(*length));
                writeln!(f, "{key}.{name} = {{ count = {count}, length = {length} }}")?;
            }
        }
        Ok(())
    }
}

fn write_period(f: &mut Formatter<'_>, task: &Observations) -> fmt::Result {
    let period = task.shortest_gap().or(task.settings.period);
    match period {
        None => writeln!(
            f,
            "# It has no period, and was not released twice. Give one."
        )?,
        Some(time) if period == task.settings.period => {
            writeln!(f, "period = {}", quoted_time(time))?
        }
        Some(time) => writeln!(
            f,
            "period = {} # the shortest time between two releases",
            quoted_time(time)
        )?,
    }
    match task.settings.deadline {
        Some(deadline) if period.is_some_and(|period| deadline > period) => {
            let deadline = quoted_time(deadline);
            writeln!(
                f,
                "# Its deadline is {deadline}, but the analysis takes none above the period."
            )
        }
        Some(deadline) if period != Some(deadline) => {
            writeln!(f, "deadline = {}", quoted_time(deadline))
        }
        _ => Ok(()),
    }
}

impl Display for TaskSet<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let jobs: u64 = self.tasks.iter().map(|task| task.jobs).sum();
        writeln!(
            f,
            "# Recorded from {jobs} jobs of a running program, with a margin of {} %.\n\
             # The execution times are observations, not worst cases. Each is the longest thread CPU\n\
             # time that was seen, without waiting and repeated executions, plus the margin.\n\
             # The kernel's and the library's costs are not here: add the [overheads] that\n\
             # `left-rs doctor --calibrate` prints.",
            self.margin_percent
        )?;
        let given = self.resources.iter().map(|r| &*r.label.name);
        let names = unique(given, "resource");
        for (resource, name) in self.resources.iter().zip(&names) {
            writeln!(f, "\n[[resource]]\nname = {}", quoted(name))?;
            self.write_resource(f, resource)?;
        }
        let given = self.tasks.iter().map(|task| &*task.observed.settings.name);
        for (task, name) in self.tasks.iter().zip(unique(given, "task")) {
            writeln!(f, "\n[[task]]\nname = {}", quoted(&name))?;
            self.write_task(f, task, &names)?;
        }
        Ok(())
    }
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
