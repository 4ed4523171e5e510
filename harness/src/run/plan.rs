//! Where a task set's threads go, and whether this machine can run them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use left_rs::analysis::{Task, TaskSet};
use left_rs::{MAX_HANDLES, preflight};

use super::Settings;
use crate::file::TaskFile;
use crate::output::timeline::cores;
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
    /// For each resource, the tasks that use it.
    pub(super) users: Vec<Vec<usize>>,
}

impl<'a> Plan<'a> {
    /// Refuses what is past a limit, or beyond this machine. It starts no task.
    pub fn new(file: &'a TaskFile, settings: Settings) -> Result<Self> {
        let mut users = vec![Vec::new(); file.set.resources().len()];
        for (index, task) in file.set.tasks().iter().enumerate() {
            task.uses
                .iter()
                .for_each(|usage| users[usage.resource].push(index));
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
                    .saturating_add(requests(task))
                    .saturating_add(task.faults.into())
                    <= MAX_SECTIONS,
                "a job of \"{}\" is above the limit of {MAX_SECTIONS} segments, requests and faults; \
                 lengthen `segment`, or lower `uses` or `faults`",
                task.name
            );
        }
        let mut bytes = 0;
        for (index, resource) in self.file.set.resources().iter().enumerate() {
            let users = self.users[index].len();
            ensure!(
                !resource.global || users <= MAX_HANDLES,
                "{users} tasks use the global resource \"{}\", above the limit of {MAX_HANDLES}; \
                 split the resource, or merge tasks",
                resource.name
            );
            // LEFT-RS keeps the most copies. The last one is for the check after the run.
            let copies = if resource.global {
                2 * users + 2
            } else {
                2 * users.min(1)
            };
            bytes += copies * self.size(index);
            ensure!(
                bytes <= MAX_STATE_MEBIBYTES << 20,
                "{copies} copies of \"{}\" take the resources above the limit of \
                 {MAX_STATE_MEBIBYTES} MiB; lower `size`",
                resource.name
            );
        }
        Ok(())
    }

    fn check_machine(&self) -> Result<()> {
        let usable = preflight::usable_cpus();
        let mut missing = cores(&self.file.set);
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
            let (mut work, mut longest) = (task.wcet.as_secs_f64(), task.segment.as_secs_f64());
            for usage in &task.uses {
                // A waiter spins, so one section of each other core counts as load too.
                let turns = 1 + self.other_cores(usage.resource);
                let time = set.resources()[usage.resource].length.as_secs_f64() * turns as f64;
                work += time * f64::from(usage.requests);
                longest = longest.max(time);
            }
            if self.settings.fault_rate > 0.0 {
                work += longest * f64::from(task.faults);
            }
            *loads.entry(task.core).or_insert(0.0) += work / task.period.as_secs_f64();
        }
        let warn = |(core, load): (usize, f64)| {
            format!(
                "The load on core {core} can reach {:.0} %, and the kernel throttles real-time threads at {:.0} %. \
                 Lower the load, or set kernel.sched_rt_runtime_us to -1.",
                load * 100.0,
                threshold * 100.0
            )
        };
        loads
            .into_iter()
            .filter(|&(_, load)| load >= threshold)
            .map(warn)
            .collect()
    }

    fn other_cores(&self, resource: usize) -> usize {
        let core = |&task: &usize| self.file.set.tasks()[task].core;
        self.users[resource]
            .iter()
            .map(core)
            .collect::<BTreeSet<_>>()
            .len()
            - 1
    }

    /// `n + m + 1`. Without the gate, every other user can be ahead, and not just one a core.
    pub(super) fn rounds_bound(&self, task: &Task, resource: usize) -> u64 {
        let ahead = if self.settings.best_effort {
            self.users[resource].len() - 1
        } else {
            self.other_cores(resource)
        };
        u64::from(task.faults) + 1 + ahead as u64 + 1
    }
}

pub(super) fn segments(task: &Task) -> u64 {
    nanos(task.wcet).div_ceil(nanos(task.segment).max(1))
}

pub(super) fn requests(task: &Task) -> u64 {
    task.uses
        .iter()
        .map(|usage| u64::from(usage.requests))
        .sum()
}

/// The file's priorities on each core where they all fit SCHED_FIFO, and ranks from 1 elsewhere.
fn priorities(set: &TaskSet) -> Result<Vec<i32>> {
    let priority = |task: &Task| {
        let peers = || set.tasks().iter().filter(|peer| peer.core == task.core);
        ensure!(
            peers().count() <= PRIORITIES,
            "core {} has {} tasks, but SCHED_FIFO has {PRIORITIES} priorities; move some to \
             another core, or pass --best-effort",
            task.core,
            peers().count()
        );
        if peers().all(|peer| (1..=PRIORITIES as i64).contains(&peer.priority)) {
            return Ok(task.priority as i32);
        }
        Ok(peers()
            .filter(|peer| peer.priority <= task.priority)
            .count() as i32)
    };
    set.tasks().iter().map(priority).collect()
}
