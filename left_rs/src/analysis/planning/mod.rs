//! Choosing cores, priorities and retry policies.
//!
//! The search starts from a few placements that keep the tasks which share resources on few cores,
//! and improves the best by small random changes. A quick estimate guides those changes; only the
//! exact analysis decides which plan is kept.

mod choices;
mod local_search;
mod placement;
mod search;

use super::builder::TaskSetBuilder;
use super::error::Error;
use super::model::{Protocol, TaskSet};
use choices::Choices;

/// The result of [`TaskSetBuilder::plan`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The set with every choice made. A resource of no declared kind is declared local here if
    /// the plan needs it to be.
    pub set: TaskSet,
    /// Whether `set` is schedulable. If not, it is the one that came closest.
    pub schedulable: bool,
    /// [`TaskSet::headroom`] of `set`.
    pub headroom: Option<f64>,
}

impl TaskSetBuilder {
    /// Searches for the schedulable configuration with the most headroom.
    ///
    /// It chooses one of `cores` for each task that was given none, priorities if no task was given
    /// one, and under [`Protocol::LeftRs`] a retry policy for each task that was given none. The
    /// users of a resource that is declared local stay together.
    ///
    /// The search is not exhaustive. It counts steps, not time, so the same input always gives
    /// the same plan. For 50 tasks it takes up to about a second.
    ///
    /// ```
    /// use left_rs::analysis::{Protocol, Task, TaskSet};
    /// use std::time::Duration;
    ///
    /// let ms = Duration::from_millis;
    /// let plan = TaskSet::builder()
    ///     .task(Task::builder("control", ms(10)).wcet(ms(6)).core(3))
    ///     .task(Task::builder("vision", ms(30)).wcet(ms(20)))
    ///     .plan(Protocol::LeftRs, &[2, 3])?;
    /// assert!(plan.schedulable);
    /// assert_eq!(plan.set.tasks()[1].core, 2);
    /// # Ok::<(), left_rs::analysis::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`build`](Self::build) and [`TaskSet::headroom`], and
    /// [`ErrorKind::Count`](super::ErrorKind::Count) if a task needs a core and `cores` is empty.
    pub fn plan(&self, protocol: Protocol, cores: &[usize]) -> Result<Plan, Error> {
        self.plan_with_progress(protocol, cores, |_| {})
    }

    /// As [`plan`](Self::plan), calling `progress` with the share of the search that is done.
    ///
    /// # Errors
    /// As for `plan`.
    pub fn plan_with_progress(
        &self,
        protocol: Protocol,
        cores: &[usize],
        mut progress: impl FnMut(f64),
    ) -> Result<Plan, Error> {
        let set = self.resolve(None).map_err(|mut all| all.swap_remove(0))?;
        let choices = Choices::new(self, &set.for_protocol(protocol), protocol, cores)?;
        let set = search::best_configuration(set, &choices, &mut progress);
        Ok(Plan {
            schedulable: set.is_schedulable(protocol)?,
            headroom: set.headroom(protocol)?,
            set,
        })
    }
}
