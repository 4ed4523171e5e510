//! The pause points of the protocol.

/// The places where a test can freeze or kill a thread. They compile to nothing outside tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Join,
    Announcing,
    Announced,
    Retracting,
    Joined,
    Trading,
    SpareReturned,
    SpareChosen,
    SpareClaimed,
    Traded,
    Hazard,
    HazardSet,
    Journalling,
    Copied,
    Executed,
    Commit,
    Swapped,
    Committed,
    RecordCopied,
    Publish,
    Published,
    Wait,
    Sleep,
    Offering,
    Repaying,
    Evict,
    AwaitClose,
    Left {
        ahead: u32,
        faults: u32,
        rounds: u32,
    },
    /// Between two steps of taking a slot over from its last owner, or of giving it up.
    Reclaiming,
    /// Between two steps of creating or opening a shared resource.
    Opening,
}
