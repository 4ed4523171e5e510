//! How much slower the processor could be, or how much faster it must be.

use std::time::Duration;

use super::arrangement::Policies;
use super::error::Error;
use super::model::{Protocol, TaskSet};
use super::solver::{Solver, Steps};
use super::window::nanos;

/// The bisection ends when its two factors are this close.
const PRECISION: f64 = 1.008;

impl TaskSet {
    /// The largest factor, to within 1 %, by which all execution times and lengths could be
    /// multiplied with the set schedulable. Periods, deadlines, jitter and overheads stay.
    ///
    /// It is below 1 if the set is unschedulable, and `None` if no factor would do. It takes
    /// up to about ten analyses.
    ///
    /// ```
    /// use left_rs::analysis::{Protocol, Task, TaskSet};
    /// use std::time::Duration;
    ///
    /// let ms = Duration::from_millis;
    /// let set = TaskSet::builder().task(Task::builder("control", ms(4)).wcet(ms(1))).build()?;
    /// assert_eq!(set.headroom(Protocol::LeftRs)?, Some(4.0));
    /// # Ok::<(), left_rs::analysis::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`is_schedulable`](Self::is_schedulable). A factor other than 1 that cannot be
    /// decided counts as too large.
    pub fn headroom(&self, protocol: Protocol) -> Result<Option<f64>, Error> {
        // Each factor tried is above the last that fitted, so its windows are at least as long.
        let mut windows = Vec::new();
        let mut fits = |set: &Self| {
            let mut steps = Steps::for_set(self);
            let mut solver = Solver::new(set, protocol, Policies::AsGiven, &mut steps)?;
            solver.start_from(&windows);
            let fits = solver.next_miss()?.is_none();
            if fits {
                windows = solver.into_windows();
            }
            Ok::<_, Error>(fits)
        };
        Ok(largest_factor(fits(self)?, |factor| {
            fits(&self.scaled(factor)) == Ok(true)
        }))
    }

    /// Times round up, and none that is above zero becomes zero.
    pub(super) fn scaled(&self, factor: f64) -> Self {
        let scale = |time: &mut Duration| {
            if !time.is_zero() {
                *time = Duration::from_nanos(((nanos(*time) as f64 * factor).ceil() as u64).max(1));
            }
        };
        let mut set = self.clone();
        for task in &mut set.tasks {
            scale(&mut task.wcet);
            scale(&mut task.segment);
            let accesses = task.uses.iter_mut().chain(&mut task.reads);
            accesses.for_each(|usage| scale(&mut usage.length));
        }
        // The lengths may have crossed the threshold for a loan.
        set.find_loans();
        set
    }
}

/// The largest factor that `fits`, given whether 1 does.
pub(super) fn largest_factor(one_fits: bool, mut fits: impl FnMut(f64) -> bool) -> Option<f64> {
    // Past these, every time is one nanosecond or has saturated.
    let (smallest, largest) = (0.5 / u64::MAX as f64, u64::MAX as f64);
    let (mut low, mut high) = if one_fits { (1.0, 2.0) } else { (0.5, 1.0) };
    if one_fits {
        while high <= largest && fits(high) {
            (low, high) = (high, high * high);
        }
    } else {
        while !fits(low) {
            if low <= smallest {
                return None;
            }
            (low, high) = (low * low, low);
        }
    }
    while high / low > PRECISION {
        let middle = f64::sqrt(low * high);
        if fits(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    Some(low)
}
