//! Small random changes to a configuration, kept if a quick estimate does not get much worse.
//!
//! This is threshold accepting, a form of simulated annealing.

use super::choices::Choices;
use crate::analysis::arrangement::{Arrangement, Policies};
use crate::analysis::demand::{Demand, Response};
use crate::analysis::model::{Retry, TaskSet};
use crate::analysis::window::{Window, nanos};

/// A task's core, priority and retry policy.
type Setting = (usize, i64, Retry);

/// SplitMix64. The sequence is the same on every machine.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((bits ^ (bits >> 31)) % limit as u64) as usize
    }

    fn pick(&mut self, items: impl Iterator<Item = usize> + Clone) -> Option<usize> {
        let count = items.clone().count();
        { items }.nth(self.below(count.max(1)))
    }
}

pub(super) struct LocalSearch<'a> {
    choices: &'a Choices,
    random: Random,
    /// What the estimate takes each task's response to be.
    responses: Vec<Response>,
    /// Each task with its share of the last estimate that was kept, largest first.
    shares: Vec<(usize, f64)>,
    /// The work done so far.
    pub steps: u64,
}

impl<'a> LocalSearch<'a> {
    pub fn new(set: &TaskSet, choices: &'a Choices) -> Self {
        let responses = set
            .tasks
            .iter()
            .map(|task| Some(nanos(task.deadline + task.jitter) / 2));
        Self {
            choices,
            random: Random(0),
            responses: responses.collect(),
            shares: (0..set.tasks.len()).map(|task| (task, 0.0)).collect(),
            steps: 0,
        }
    }

    /// How hard pressed the tasks are; lower is better. `None` once it passes `limit`.
    ///
    /// It sums a high power of the demand before each task's deadline, as a share of that
    /// deadline. The worst task dominates, but relief for the next worst counts too.
    pub fn estimate(&mut self, set: &TaskSet, limit: f64) -> Option<f64> {
        self.steps += Arrangement::steps(set);
        let mut demand = Demand::new(set, self.choices.protocol, Policies::AsGiven);
        let mut shares = self.shares.clone();
        let mut sum = 0.0;
        for (task, share) in &mut shares {
            let window = nanos(set.tasks[*task].time_to_run()).max(1);
            let (time, steps) = demand.total(*task, Window::Whole(window), &self.responses);
            self.steps += steps;
            // The cap keeps the sum finite.
            let ratio = (time.0 as f64 / window as f64).min(1e30);
            *share = (0..3).fold(ratio, |power, _| power * power);
            sum += *share;
            if sum > limit {
                return None;
            }
        }
        shares.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.shares = shares;
        Some(sum)
    }

    /// Tries one change to `set`, whose estimate is `current`. Keeps it, and returns the new
    /// estimate, unless that is worse by more than a random part of `tolerance`.
    pub fn step(
        &mut self,
        set: &mut TaskSet,
        current: f64,
        tolerance: f64,
        reorder: bool,
    ) -> Option<f64> {
        let before = settings(set);
        self.steps += before.len() as u64;
        self.change(set, reorder);
        if settings(set) == before {
            return None;
        }
        set.classify_resources();
        let allowance = tolerance * self.random.below(1_024) as f64 / 1_024.0;
        let estimate = self.estimate(set, current * (1.0 + allowance));
        if estimate.is_none() {
            for (task, setting) in set.tasks.iter_mut().zip(before) {
                (task.core, task.priority, task.retry) = setting;
            }
            set.classify_resources();
        }
        estimate
    }

    fn change(&mut self, set: &mut TaskSet, reorder: bool) {
        let (choices, count) = (self.choices, set.tasks.len());
        let mut task = self.random.below(count);
        if self.random.below(2) == 0 {
            let pressed = self.shares[self.random.below(count.min(3))].0;
            task = self.neighbour(set, pressed);
        }
        let home = set.tasks[task].core;
        let anywhere = choices
            .cores
            .get(self.random.below(choices.cores.len().max(1)));
        let anywhere = anywhere.copied().unwrap_or(home);
        match self.random.below(16) {
            0..5 => choices.move_to(set, task, anywhere),
            5..10 => {
                let other = self.random.below(count);
                let is_free =
                    |task: usize| choices.clusters[choices.cluster_of[task]].fixed.is_none();
                if is_free(task) && is_free(other) {
                    choices.move_to(set, task, set.tasks[other].core);
                    choices.move_to(set, other, home);
                }
            }
            10 => self.gather_users(set, task),
            11 if reorder => {
                let other = self.neighbour(set, task);
                let priority = set.tasks[other].priority;
                set.tasks[other].priority =
                    std::mem::replace(&mut set.tasks[task].priority, priority);
            }
            _ if choices.free_policies[task] && !set.tasks[task].uses.is_empty() => {
                set.tasks[task].retry =
                    [Retry::InPlace, Retry::Requeue, Retry::Yield][self.random.below(3)];
            }
            _ => {}
        }
    }

    /// Any task on the same core, perhaps `task` itself.
    fn neighbour(&mut self, set: &TaskSet, task: usize) -> usize {
        let same_core = |other: &usize| set.tasks[*other].core == set.tasks[task].core;
        self.random
            .pick((0..set.tasks.len()).filter(same_core))
            .unwrap_or(task)
    }

    /// Brings the users of one of the task's resources to its core. Moving them one by one gains
    /// nothing until the last has come.
    fn gather_users(&mut self, set: &mut TaskSet, task: usize) {
        let core = set.tasks[task].core;
        let resource = self
            .random
            .pick(set.tasks[task].uses.iter().map(|usage| usage.resource));
        if let Some(resource) = resource.filter(|_| self.choices.cores.contains(&core)) {
            for other in 0..set.tasks.len() {
                if set.tasks[other].usage(resource).is_some() {
                    self.choices.move_to(set, other, core);
                }
            }
        }
    }
}

fn settings(set: &TaskSet) -> Vec<Setting> {
    set.tasks
        .iter()
        .map(|task| (task.core, task.priority, task.retry))
        .collect()
}
