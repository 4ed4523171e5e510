//! The least fixed point of all tasks' recurrences, within a limit on work.

use std::time::Duration;

use super::demand::{Demand, FLUID_UNIT, Window, nanos};
use super::wide::{Wide, ZERO, wide};
use super::{Cause, Error, ErrorKind, Part, Protocol, Report, Retry, TaskReport, TaskSet};

/// Ordinary recurrences settle in a few iterations. Past this many, skipping ahead pays.
const SLOW_ITERATIONS: u32 = 48;

impl TaskSet {
    /// Whether every task meets its deadline. Faster than [`analyze`](Self::analyze), since it
    /// stops at the first miss and explains nothing.
    ///
    /// # Errors
    /// [`ErrorKind::WorkLimit`], as for `analyze`.
    pub fn is_schedulable(&self, protocol: Protocol) -> Result<bool, Error> {
        let miss =
            Solver::new(self, protocol, &self.policies(), &mut Steps::for_set(self)).next_miss()?;
        Ok(miss.is_none())
    }

    /// Bounds each task's response time, and says what the bound is made of.
    ///
    /// # Errors
    /// [`ErrorKind::WorkLimit`] if there is no verdict within a number of steps that depends on
    /// the number of tasks alone. That takes a core loaded to within a hair of 100 % beside a very
    /// long deadline, or many thousands of tasks that all contend with each other.
    pub fn analyze(&self, protocol: Protocol) -> Result<Report, Error> {
        let mut steps = Steps::for_set(self);
        let mut solver = Solver::new(self, protocol, &self.policies(), &mut steps);
        let schedulable = solver.next_miss()?.is_none();
        if !schedulable {
            // The verdict stands even if the steps run out while we look for further misses.
            while let Ok(Some(_)) = solver.next_miss() {}
        }
        let tasks = (0..self.tasks.len()).map(|task| TaskReport {
            response: schedulable.then(|| Duration::from_nanos(solver.responses[task])),
            misses: solver.misses[task],
            parts: solver.parts(task),
        });
        Ok(Report {
            schedulable,
            tasks: tasks.collect(),
        })
    }
}

/// The work that a call may still do. Exact analysis is NP-hard, so some limit is needed; counting
/// steps, not time, gives the same answer on every machine.
pub(super) struct Steps(u64);

impl Steps {
    pub fn for_set(set: &TaskSet) -> Self {
        Self((50_000_000 + 400_000 * set.tasks.len() as u64).min(2_000_000_000))
    }

    pub fn spend(&mut self, steps: u64) -> Result<(), Error> {
        self.0 = self.0.saturating_sub(steps);
        if self.0 == 0 {
            let message = "the analysis reached its work limit without a verdict; look for a core that is \
                           almost fully loaded beside a very long deadline, or split the task set";
            return Err(Error::new(ErrorKind::WorkLimit, message));
        }
        Ok(())
    }
}

/// The demand only grows with the window and with the other responses, so raising the responses
/// from below, in any order, reaches the same fixed point.
pub(super) struct Solver<'a> {
    set: &'a TaskSet,
    demand: Demand<'a>,
    steps: &'a mut Steps,
    /// Never above the fixed point. A task that misses stays at its deadline.
    responses: Vec<u64>,
    misses: Vec<bool>,
    order: Vec<usize>,
    turn: usize,
}

impl<'a> Solver<'a> {
    pub fn new(
        set: &'a TaskSet,
        protocol: Protocol,
        policies: &[Retry],
        steps: &'a mut Steps,
    ) -> Self {
        let demand = Demand::new(set, protocol, policies);
        // Short deadlines are the likeliest to be missed, which often ends the work early.
        let mut order: Vec<usize> = (0..set.tasks.len()).collect();
        order.sort_by_key(|&task| set.tasks[task].deadline);
        Self {
            set,
            demand,
            steps,
            responses: vec![1; order.len()],
            misses: vec![false; order.len()],
            order,
            turn: 0,
        }
    }

    /// Iterates until one more task passes its deadline, or until nothing changes.
    pub fn next_miss(&mut self) -> Result<Option<usize>, Error> {
        let mut settled = 0;
        while settled < self.order.len() {
            let task = self.order[self.turn];
            self.turn = (self.turn + 1) % self.order.len();
            let before = self.responses[task];
            if !self.misses[task] {
                let deadline = nanos(self.set.tasks[task].deadline);
                let response = self.response(task, deadline)?;
                self.responses[task] = response.unwrap_or(deadline);
                if response.is_none() {
                    self.misses[task] = true;
                    return Ok(Some(task));
                }
            }
            settled = if self.responses[task] == before {
                settled + 1
            } else {
                1
            };
        }
        Ok(None)
    }

    /// The task's fixed point with the others held still, if it is within the deadline.
    fn response(&mut self, task: usize, deadline: u64) -> Result<Option<u64>, Error> {
        let mut window = self.responses[task];
        let mut iterations = 0;
        loop {
            match u64::try_from(self.total(task, Window::Whole(window))?.0) {
                Ok(demand) if demand <= window => return Ok(Some(window)),
                Ok(demand) if demand <= deadline => window = demand,
                _ => return Ok(None),
            }
            iterations += 1;
            if iterations == SLOW_ITERATIONS {
                window = self.skip_ahead(task, window, deadline)?;
            }
        }
    }

    /// Bisects for a long window that even the fluid demand overfills. Every shorter window is then
    /// overfilled too, so no fixed point is skipped. On a full core this reaches the deadline.
    fn skip_ahead(
        &mut self,
        task: usize,
        mut too_short: u64,
        mut limit: u64,
    ) -> Result<u64, Error> {
        while too_short < limit {
            let middle = too_short + (limit - too_short).div_ceil(2);
            if self.total(task, Window::Fluid(middle))? > wide(middle) * wide(FLUID_UNIT) {
                too_short = middle;
            } else {
                limit = middle - 1;
            }
        }
        Ok(too_short)
    }

    fn total(&mut self, task: usize, window: Window) -> Result<Wide, Error> {
        let mut total = ZERO;
        let steps = self
            .demand
            .visit(task, window, &self.responses, |_, time, _| total += time);
        self.steps.spend(steps)?;
        Ok(total)
    }

    fn parts(&self, task: usize) -> Vec<Part> {
        let mut sums = Cause::ALL.map(|_| (ZERO, ZERO, (None, None)));
        let window = Window::Whole(self.responses[task]);
        self.demand
            .visit(task, window, &self.responses, |cause, time, source| {
                let (total, largest, behind) = &mut sums[cause as usize];
                *total += time;
                if time > *largest {
                    (*largest, *behind) = (time, source);
                }
            });
        let parts = Cause::ALL.map(|cause| {
            let (total, _, (task, resource)) = sums[cause as usize];
            let time = Duration::from_nanos(u64::try_from(total.0).unwrap_or(u64::MAX));
            Part {
                cause,
                time,
                task,
                resource,
            }
        });
        parts.to_vec()
    }
}
