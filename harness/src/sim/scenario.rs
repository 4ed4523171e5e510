//! The choices that make one run.

use left_rs::analysis::TaskSet;

use crate::time::nanos;

/// A piece of a job that ends at a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// Normal work of this many nanoseconds, at least one.
    Normal(u64),
    /// An update of the resource with this index.
    Critical(usize),
    /// A read of the global resource with this index.
    Read(usize),
}

impl Section {
    pub(super) fn resource(self) -> Option<usize> {
        match self {
            Self::Normal(_) => None,
            Self::Critical(resource) | Self::Read(resource) => Some(resource),
        }
    }

    /// The longest that one execution by `task` takes, in nanoseconds.
    pub(super) fn longest(self, set: &TaskSet, task: usize) -> u64 {
        let task = &set.tasks()[task];
        let length = match self {
            Self::Normal(length) => return length,
            Self::Critical(resource) => task.usage(resource).map(|it| set.request_length(it)),
            Self::Read(resource) => task.read(resource).map(|it| it.length),
        };
        nanos(length.expect("a scenario makes only the accesses that a task declares"))
    }
}

/// Decides what the task set leaves open. Tasks are indices, and times are nanoseconds.
pub trait Scenario {
    /// Starts the task's next job and gives its release time, or ends the task.
    fn next_job(&mut self, task: usize, previous_release: Option<u64>) -> Option<u64>;

    /// How long after that release the job becomes ready.
    fn jitter(&mut self, _task: usize) -> u64 {
        0
    }

    /// The next section of the task's job, or its end.
    fn next_section(&mut self, task: usize) -> Option<Section>;

    /// Whether an execution faults. Asked only if its verdict counts and the job has budget left.
    fn faults(&mut self, task: usize, section: Section) -> bool;

    /// How long something takes that may take up to `longest`. Zero only if `longest` is.
    fn length(&mut self, longest: u64) -> u64 {
        longest
    }
}
