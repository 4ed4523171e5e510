//! What an analysis found.

use std::fmt;
use std::time::Duration;

/// The result of [`TaskSet::analyze`](super::TaskSet::analyze).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether every task's bound is within its deadline.
    pub schedulable: bool,
    /// One entry a task, in the task set's order.
    pub tasks: Vec<TaskReport>,
}

/// One task's share of a [`Report`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskReport {
    /// The longest time from a release to the end of that job.
    ///
    /// `None` for **every** task of an unschedulable system: each bound assumes that the other
    /// tasks meet their deadlines.
    pub response: Option<Duration>,
    /// Whether this task's bound was found to pass its deadline.
    pub misses: bool,
    /// One part for each [`Cause`]. In a schedulable system they add up to `response`.
    ///
    /// For a task that misses, they are all that can be demanded before its deadline. For the
    /// other tasks of an unschedulable system they are a guide and no guarantee.
    pub parts: Vec<Part>,
}

/// The time that one [`Cause`] adds to a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part {
    /// Where the time goes.
    pub cause: Cause,
    /// How much. It stops growing at `u64::MAX` nanoseconds.
    pub time: Duration,
    /// The index of the task that contributes most, if a task is behind it.
    pub task: Option<usize>,
    /// The index of the resource that contributes most, if a resource is behind it.
    pub resource: Option<usize>,
}

/// Where the time between a job's release and its end goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The job's execution time, its critical sections and the release overhead.
    OwnWork,
    /// Running again after its own faults, and queueing again if it requeues.
    Faults,
    /// More urgent jobs on its core, with their critical sections and faults.
    Preemption,
    /// This job, and those that preempt it, waiting behind requests from other cores.
    RemoteWaiting,
    /// The protocol's rule 6: waiting for a round that was running at the time of joining, and
    /// that ends with nothing but faults.
    JoinWaiting,
    /// A less urgent job on its core that is inside an access at the release.
    ArrivalBlocking,
    /// [`Overheads::latency`](super::Overheads::latency).
    Latency,
}

impl Cause {
    pub(super) const ALL: [Self; 7] = [
        Self::OwnWork,
        Self::Faults,
        Self::Preemption,
        Self::RemoteWaiting,
        Self::JoinWaiting,
        Self::ArrivalBlocking,
        Self::Latency,
    ];
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::OwnWork => "own work",
            Self::Faults => "faults",
            Self::Preemption => "preemption",
            Self::RemoteWaiting => "remote waiting",
            Self::JoinWaiting => "rule-6 waits",
            Self::ArrivalBlocking => "arrival blocking",
            Self::Latency => "wake-up latency",
        })
    }
}
