//! The task-set model.

use std::fmt;
use std::time::Duration;

pub use crate::Retry;

/// A protocol, together with the analysis that bounds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// LEFT-RS as this library implements it. The only analysis that looks at [`Retry`].
    #[default]
    LeftRs,
    /// LEFT-RS with the paper's analysis, which **can be too low**. Only for reproducing the paper.
    LeftRsPublished,
    /// A FIFO spin lock whose waiters run replicas of the holder's section, with the cost of
    /// helping. For comparison only: some queue orders exceed this figure.
    MsrpFt,
    /// [`MsrpFt`](Self::MsrpFt) as if helping cost nothing.
    MsrpFtOverheadFree,
    /// A FIFO spin lock whose holder runs again until it passes.
    Checkpointing,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LeftRs => "left-rs",
            Self::LeftRsPublished => "left-rs-published",
            Self::MsrpFt => "msrp-ft",
            Self::MsrpFtOverheadFree => "msrp-ft-of",
            Self::Checkpointing => "checkpointing",
        })
    }
}

/// Costs of the platform. Start from [`Overheads::default`] and set the fields you have measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overheads {
    /// Added to every execution of a critical section. Default zero.
    pub access: Duration,
    /// Processor time added to every job. Default zero.
    pub release: Duration,
    /// The longest delay from a job's release until it is ready to run. Default zero.
    pub latency: Duration,
    /// MSRP-FT only: publishing a remote holder's section to its helpers. Default 1 µs.
    pub wrap: Duration,
    /// MSRP-FT only: setting up a replica. Default 6 µs.
    pub replica: Duration,
    /// MSRP-FT only: publishing a request's own section. Default 1 µs.
    pub self_wrap: Duration,
}

impl Default for Overheads {
    fn default() -> Self {
        Self {
            access: Duration::ZERO,
            release: Duration::ZERO,
            latency: Duration::ZERO,
            wrap: Duration::from_micros(1),
            replica: Duration::from_micros(6),
            self_wrap: Duration::from_micros(1),
        }
    }
}

/// A shared resource in a [`TaskSet`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resource {
    /// Unique among the resources.
    pub name: String,
    /// The longest single execution of a critical section: copy, body and test.
    pub length: Duration,
    /// Whether tasks on two or more cores use it.
    pub global: bool,
}

/// A task's use of one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// An index into [`TaskSet::resources`].
    pub resource: usize,
    /// Requests a job; at least one.
    pub requests: u32,
}

/// A task in a [`TaskSet`], with every default filled in. Describe one with [`Task::builder`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Task {
    /// Unique among the tasks.
    pub name: String,
    /// The CPU it is pinned to.
    pub core: usize,
    /// Larger is more urgent. Unique on its core.
    pub priority: i64,
    /// The shortest time between two releases.
    pub period: Duration,
    /// Measured from the release; at most the period.
    pub deadline: Duration,
    /// The longest execution time of a job, without critical sections and faults.
    pub wcet: Duration,
    /// The longest stretch of `wcet` between two checkpoints.
    pub segment: Duration,
    /// The most faults that one job suffers.
    pub faults: u32,
    /// What it does after a fault in a critical section.
    pub retry: Retry,
    /// The resources it uses, in the order of [`TaskSet::resources`].
    pub uses: Vec<Usage>,
}

/// A valid system of tasks and resources. Make one with [`TaskSet::builder`].
///
/// Every time in it fits in a `u64` of nanoseconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskSet {
    pub(super) tasks: Vec<Task>,
    pub(super) resources: Vec<Resource>,
    pub(super) overheads: Overheads,
}

impl TaskSet {
    /// The tasks, in the order of adding.
    pub fn tasks(&self) -> &[Task] {
        &self.tasks
    }

    /// The resources, in the order of adding.
    pub fn resources(&self) -> &[Resource] {
        &self.resources
    }

    /// The platform's costs.
    pub fn overheads(&self) -> Overheads {
        self.overheads
    }

    pub(super) fn policies(&self) -> Vec<Retry> {
        self.tasks.iter().map(|task| task.retry).collect()
    }
}
