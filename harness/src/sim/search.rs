//! Running a task set under one seed or many.

use std::cmp::Reverse;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use left_rs::analysis::{Protocol, Task, TaskSet, Usage};
use rayon::prelude::*;

use super::seeded::Seeded;
use super::{Observed, simulate};
use crate::output::timeline::Timeline;
use crate::time::nanos;

const DEFAULT_PERIODS: u64 = 4;
/// The default duration shrinks until a run has no more executions than this.
const DEFAULT_EXECUTIONS: f64 = 2e6;
const MAX_EXECUTIONS: f64 = 1e9;

/// A task set, a protocol and a duration. Together with a seed they fix a run.
#[derive(Clone, Copy)]
pub struct Simulation<'a> {
    set: &'a TaskSet,
    protocol: Protocol,
    duration: u64,
}

/// What one task did over all the runs of a search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    /// The counts are totals, and the worst job is that of `seed`.
    pub observed: Observed,
    /// The lowest seed that gave the worst response.
    pub seed: u64,
}

impl<'a> Simulation<'a> {
    /// Jobs are released for `duration` nanoseconds, by default four of the longest periods.
    /// Refuses a run that would outlast the clock.
    pub fn new(set: &'a TaskSet, protocol: Protocol, duration: Option<u64>) -> Result<Self> {
        let longest = set
            .tasks()
            .iter()
            .map(|task| nanos(task.period))
            .max()
            .unwrap_or(1);
        let mut simulation = Self {
            set,
            protocol,
            duration: duration.unwrap_or(longest.saturating_mul(DEFAULT_PERIODS)),
        };
        ensure!(
            simulation.duration > 0,
            "the duration is zero; give a time above zero"
        );
        while duration.is_none() && simulation.duration > 1 && !simulation.is_short() {
            simulation.duration /= 2;
        }
        ensure!(
            simulation.fits_clock(),
            "the run could outlast the simulated clock of 292 years; shorten --duration or the jobs"
        );
        Ok(simulation)
    }

    /// For how long jobs are released, in nanoseconds.
    pub fn duration(&self) -> u64 {
        self.duration
    }

    /// One run.
    pub fn run(&self, seed: u64, timeline: Option<&mut Timeline>) -> Vec<Observed> {
        let set = self.set.for_protocol(self.protocol);
        simulate(
            &set,
            self.protocol,
            &mut Seeded::new(&set, seed, self.duration),
            timeline,
        )
    }

    /// Runs every seed, in parallel, and calls `tick` after each. Refuses more than a billion
    /// executions. The result does not depend on the number of threads.
    pub fn search(
        &self,
        seeds: RangeInclusive<u64>,
        tick: impl Fn() + Sync,
    ) -> Result<Vec<Finding>> {
        let executions =
            self.executions() * (seeds.end().saturating_sub(*seeds.start()) as f64 + 1.0);
        ensure!(
            executions <= MAX_EXECUTIONS,
            "this could take {executions:.1e} executions, and the limit is {MAX_EXECUTIONS:.0e}; \
             shorten --duration or --search, or lower the counts in the file"
        );
        let runs = seeds.into_par_iter().map(|seed| {
            let observed = self.run(seed, None);
            tick();
            observed
                .into_iter()
                .map(|observed| Finding { observed, seed })
                .collect::<Vec<_>>()
        });
        Ok(runs
            .reduce_with(|a, b| a.into_iter().zip(b).map(|(a, b)| a.merge(b)).collect())
            .unwrap_or_default())
    }

    fn is_short(&self) -> bool {
        // However short the run, each task has one job.
        self.executions()
            <= DEFAULT_EXECUTIONS
                + Self {
                    duration: 1,
                    ..*self
                }
                .executions()
            && self.fits_clock()
    }

    fn over_all_jobs(&self, each: impl Fn(&Task) -> f64) -> f64 {
        self.set
            .tasks()
            .iter()
            .map(|task| self.duration.div_ceil(nanos(task.period)) as f64 * each(task))
            .sum()
    }

    /// At most this many executions count in one run.
    fn executions(&self) -> f64 {
        self.over_all_jobs(|task| {
            let segments = nanos(task.wcet).div_ceil(nanos(task.segment).max(1));
            1.0 + segments as f64 + 2.0 * access_count(task) + f64::from(task.faults)
        })
    }

    /// Even if nothing ran in parallel, the last job would end in time.
    fn fits_clock(&self) -> bool {
        let costs = self.set.overheads();
        let around = costs.access + costs.loan + costs.wrap + costs.replica + costs.self_wrap;
        let seconds = self.over_all_jobs(|task| {
            let lengths = accesses(task).map(|usage| usage.length + around);
            let critical = lengths.max().unwrap_or_default();
            (task.wcet + task.jitter + costs.release + costs.latency).as_secs_f64()
                + access_count(task) * critical.as_secs_f64()
                + f64::from(task.faults) * critical.max(task.segment).as_secs_f64()
        });
        self.duration as f64 + seconds * 1e9 < i64::MAX as f64
    }
}

fn accesses(task: &Task) -> impl Iterator<Item = &Usage> {
    task.uses.iter().chain(&task.reads)
}

fn access_count(task: &Task) -> f64 {
    accesses(task).map(|usage| f64::from(usage.requests)).sum()
}

impl Finding {
    fn merge(self, other: Self) -> Self {
        let mut worst = std::cmp::max_by_key(self, other, |it| {
            (it.observed.worst_response, Reverse(it.seed))
        });
        worst.observed.jobs = self.observed.jobs + other.observed.jobs;
        worst.observed.deadline_misses =
            self.observed.deadline_misses + other.observed.deadline_misses;
        worst.observed.faults = self.observed.faults + other.observed.faults;
        worst
    }
}
