//! The stages of the search for a plan.

use std::cmp::Reverse;

use super::choices::Choices;
use super::local_search::LocalSearch;
use super::placement::Placement;
use crate::analysis::headroom::largest_factor;
use crate::analysis::model::{Protocol, ResourceKind, Retry, TaskSet};
use crate::analysis::solver::Steps;
use crate::analysis::tuning::Tuning;

/// The work for trying the placements to start from.
const PLACEMENT_STEPS: u64 = 40_000_000;
/// Passes of the local search. Only the first half run once a plan is known to work.
const PASSES: u32 = 6;
/// A pass ends after this much work, or after this many changes for each task.
const PASS_STEPS: u64 = 30_000_000;
const PASS_CHANGES: u64 = 200;
/// By how much a change may worsen the estimate at the start of a pass. It falls to zero.
const TOLERANCE: f64 = 0.3;

struct Search<'a> {
    choices: &'a Choices,
    local: LocalSearch<'a>,
    best: TaskSet,
    /// Zero if no factor would do.
    headroom: f64,
}

/// Makes every choice that is open in `set`.
pub(super) fn best_configuration(
    mut set: TaskSet,
    choices: &Choices,
    progress: &mut dyn FnMut(f64),
) -> TaskSet {
    if choices.free_priorities {
        rank_by_deadline(&mut set);
    }
    let mut search = Search {
        choices,
        local: LocalSearch::new(&set, choices),
        best: set.clone(),
        headroom: 0.0,
    };
    let mut current = search.try_placements(set);
    for pass in 0..PASSES {
        progress(f64::from(pass + 1) / f64::from(PASSES + 1));
        let last_resort = pass >= PASSES / 2;
        if last_resort && search.headroom >= 1.0 {
            break;
        }
        // Users expect priorities in deadline order, so we depart from it only if we must.
        current = search.improve(current, last_resort && choices.free_priorities);
        search.consider(&current);
    }
    let best = search.finish();
    progress(1.0);
    best
}

impl Search<'_> {
    /// Returns the placement with the best estimate.
    fn try_placements(&mut self, mut set: TaskSet) -> TaskSet {
        let mut steps = Steps(PLACEMENT_STEPS);
        let (mut start, mut lowest) = (set.clone(), f64::INFINITY);
        let mut working = None;
        for placement in Placement::all(self.choices) {
            placement.apply(&mut set, self.choices);
            let mut estimate = f64::INFINITY;
            for policy in [Retry::InPlace, Retry::Requeue, Retry::Yield] {
                self.tuning(&mut set, &mut steps).start_from(policy);
                estimate = self.local.estimate(&set, estimate).unwrap_or(estimate);
                if estimate < lowest {
                    (start, lowest) = (set.clone(), estimate);
                }
            }
            if working.is_none() && self.tune(&mut set, &mut steps) {
                working = Some(set.clone());
            }
            if self.local.steps > PLACEMENT_STEPS {
                break;
            }
        }
        self.best = start.clone();
        self.consider(&start);
        if let Some(working) = working {
            self.consider(&working);
        }
        start
    }

    /// One pass of the local search. Returns the configuration with the best estimate.
    fn improve(&mut self, mut set: TaskSet, reorder: bool) -> TaskSet {
        let (first_step, changes) = (self.local.steps, PASS_CHANGES * set.tasks.len() as u64);
        let mut current = self
            .local
            .estimate(&set, f64::INFINITY)
            .unwrap_or(f64::INFINITY);
        let (mut best, mut lowest) = (set.clone(), current);
        let mut exact = Steps(PASS_STEPS / 8);
        for change in 0..changes {
            let work = (self.local.steps - first_step) as f64 / PASS_STEPS as f64;
            let done = work.max(change as f64 / changes as f64);
            if done >= 1.0 {
                break;
            }
            let tolerance = TOLERANCE * (1.0 - done) * (1.0 - done);
            let Some(estimate) = self.local.step(&mut set, current, tolerance, reorder) else {
                continue;
            };
            current = estimate;
            if current < lowest {
                (best, lowest) = (set.clone(), current);
            }
            // The estimate can pass over a configuration that only just works.
            if self.headroom < 1.0 && set.fits(self.choices.protocol, &mut exact) == Ok(true) {
                self.consider(&set);
            }
        }
        best
    }

    /// Keeps `set`, with the best policies that tuning finds, if it has more headroom.
    fn consider(&mut self, set: &TaskSet) {
        let (mut steps, mut best) = (Steps::for_set(set), set.clone());
        let mut works = |factor: f64| {
            let mut scaled = best.scaled(factor);
            let works = self.tune(&mut scaled, &mut steps);
            if works {
                copy_policies(&scaled, &mut best);
            }
            works
        };
        let to_beat = if self.headroom < 1.0 {
            self.headroom
        } else {
            1.005 * self.headroom
        };
        if to_beat > 0.0 && !works(to_beat) {
            return;
        }
        let headroom = largest_factor(works(1.0), works).unwrap_or(0.0);
        if headroom > self.headroom {
            (self.best, self.headroom) = (best, headroom);
        }
    }

    fn tuning<'s>(&self, set: &'s mut TaskSet, steps: &'s mut Steps) -> Tuning<'s> {
        Tuning::new(set, |task| self.choices.free_policies[task], steps)
    }

    /// Whether the set fits as it is, or with other policies, which it then has.
    fn tune(&self, set: &mut TaskSet, steps: &mut Steps) -> bool {
        set.fits(self.choices.protocol, steps) == Ok(true)
            || (self.choices.free_policies.contains(&true)
                && self.tuning(set, steps).search() == Ok(true))
    }

    /// Makes the best configuration as plain as it can be at no cost in headroom.
    fn finish(self) -> TaskSet {
        let mut set = self.best.clone();
        if self.headroom > 0.0 {
            let (mut scaled, mut steps) = (set.scaled(self.headroom), Steps::for_set(&set));
            for plainer in [Retry::InPlace, Retry::Requeue] {
                let found: Vec<Retry> = scaled.tasks.iter().map(|task| task.retry).collect();
                let preferred = |task: usize| {
                    if found[task] == Retry::InPlace {
                        Retry::InPlace
                    } else {
                        plainer
                    }
                };
                self.tuning(&mut scaled, &mut steps)
                    .undo_needless_changes(preferred);
            }
            copy_policies(&scaled, &mut set);
        }
        if self.choices.free_priorities {
            set.number_by(|task| Reverse(task.priority));
        }
        if self.headroom >= 1.0 {
            declare_needed_local_resources(&mut set, self.choices.protocol);
        }
        set.classify_resources();
        set
    }
}

/// Gives priorities that stay in order wherever the tasks go.
fn rank_by_deadline(set: &mut TaskSet) {
    let mut by_urgency: Vec<_> = set.tasks.iter_mut().collect();
    by_urgency.sort_by_key(|task| task.time_to_run());
    for (task, priority) in by_urgency.into_iter().rev().zip(1..) {
        task.priority = priority;
    }
}

fn copy_policies(from: &TaskSet, to: &mut TaskSet) {
    for (from, to) in from.tasks.iter().zip(&mut to.tasks) {
        to.retry = from.retry;
    }
}

/// The analysis takes a resource that one core uses to be local, but the program may have made it
/// global. The set stays schedulable if all those that remain undeclared are.
fn declare_needed_local_resources(set: &mut TaskSet, protocol: Protocol) {
    set.classify_resources();
    let undeclared = |&resource: &usize| {
        set.resources[resource].kind.is_none() && set.resources[resource].ceiling.is_some()
    };
    let undeclared: Vec<usize> = (0..set.resources.len()).filter(undeclared).collect();
    let (mut trial, mut steps) = (set.clone(), Steps::for_set(set));
    // Halving finds a few among thousands in a few analyses.
    let mut pending = vec![undeclared.as_slice()];
    while let Some(resources) = pending.pop() {
        resources
            .iter()
            .for_each(|&it| trial.resources[it].global = true);
        if resources.is_empty() || trial.fits(protocol, &mut steps) == Ok(true) {
            continue;
        }
        resources
            .iter()
            .for_each(|&it| trial.resources[it].global = false);
        match resources.split_at(resources.len() / 2) {
            ([], [only]) => set.resources[*only].kind = Some(ResourceKind::Local { ceiling: None }),
            (first, second) => pending.extend([second, first]),
        }
    }
}
