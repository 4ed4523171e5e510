//! Where a task set's threads go, and whether this machine can run them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use left_rs::analysis::{Protocol, Task, TaskSet};
use left_rs::{MAX_HANDLES, MAX_READERS, preflight};

use super::Settings;
use crate::file::TaskFile;
use crate::output;
use crate::time::nanos;

const MAX_TASKS: usize = 1_000;
const MAX_SECTIONS: u64 = 1_000_000;
const MAX_STATE_MEBIBYTES: usize = 1_024;
const PRIORITIES: usize = 99;
const DEFAULT_SIZE: usize = 64;

/// A run that has passed every check.
pub struct Plan<'a> {
    pub(super) file: &'a TaskFile,
    pub(super) settings: Settings,
    /// Each task's SCHED_FIFO priority. Empty for a best-effort run.
    pub priorities: Vec<i32>,
    /// One entry for each resource.
    pub(super) users: Vec<Users>,
}

/// The tasks that use one resource.
#[derive(Clone, Default)]
pub(super) struct Users {
    /// Those that make requests.
    pub writers: Vec<usize>,
    /// How many read it.
    pub readers: usize,
}

impl Users {
    pub fn count(&self) -> usize {
        self.writers.len() + self.readers
    }
}

impl<'a> Plan<'a> {
    /// Refuses what is past a limit, or beyond this machine. It starts no task.
    pub fn new(file: &'a TaskFile, settings: Settings) -> Result<Self> {
        let mut users = vec![Users::default(); file.set.resources().len()];
        for (index, task) in file.set.tasks().iter().enumerate() {
            for usage in &task.uses {
                users[usage.resource].writers.push(index);
            }
            for read in &task.reads {
                users[read.resource].readers += 1;
            }
        }
        let mut plan = Self {
            file,
            settings,
            priorities: Vec::new(),
            users,
        };
        plan.check_limits().with_context(|| file.source.clone())?;
        if !settings.best_effort {
            plan.priorities = priorities(&file.set).with_context(|| file.source.clone())?;
            plan.check_machine()?;
        }
        Ok(plan)
    }

    pub(super) fn size(&self, resource: usize) -> usize {
        self.file.resource_options[resource]
            .size
            .unwrap_or(DEFAULT_SIZE)
    }

    /// Of all the copies of a resource. LEFT-RS keeps the most, and one more is for the audit.
    pub(super) fn bytes(&self, resource: usize) -> usize {
        let Users { writers, readers } = &self.users[resource];
        let copies = match (self.file.set.resources()[resource].global, writers.len()) {
            _ if writers.len() + readers == 0 => 0,
            (true, writers) => 2 * (writers + readers) + 2,
            (false, _) => 2,
        };
        copies * self.size(resource)
    }

    /// Of a local resource: the SCHED_FIFO priority of the most urgent task that it blocks.
    /// `None` in a best-effort run.
    pub fn ceiling(&self, resource: usize) -> Option<i32> {
        let set = &self.file.set;
        let core = set.tasks()[*self.users[resource].writers.first()?].core;
        let ceiling = set.resources()[resource].ceiling?;
        let tasks = set.tasks().iter().zip(&self.priorities);
        let blocked = tasks.filter(|(task, _)| task.core == core && task.priority <= ceiling);
        blocked.map(|(_, &priority)| priority).max()
    }

    fn check_limits(&self) -> Result<()> {
        let tasks = self.file.set.tasks();
        ensure!(
            tasks.len() <= MAX_TASKS,
            "{} tasks are above the limit of {MAX_TASKS} threads; merge some, or use `left-rs simulate`",
            tasks.len()
        );
        for task in tasks {
            ensure!(
                segments(task)
                    .saturating_add(accesses(task))
                    .saturating_add(task.faults.into())
                    <= MAX_SECTIONS,
                "a job of \"{}\" is above the limit of {MAX_SECTIONS} segments, accesses and faults; \
                 lengthen `segment`, or lower `uses`, `reads` or `faults`",
                task.name
            );
        }
        let mut bytes = 0;
        for (index, resource) in self.file.set.resources().iter().enumerate() {
            let users = &self.users[index];
            let (handles, readers) = match self.settings.protocol {
                Protocol::LeftRs => (users.writers.len(), users.readers),
                _ => (users.count(), 0),
            };
            for (count, verb, limit) in [
                (handles, "use", MAX_HANDLES),
                (readers, "read", MAX_READERS),
            ] {
                ensure!(
                    !resource.global || count <= limit,
                    "{count} tasks {verb} the global resource \"{}\", above the limit of {limit}; \
                     split the resource, or merge tasks",
                    resource.name
                );
            }
            bytes += self.bytes(index);
            ensure!(
                bytes <= MAX_STATE_MEBIBYTES << 20,
                "{} copies of \"{}\" take the resources above the limit of \
                 {MAX_STATE_MEBIBYTES} MiB; lower `size`",
                self.bytes(index) / self.size(index),
                resource.name
            );
        }
        Ok(())
    }

    fn check_machine(&self) -> Result<()> {
        let usable = preflight::usable_cpus();
        let mut missing = self.file.set.cores();
        missing.retain(|core| !usable.contains(core));
        ensure!(
            missing.is_empty(),
            "{} needs CPUs {missing:?}, but this process can use only {usable:?}; change `core`, \
             widen the cpuset, or pass --best-effort to run unpinned and without time bounds",
            self.file.source
        );
        let highest = self.priorities.iter().copied().max().unwrap_or(1);
        preflight::check_priority(highest)
            .context("cannot run in real time (--best-effort needs no privileges)")
    }

    /// One warning for each core that can be busy for more than `threshold` of the time.
    pub fn throttling_warnings(&self, threshold: f64) -> Vec<String> {
        let set = &self.file.set;
        let mut loads = BTreeMap::new();
        for task in set.tasks() {
            let (mut work, mut longest) = (
                (task.wcet + task.read_time()).as_secs_f64(),
                task.segment.as_secs_f64(),
            );
            for usage in &task.uses {
                // A waiter spins, so one section of each other core counts as load too.
                let turns = self.other_cores(usage.resource) as f64;
                let others = self.users[usage.resource].writers.iter();
                let others = others.filter_map(|&user| set.tasks()[user].usage(usage.resource));
                let longest_turn = others.map(|other| other.length).max().unwrap_or_default();
                let time = usage.length.as_secs_f64() + turns * longest_turn.as_secs_f64();
                work += time * f64::from(usage.requests);
                longest = longest.max(time);
            }
            if self.settings.fault_rate > 0.0 {
                work += longest * f64::from(task.faults);
            }
            *loads.entry(task.core).or_insert(0.0) += work / task.period.as_secs_f64();
        }
        output::throttling_warnings(loads, threshold)
    }

    fn other_cores(&self, resource: usize) -> usize {
        let core = |&task: &usize| self.file.set.tasks()[task].core;
        let cores = BTreeSet::from_iter(self.users[resource].writers.iter().map(core));
        cores.len().saturating_sub(1)
    }

    /// `n + m + 1`. Without the gate, every other user can be ahead, and not just one a core.
    pub(super) fn rounds_bound(&self, task: &Task, resource: usize) -> u64 {
        let ahead = if self.settings.best_effort {
            self.users[resource].count() - 1
        } else {
            self.other_cores(resource)
        };
        u64::from(task.faults) + 1 + ahead as u64 + 1
    }
}

pub(super) fn segments(task: &Task) -> u64 {
    nanos(task.wcet).div_ceil(nanos(task.segment).max(1))
}

/// Requests and reads per job.
pub(super) fn accesses(task: &Task) -> u64 {
    let usages = task.uses.iter().chain(&task.reads);
    usages.map(|usage| u64::from(usage.requests)).sum()
}

/// The file's priorities on each core where they all fit SCHED_FIFO, and ranks from 1 elsewhere.
/// Equal priorities stay equal.
fn priorities(set: &TaskSet) -> Result<Vec<i32>> {
    let mut levels = BTreeMap::<_, BTreeSet<_>>::new();
    for task in set.tasks() {
        levels.entry(task.core).or_default().insert(task.priority);
    }
    let priority = |task: &Task| {
        let levels = &levels[&task.core];
        ensure!(
            levels.len() <= PRIORITIES,
            "core {} needs {} levels, but SCHED_FIFO has {PRIORITIES} priorities; make some equal, \
             move tasks to another core, or pass --best-effort",
            task.core,
            levels.len()
        );
        if levels
            .iter()
            .all(|level| (1..=PRIORITIES as i64).contains(level))
        {
            return Ok(task.priority as i32);
        }
        Ok(levels.range(..=task.priority).count() as i32)
    };
    set.tasks().iter().map(priority).collect()
}
