//! The search for retry policies that make a task set schedulable.

use super::solver::{Solver, Steps};
use super::{Error, Protocol, Retry, TaskSet};

/// With at most this many tasks whose policy matters, every combination is tried.
const EXHAUSTIVE_TASKS: usize = 8;

impl TaskSet {
    /// Looks for retry policies under which [`Protocol::LeftRs`] schedules this set, and returns a
    /// copy that has them. A set that is schedulable already comes back unchanged; otherwise the
    /// search undoes the changes that it finds to be needless.
    ///
    /// `None` means that it found none. That proves there is none only if at most eight tasks have
    /// both a fault budget and a resource.
    ///
    /// # Errors
    /// [`ErrorKind::WorkLimit`](super::ErrorKind::WorkLimit). The whole search has the limit of one
    /// call to [`analyze`](Self::analyze).
    pub fn tune(&self) -> Result<Option<TaskSet>, Error> {
        let matters =
            |&task: &usize| self.tasks[task].faults > 0 && !self.tasks[task].uses.is_empty();
        let mut search = Search {
            set: self,
            choices: (0..self.tasks.len()).filter(matters).collect(),
            policies: self.policies(),
            steps: Steps::for_set(self),
        };
        if !(search.fits()?
            || search.requeue_blockers()?
            || search.requeue_all()?
            || search.try_all()?)
        {
            return Ok(None);
        }
        search.undo_needless_changes();
        let mut tuned = self.clone();
        for (task, retry) in tuned.tasks.iter_mut().zip(search.policies) {
            task.retry = retry;
        }
        Ok(Some(tuned))
    }
}

struct Search<'a> {
    set: &'a TaskSet,
    /// The tasks whose policy changes any bound.
    choices: Vec<usize>,
    policies: Vec<Retry>,
    steps: Steps,
}

impl Search<'_> {
    fn first_miss(&mut self) -> Result<Option<usize>, Error> {
        // Arranging the set takes time too, however early the miss comes.
        self.steps.spend(
            self.set
                .tasks
                .iter()
                .map(|task| 16 * (1 + task.uses.len() as u64))
                .sum(),
        )?;
        Solver::new(self.set, Protocol::LeftRs, &self.policies, &mut self.steps).next_miss()
    }

    fn fits(&mut self) -> Result<bool, Error> {
        Ok(self.first_miss()?.is_none())
    }

    fn choose(&mut self, requeues: impl Fn(usize) -> bool) {
        for (position, &task) in self.choices.iter().enumerate() {
            self.policies[task] = if requeues(position) {
                Retry::Requeue
            } else {
                Retry::InPlace
            };
        }
    }

    /// From all in place, lets the tasks that can block a missing task requeue.
    fn requeue_blockers(&mut self) -> Result<bool, Error> {
        self.choose(|_| false);
        while let Some(miss) = self.first_miss()? {
            let victim = &self.set.tasks[miss];
            let mut changed = false;
            for &index in &self.choices {
                let task = &self.set.tasks[index];
                if task.core == victim.core && task.priority < victim.priority {
                    changed |= self.policies[index] != Retry::Requeue;
                    self.policies[index] = Retry::Requeue;
                }
            }
            if !changed {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn requeue_all(&mut self) -> Result<bool, Error> {
        self.choose(|_| true);
        self.fits()
    }

    fn try_all(&mut self) -> Result<bool, Error> {
        if self.choices.len() <= EXHAUSTIVE_TASKS {
            for combination in 0..1usize << self.choices.len() {
                self.choose(|position| combination >> position & 1 == 1);
                if self.fits()? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn undo_needless_changes(&mut self) {
        for (index, task) in self.set.tasks.iter().enumerate() {
            let found = std::mem::replace(&mut self.policies[index], task.retry);
            // Out of steps, the change stays: it is known to work.
            if found != task.retry && self.fits() != Ok(true) {
                self.policies[index] = found;
            }
        }
    }
}
