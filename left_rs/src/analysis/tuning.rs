//! The search for retry policies that make a task set schedulable.

use std::collections::HashMap;

use super::arrangement::Policies;
use super::error::Error;
use super::model::{Protocol, Retry, TaskSet};
use super::report::{Cause, Part};
use super::solver::{Solver, Steps};

/// With at most this many combinations of policies, every one is tried.
const EXHAUSTIVE_LIMIT: usize = 3usize.pow(6);

impl TaskSet {
    /// Looks for retry policies under which [`Protocol::LeftRs`] schedules this set, and returns a
    /// copy that has them. A set that is schedulable already comes back unchanged; otherwise the
    /// search undoes the changes that it finds to be needless.
    ///
    /// `None` means that it found none. That proves there is none only if at most six tasks make
    /// requests.
    ///
    /// # Errors
    /// As for [`is_schedulable`](Self::is_schedulable). The search gives up after as many steps as
    /// one call to [`analyze`](Self::analyze) may take.
    pub fn tune(&self) -> Result<Option<TaskSet>, Error> {
        let (mut set, mut steps) = (self.clone(), Steps::for_set(self));
        if set.fits(Protocol::LeftRs, &mut steps)? {
            return Ok(Some(set));
        }
        let mut tuning = Tuning::new(&mut set, |_| true, &mut steps);
        if tuning.search() != Ok(true) && tuning.try_all() != Ok(true) {
            return Ok(None);
        }
        tuning.undo_needless_changes(|task| self.tasks[task].retry);
        Ok(Some(set))
    }

    /// For each task, the policies that give different bounds, from the one that blocks its
    /// neighbours longest to the one that blocks them least.
    pub(super) fn distinct_policies(&self) -> Vec<&'static [Retry]> {
        use Retry::{InPlace, Requeue, Yield};
        let mut most_urgent = HashMap::new();
        for task in &self.tasks {
            let top = most_urgent.entry(task.core).or_insert(task.priority);
            *top = task.priority.max(*top);
        }
        let policies = self.tasks.iter().map(|task| -> &[Retry] {
            let waits = task
                .uses
                .iter()
                .any(|usage| self.resources[usage.resource].global);
            let can_yield = waits && task.priority < most_urgent[&task.core];
            match (task.faults > 0 && !task.uses.is_empty(), can_yield) {
                (true, true) => &[InPlace, Requeue, Yield],
                (true, false) => &[InPlace, Requeue],
                (false, true) => &[InPlace, Yield],
                (false, false) => &[InPlace],
            }
        });
        policies.collect()
    }
}

/// A search that changes the policies of `set` in place.
pub(super) struct Tuning<'a> {
    set: &'a mut TaskSet,
    /// For each task, the policies to choose from. Empty if it must keep its own.
    choices: Vec<&'static [Retry]>,
    steps: &'a mut Steps,
}

/// A task that misses, with the demand on it.
struct Miss {
    task: usize,
    parts: [Part; Cause::ALL.len()],
}

impl<'a> Tuning<'a> {
    pub fn new(
        set: &'a mut TaskSet,
        is_free: impl Fn(usize) -> bool,
        steps: &'a mut Steps,
    ) -> Self {
        let choices = set.distinct_policies().into_iter().enumerate();
        let choices = choices.map(|(task, all)| if is_free(task) { all } else { &[] });
        Self {
            choices: choices.collect(),
            set,
            steps,
        }
    }

    /// The quick searches. If they fail, the policies are those of the last try.
    pub fn search(&mut self) -> Result<bool, Error> {
        if self.is_hopeless()? {
            return Ok(false);
        }
        self.start_from(Retry::InPlace);
        if self.requeue_blockers()? {
            return Ok(true);
        }
        for start in [Retry::Requeue, Retry::InPlace, Retry::Yield] {
            self.start_from(start);
            if self.repair()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn fits(&mut self) -> Result<bool, Error> {
        self.set.fits(Protocol::LeftRs, self.steps)
    }

    fn is_hopeless(&mut self) -> Result<bool, Error> {
        let mut solver = Solver::new(self.set, Protocol::LeftRs, Policies::BestOfAll, self.steps)?;
        Ok(solver.next_miss()?.is_some())
    }

    fn first_miss(&mut self) -> Result<Option<Miss>, Error> {
        let mut solver = Solver::new(self.set, Protocol::LeftRs, Policies::AsGiven, self.steps)?;
        let miss = solver.next_miss()?;
        Ok(miss.map(|task| Miss {
            task,
            parts: solver.parts(task),
        }))
    }

    /// Gives every task `policy`, or the plainest one that comes to the same.
    pub fn start_from(&mut self, policy: Retry) {
        for (task, choices) in self.set.tasks.iter_mut().zip(&self.choices) {
            let plainer =
                |it: &&Retry| **it == policy || **it == Retry::InPlace || policy == Retry::Yield;
            task.retry = choices.iter().rfind(plainer).copied().unwrap_or(task.retry);
        }
    }

    /// Lets all the tasks that can block a missing task requeue.
    fn requeue_blockers(&mut self) -> Result<bool, Error> {
        while let Some(miss) = self.first_miss()? {
            let victim = &self.set.tasks[miss.task];
            let (core, priority) = (victim.core, victim.priority);
            let mut changed = false;
            for (task, choices) in self.set.tasks.iter_mut().zip(&self.choices) {
                if task.core == core
                    && task.priority < priority
                    && choices.contains(&Retry::Requeue)
                {
                    changed |= task.retry != Retry::Requeue;
                    task.retry = Retry::Requeue;
                }
            }
            if !changed {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Changes one task at a time in favour of a task that misses. Each task moves towards
    /// yielding, and at most once back to in-place, so the search ends.
    fn repair(&mut self) -> Result<bool, Error> {
        let mut moved_back = vec![false; self.choices.len()];
        while let Some(miss) = self.first_miss()? {
            let blocker = miss.parts[Cause::ArrivalBlocking as usize].task;
            if let Some((task, policy)) = blocker.and_then(|task| self.next_policy(task)) {
                self.set.tasks[task].retry = policy;
            } else if let Some(task) = self.costliest_requeuer(miss.task, &moved_back) {
                (self.set.tasks[task].retry, moved_back[task]) = (Retry::InPlace, true);
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn next_policy(&self, task: usize) -> Option<(usize, Retry)> {
        let choices = self.choices[task];
        let position = choices
            .iter()
            .position(|&it| it == self.set.tasks[task].retry)?;
        Some((task, *choices.get(position + 1)?))
    }

    /// Among `victim` and the tasks that preempt it, the one that leaves the queue most often.
    fn costliest_requeuer(&self, victim: usize, excluded: &[bool]) -> Option<usize> {
        let tasks = &self.set.tasks;
        let victim = &tasks[victim];
        let candidates = (0..tasks.len()).filter(|&index| {
            let task = &tasks[index];
            let delays_victim = task.core == victim.core && task.priority >= victim.priority;
            delays_victim
                && task.retry != Retry::InPlace
                && !excluded[index]
                && !self.choices[index].is_empty()
        });
        candidates.max_by_key(|&index| {
            let jobs = victim
                .deadline
                .as_nanos()
                .div_ceil(tasks[index].period.as_nanos());
            jobs * u128::from(tasks[index].faults)
        })
    }

    /// Tries every combination if there are few, and else every one without yielding if those are.
    pub fn try_all(&mut self) -> Result<bool, Error> {
        let without_yielding = self
            .choices
            .iter()
            .map(|all| all.strip_suffix(&[Retry::Yield]).unwrap_or(all));
        let few = [self.choices.clone(), without_yielding.collect()]
            .into_iter()
            .find_map(|choices| {
                let count = choices
                    .iter()
                    .fold(1usize, |count, all| count.saturating_mul(all.len().max(1)));
                (count <= EXHAUSTIVE_LIMIT).then_some((choices, count))
            });
        let Some((choices, count)) = few else {
            return Ok(false);
        };
        if self.is_hopeless()? {
            return Ok(false);
        }
        for mut combination in 0..count {
            for (task, choices) in self.set.tasks.iter_mut().zip(&choices) {
                if !choices.is_empty() {
                    task.retry = choices[combination % choices.len()];
                    combination /= choices.len();
                }
            }
            if self.fits()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// In a set that fits, gives each task its `preferred` policy if the set then still fits.
    pub fn undo_needless_changes(&mut self, preferred: impl Fn(usize) -> Retry) {
        for index in 0..self.choices.len() {
            if self.choices[index].is_empty() {
                continue;
            }
            let found = std::mem::replace(&mut self.set.tasks[index].retry, preferred(index));
            // Out of steps, the change stays: it is known to work.
            if found != preferred(index) && self.fits() != Ok(true) {
                self.set.tasks[index].retry = found;
            }
        }
    }
}
