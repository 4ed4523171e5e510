//! A task's settings, as the builder collects them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::os::clock;
use crate::os::placement::Placement;
use crate::preemption::section_lock::OwnedSectionLock;
use crate::recording::{Observations, TaskParameters};
use crate::{Recording, Retry, SetupError};

/// What a task does when a job ends after the next release was due. Either way the overrun is
/// counted in the task's [`Report`](crate::Report).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Overrun {
    /// Jobs never come in a burst. A periodic task leaves out the releases that have passed, and
    /// starts its next job on the original grid. A sporadic task runs every event that it has
    /// accepted, and keeps the minimum gap between their starts.
    #[default]
    Skip,
    /// Every release gets its job, back to back until the task has caught up.
    CatchUp,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Config {
    pub name: String,
    pub cpu: Option<usize>,
    pub priority: Option<i32>,
    pub best_effort: bool,
    pub fall_back: bool,
    pub fault_budget: u32,
    pub retry: Retry,
    /// Or the minimum gap.
    pub period: Option<Duration>,
    pub deadline: Option<Duration>,
    pub overrun: Overrun,
    pub start: Option<Instant>,
    pub offset: Duration,
    pub backlog: usize,
    pub stack_size: usize,
    pub boost: Option<i32>,
    pub lender: Option<bool>,
    pub gate_limit: Option<Duration>,
    pub spin_limit: Option<Duration>,
    pub stop_on_error: bool,
    pub timed: bool,
    pub recording: Option<Recording>,
    pub observations: Option<Arc<Observations>>,
    /// Whether the library starts the thread.
    pub spawned: bool,
}

impl Config {
    /// Starts the task, which joins its recording only if that succeeds.
    pub fn start<T>(
        mut self,
        start: impl FnOnce(Self) -> Result<T, SetupError>,
    ) -> Result<T, SetupError> {
        let Some(recording) = self.recording.take() else {
            return start(self);
        };
        let observations = Arc::new(Observations::new(TaskParameters {
            name: self.name.clone(),
            period: self.period.map(clock::nanos),
            deadline: self.deadline.map(clock::nanos),
            faults: self.fault_budget,
            retry: self.retry,
        }));
        observations.place(self.cpu, self.priority);
        self.observations = Some(Arc::clone(&observations));
        start(self).inspect(|_| recording.add(observations))
    }

    /// Made beforehand, since attaching must neither allocate nor start a thread.
    pub fn section_lock(&self) -> OwnedSectionLock {
        OwnedSectionLock::for_task(self.lender.unwrap_or(!self.best_effort))
    }

    pub fn placement(&self) -> Placement {
        if self.best_effort {
            return Placement::default();
        }
        Placement {
            cpu: self.cpu,
            priority: self.priority,
            boost: self.boost,
            reset_on_fork: self.spawned,
        }
    }
}

pub(super) fn positive(setting: &'static str, value: Duration) -> Result<Duration, SetupError> {
    if value.is_zero() {
        return Err(SetupError::invalid(
            setting,
            value,
            "give a time above zero",
        ));
    }
    Ok(value)
}
