//! What the threads of a run tell the collector.

/// One segment or access of one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SectionId {
    pub owner: usize,
    pub serial: u64,
}

/// Something that a task's thread did. Times are nanoseconds from the first releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub task: usize,
    pub start: u64,
    pub end: u64,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// From the release to the end.
    Job,
    /// From the call to the return, with the task's executions inside it.
    Access {
        section: SectionId,
        resource: usize,
        committed: bool,
    },
    /// Copy, body and test, or a read. `length` is what the file declares.
    Execution {
        section: SectionId,
        resource: Option<usize>,
        length: u64,
        passed: bool,
        stalled: bool,
        is_read: bool,
    },
}
