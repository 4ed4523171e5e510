//! Random systems, as the paper's evaluation describes them. Times are whole microseconds.

use std::time::Duration;

use anyhow::{Result, bail};
use left_rs::analysis::{Task, TaskSet};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::Platform;

const UTILISATION_PER_TASK: f64 = 0.04;
const LONGEST_PERIOD_MS: f64 = 1000.0;
/// Failures to fit requests into a task, after which the tasks are drawn again.
const MAX_MISFITS: u32 = 1_000;
const MAX_DRAWS: u32 = 100_000;

/// What a sweep varies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parameters {
    /// The number of cores, and of resources.
    pub cores: usize,
    /// The mean number of tasks on a core.
    pub tasks_per_core: usize,
    /// The share of tasks that use resources.
    pub sharing: f64,
    /// The longest critical section, in microseconds.
    pub length: u64,
    /// The most requests that a job makes to one resource.
    pub accesses: u32,
    /// The largest fault budget.
    pub faults: u32,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            cores: 10,
            tasks_per_core: 5,
            sharing: 0.5,
            length: 100,
            accesses: 10,
            faults: 3,
        }
    }
}

struct Draft {
    period: u64,
    /// Execution time with the critical sections, and without.
    total: u64,
    normal: u64,
    faults: u32,
    uses: Vec<(usize, u32)>,
}

/// Draws one system.
pub fn generate(
    parameters: &Parameters,
    platform: &Platform,
    random: &mut ChaCha8Rng,
) -> Result<TaskSet> {
    let lengths: Vec<u64> = (0..parameters.cores)
        .map(|_| random.random_range(1..=parameters.length))
        .collect();
    for _ in 0..MAX_DRAWS {
        let Some(mut tasks) = draw_tasks(parameters, random) else {
            continue;
        };
        if share_resources(&mut tasks, &lengths, parameters, random) {
            return assemble(tasks, &lengths, parameters.cores, platform);
        }
    }
    bail!("the critical sections fit into no system drawn with {parameters:?}")
}

/// Distinct log-uniform periods, and utilisations by UUniFast. The maths comes from `libm`, whose
/// results are the same on every platform.
fn draw_tasks(parameters: &Parameters, random: &mut ChaCha8Rng) -> Option<Vec<Draft>> {
    let count = parameters.cores * parameters.tasks_per_core;
    let mut tasks: Vec<Draft> = Vec::with_capacity(count);
    let mut unassigned = UTILISATION_PER_TASK * count as f64;
    while tasks.len() < count {
        let period =
            1_000 * libm::exp(random.random_range(0.0..libm::log(LONGEST_PERIOD_MS + 1.0))) as u64;
        if tasks.iter().any(|task| task.period == period) {
            continue;
        }
        let rest = match count - tasks.len() - 1 {
            0 => 0.0,
            others => unassigned * libm::pow(random.random(), 1.0 / others as f64),
        };
        let utilisation = unassigned - rest;
        unassigned = rest;
        let total = (utilisation * period as f64) as u64;
        if utilisation > 1.0 || total == 0 {
            return None;
        }
        let faults = random.random_range(0..=parameters.faults);
        tasks.push(Draft {
            period,
            total,
            normal: total,
            faults,
            uses: Vec::new(),
        });
    }
    Some(tasks)
}

fn share_resources(
    tasks: &mut [Draft],
    lengths: &[u64],
    parameters: &Parameters,
    random: &mut ChaCha8Rng,
) -> bool {
    let wanted = (parameters.sharing * tasks.len() as f64).round() as usize;
    let mut without: Vec<usize> = (0..tasks.len()).collect();
    let mut misfits = 0;
    while tasks.len() - without.len() < wanted && misfits < MAX_MISFITS {
        let choice = random.random_range(0..without.len());
        let count = random.random_range(1..=lengths.len());
        let resources = rand::seq::index::sample(random, lengths.len(), count);
        let uses: Vec<_> = resources
            .iter()
            .map(|resource| (resource, random.random_range(1..=parameters.accesses)))
            .collect();
        let critical: u64 = uses
            .iter()
            .map(|&(resource, requests)| lengths[resource] * u64::from(requests))
            .sum();
        let task = &mut tasks[without[choice]];
        match task.total.checked_sub(critical) {
            Some(normal) => {
                (task.normal, task.uses) = (normal, uses);
                without.swap_remove(choice);
            }
            None => misfits += 1,
        }
    }
    misfits < MAX_MISFITS
}

/// Places the tasks worst-fit by decreasing utilisation. Priorities default to deadline-monotonic.
fn assemble(
    mut tasks: Vec<Draft>,
    lengths: &[u64],
    cores: usize,
    platform: &Platform,
) -> Result<TaskSet> {
    let utilisation = |task: &Draft| task.total as f64 / task.period as f64;
    tasks.sort_by(|a, b| utilisation(b).total_cmp(&utilisation(a)));
    let mut set = TaskSet::builder().overheads(platform.overheads);
    for (resource, &length) in lengths.iter().enumerate() {
        set = set.resource(resource.to_string(), Duration::from_micros(length));
    }
    let mut loads = vec![0.0; cores];
    for (index, draft) in tasks.iter().enumerate() {
        let core = (0..cores).fold(0, |least, core| {
            if loads[core] < loads[least] {
                core
            } else {
                least
            }
        });
        loads[core] += utilisation(draft);
        let wcet = Duration::from_micros(draft.normal);
        let mut task = Task::builder(index.to_string(), Duration::from_micros(draft.period))
            .core(core)
            .wcet(wcet)
            .segment(platform.max_segment.map_or(wcet, |cap| cap.min(wcet)))
            .faults(draft.faults);
        for &(resource, requests) in &draft.uses {
            task = task.uses(resource.to_string(), requests);
        }
        set = set.task(task);
    }
    Ok(set.build()?)
}
