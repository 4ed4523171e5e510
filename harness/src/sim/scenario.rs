//! The choices that make one run.

/// A piece of a job that ends at a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// Normal work of this many nanoseconds, at least one.
    Normal(u64),
    /// An access to the resource with this index.
    Critical(usize),
}

/// Decides what the task set leaves open. Tasks are indices, and times are nanoseconds.
pub trait Scenario {
    /// Starts the task's next job and gives its release time, or ends the task.
    fn next_job(&mut self, task: usize, previous_release: Option<u64>) -> Option<u64>;

    /// The next section of the task's job, or its end.
    fn next_section(&mut self, task: usize) -> Option<Section>;

    /// Whether an execution faults. Asked only if its verdict counts and the job has budget left.
    fn faults(&mut self, task: usize, section: Section) -> bool;

    /// How long something takes that may take up to `longest`. Zero only if `longest` is.
    fn length(&mut self, longest: u64) -> u64 {
        longest
    }
}
