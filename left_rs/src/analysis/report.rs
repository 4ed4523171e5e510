//! What an analysis found.

use std::fmt;
use std::time::Duration;

/// The result of [`TaskSet::analyze`](super::TaskSet::analyze).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether every task's bound is within its deadline.
    pub schedulable: bool,
    /// One entry per task, in the task set's order.
    pub tasks: Vec<TaskReport>,
}

/// One task's share of a [`Report`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskReport {
    /// The longest time from a release to the end of that job.
    ///
    /// `None` for **every** task of an unschedulable system; see [`bound`](Self::bound).
    pub response: Option<Duration>,
    /// As `response`, but it also holds while other tasks miss their deadlines.
    ///
    /// `None` for a task that can miss. In an unschedulable system it is also `None` under every
    /// protocol but [`LeftRs`](super::Protocol::LeftRs), or if the analysis ran out of steps.
    pub bound: Option<Duration>,
    /// Whether this task's bound was found to pass its deadline.
    pub misses: bool,
    /// One part for each [`Cause`], in its order. [`Cause::WastedWaits`] is left out unless some
    /// task yields, and [`Cause::Jitter`] unless some task has jitter.
    ///
    /// They add up to `bound`. For a task that misses, they are all that can be demanded before
    /// its deadline. For any other task without a bound they are a guide and no guarantee.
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
    /// The job's execution time, its critical sections, its reads and the release overhead.
    OwnWork,
    /// Running again after its own faults, and queueing again if it requeues.
    Faults,
    /// Jobs on its core that are at least as urgent, with their critical sections and faults.
    Preemption,
    /// This job, and those that preempt it, waiting behind requests from other cores.
    RemoteWaiting,
    /// Waiting for a round that was running at the time of joining, and that ends with nothing
    /// but faults (the paper's rule 6).
    JoinWaiting,
    /// A less urgent job on its core that is inside an access at the release.
    ArrivalBlocking,
    /// [`Overheads::latency`](super::Overheads::latency).
    Latency,
    /// Waits that this job, or one that preempts it, gives up by yielding and must make again.
    WastedWaits,
    /// [`Task::jitter`](super::Task::jitter).
    Jitter,
}

impl Cause {
    pub(super) const ALL: [Self; 9] = [
        Self::OwnWork,
        Self::Faults,
        Self::Preemption,
        Self::RemoteWaiting,
        Self::JoinWaiting,
        Self::ArrivalBlocking,
        Self::Latency,
        Self::WastedWaits,
        Self::Jitter,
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
            Self::WastedWaits => "wasted waits",
            Self::Jitter => "jitter",
        })
    }
}
