//! Why a task set was refused.

/// A task set that is invalid, or that could not be decided. The message names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    task: Option<usize>,
    resource: Option<usize>,
}

/// What an [`Error`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no task, there are too many tasks or resources, or a plan has no core to choose.
    Count,
    /// A name is empty or repeated.
    Name,
    /// A resource's length, or a task's own for it, is zero or too long.
    Length,
    /// A period is zero or too long.
    Period,
    /// A deadline is zero or above the period.
    Deadline,
    /// An execution time is too long, or a task has no work at all.
    Wcet,
    /// A segment does not fit the execution time.
    Segment,
    /// Only some tasks have a priority.
    Priority,
    /// A task uses an unknown resource, or lists one twice.
    Uses,
    /// An overhead is too long.
    Overheads,
    /// The analysis ran out of steps. An admission test should take this as a no.
    WorkLimit,
    /// A jitter is too long.
    Jitter,
    /// A task reads an unknown resource, or lists one twice.
    Reads,
    /// A resource that is declared local has users on two cores.
    Kind,
    /// A ceiling is below a user's priority, or the tasks have no priorities to compare it with.
    Ceiling,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            task: None,
            resource: None,
        }
    }

    pub(super) fn in_task(mut self, index: usize, name: &str) -> Self {
        self.message = format!("task \"{name}\": {}", self.message);
        self.task = Some(index);
        self
    }

    pub(super) fn in_resource(mut self, index: usize, name: &str) -> Self {
        self.message = format!("resource \"{name}\": {}", self.message);
        self.resource = Some(index);
        self
    }

    /// What the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The invalid task, counted from zero in the order of adding.
    pub fn task(&self) -> Option<usize> {
        self.task
    }

    /// The invalid resource, counted from zero in the order of adding.
    pub fn resource(&self) -> Option<usize> {
        self.resource
    }
}
