//! The least fixed point of all tasks' recurrences, within a limit on work.

use std::time::Duration;

use super::arrangement::{Arrangement, Policies};
use super::demand::{Demand, Response};
use super::error::{Error, ErrorKind};
use super::model::{Protocol, Retry, TaskSet};
use super::report::{Cause, Part, Report, TaskReport};
use super::wide::{Wide, ZERO, wide};
use super::window::{FLUID_UNIT, Window, nanos};

/// Ordinary recurrences settle in a few iterations. Past this many, skipping ahead pays.
const SLOW_ITERATIONS: u32 = 48;

impl TaskSet {
    /// Whether every task meets its deadline. Faster than [`analyze`](Self::analyze), since it
    /// stops at the first miss and explains nothing.
    ///
    /// # Errors
    /// [`ErrorKind::WorkLimit`], as for `analyze`.
    pub fn is_schedulable(&self, protocol: Protocol) -> Result<bool, Error> {
        self.fits(protocol, &mut Steps::for_set(self))
    }

    /// Bounds each task's response time, and says what the bound is made of.
    ///
    /// # Errors
    /// [`ErrorKind::WorkLimit`] if there is no verdict within a number of steps that depends on
    /// the number of tasks alone. That takes a core loaded to within a hair of 100 % beside a very
    /// long deadline, or many thousands of tasks that all contend with each other.
    pub fn analyze(&self, protocol: Protocol) -> Result<Report, Error> {
        let mut steps = Steps::for_set(self);
        let mut solver = Solver::new(self, protocol, Policies::AsGiven, &mut steps)?;
        let schedulable = solver.next_miss()?.is_none();
        // The verdict stands even if the steps run out while we look for further misses.
        let bounds_hold =
            schedulable || (solver.find_all_misses().is_ok() && protocol == Protocol::LeftRs);

        let yields = self.tasks.iter().any(|task| task.retry == Retry::Yield);
        let has_jitter = self.tasks.iter().any(|task| !task.jitter.is_zero());
        let tasks = (0..self.tasks.len()).map(|task| {
            let misses = solver.misses[task];
            let bound = solver.responses[task].filter(|_| bounds_hold && !misses);
            let bound = bound.map(Duration::from_nanos);
            let parts = solver
                .parts(task)
                .into_iter()
                .filter(|part| match part.cause {
                    Cause::WastedWaits => yields,
                    Cause::Jitter => has_jitter,
                    _ => true,
                });
            TaskReport {
                response: bound.filter(|_| schedulable),
                bound,
                misses,
                parts: parts.collect(),
            }
        });
        Ok(Report {
            schedulable,
            tasks: tasks.collect(),
        })
    }

    pub(super) fn fits(&self, protocol: Protocol, steps: &mut Steps) -> Result<bool, Error> {
        let mut solver = Solver::new(self, protocol, Policies::AsGiven, steps)?;
        Ok(solver.next_miss()?.is_none())
    }
}

/// The work that a call may still do. Exact analysis is NP-hard, so some limit is needed; counting
/// steps, not time, gives the same answer on every machine.
pub(super) struct Steps(pub u64);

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
    protocol: Protocol,
    demand: Demand<'a>,
    steps: &'a mut Steps,
    /// From becoming ready to the end of a job. Never above the fixed point; a task that misses
    /// stays at its deadline.
    windows: Vec<u64>,
    responses: Vec<Response>,
    misses: Vec<bool>,
    order: Vec<usize>,
    turn: usize,
}

impl<'a> Solver<'a> {
    pub fn new(
        set: &'a TaskSet,
        protocol: Protocol,
        policies: Policies,
        steps: &'a mut Steps,
    ) -> Result<Self, Error> {
        steps.spend(Arrangement::steps(set))?;
        // Short deadlines are the likeliest to be missed, which often ends the work early.
        let mut order: Vec<usize> = (0..set.tasks.len()).collect();
        order.sort_by_key(|&task| set.tasks[task].deadline);
        Ok(Self {
            set,
            protocol,
            demand: Demand::new(set, protocol, policies),
            steps,
            windows: vec![1; order.len()],
            responses: vec![Some(1); order.len()],
            misses: vec![false; order.len()],
            order,
            turn: 0,
        })
    }

    /// Skips the iterations up to `windows`, which must not be above the fixed point.
    pub fn start_from(&mut self, windows: &[u64]) {
        for (task, &window) in windows.iter().enumerate() {
            self.windows[task] = window;
            self.responses[task] = Some(nanos(self.set.tasks[task].jitter) + window);
        }
    }

    pub fn into_windows(self) -> Vec<u64> {
        self.windows
    }

    /// Iterates until one more task passes its deadline, or until nothing changes.
    pub fn next_miss(&mut self) -> Result<Option<usize>, Error> {
        let mut settled = 0;
        while settled < self.order.len() {
            let index = self.order[self.turn];
            self.turn = (self.turn + 1) % self.order.len();
            settled += 1;
            if self.misses[index] {
                continue;
            }
            let task = &self.set.tasks[index];
            let limit = nanos(task.time_to_run());
            let Some(window) = self.window(index, limit)? else {
                (self.misses[index], self.windows[index]) = (true, limit.max(1));
                // Only LEFT-RS goes on to true bounds. For the others this is a guide.
                self.responses[index] =
                    (self.protocol != Protocol::LeftRs).then(|| nanos(task.deadline));
                return Ok(Some(index));
            };
            let response = Some(nanos(task.jitter) + window);
            if self.responses[index] != response {
                (self.windows[index], self.responses[index]) = (window, response);
                settled = 1;
            }
        }
        Ok(None)
    }

    fn find_all_misses(&mut self) -> Result<(), Error> {
        while self.next_miss()?.is_some() {}
        Ok(())
    }

    /// The task's fixed point with the others held still, if it is within `limit`.
    fn window(&mut self, task: usize, limit: u64) -> Result<Option<u64>, Error> {
        let mut window = self.windows[task];
        let mut iterations = 0;
        loop {
            match u64::try_from(self.total(task, Window::Whole(window))?.0) {
                Ok(demand) if demand <= window.min(limit) => return Ok(Some(window)),
                Ok(demand) if demand <= limit => window = demand,
                _ => return Ok(None),
            }
            iterations += 1;
            if iterations == SLOW_ITERATIONS {
                window = self.skip_ahead(task, window, limit)?;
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
        let (total, steps) = self.demand.total(task, window, &self.responses);
        self.steps.spend(steps)?;
        Ok(total)
    }

    /// The task's demand as it stands, by [`Cause`].
    pub fn parts(&mut self, task: usize) -> [Part; Cause::ALL.len()] {
        let mut sums = Cause::ALL.map(|_| (ZERO, ZERO, (None, None)));
        sums[Cause::Jitter as usize].0 = wide(self.set.tasks[task].jitter.as_nanos());
        let window = Window::Whole(self.windows[task]);
        self.demand
            .visit(task, window, &self.responses, |cause, time, source| {
                let (total, largest, behind) = &mut sums[cause as usize];
                *total += time;
                if time > *largest {
                    (*largest, *behind) = (time, source);
                }
            });
        Cause::ALL.map(|cause| {
            let (total, _, (task, resource)) = sums[cause as usize];
            let time = Duration::from_nanos(u64::try_from(total.0).unwrap_or(u64::MAX));
            Part {
                cause,
                time,
                task,
                resource,
            }
        })
    }
}
