//! What a handle counts.

use crate::section::Count;

/// What has happened to the updates made through one handle.
///
/// Read from another thread, each field is exact for some recent moment, but not all for the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Updates that changed the shared state.
    pub commits: u64,
    /// Commits made past an earlier request, which had faulted or declined.
    pub overtakes: u64,
    /// Faults charged to a budget, each of which makes the section run again.
    pub fault_reexecutions: u64,
    /// Executions thrown away, at no charge, because another request committed first.
    pub data_reexecutions: u64,
    /// Requests that arrived during a round and would otherwise have been in it (rule 6).
    pub synchronisation_waits: u64,
    /// Times that a request of this handle was evicted for holding up the others.
    pub evictions: u64,
    /// Times that a request gave its place up to a more urgent job, under
    /// [`Retry::Yield`](crate::Retry::Yield).
    pub yields: u64,
    /// The most rounds that one request saw, with the one that ran when it joined.
    pub worst_rounds: u64,
}

/// The live form of [`Counters`].
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct HandleCounters {
    pub commits: Count,
    pub overtakes: Count,
    pub fault_reexecutions: Count,
    pub data_reexecutions: Count,
    pub synchronisation_waits: Count,
    pub evictions: Count,
    pub yields: Count,
    pub worst_rounds: Count,
}

impl HandleCounters {
    pub fn snapshot(&self) -> Counters {
        Counters {
            commits: self.commits.get(),
            overtakes: self.overtakes.get(),
            fault_reexecutions: self.fault_reexecutions.get(),
            data_reexecutions: self.data_reexecutions.get(),
            synchronisation_waits: self.synchronisation_waits.get(),
            evictions: self.evictions.get(),
            yields: self.yields.get(),
            worst_rounds: self.worst_rounds.get(),
        }
    }
}
