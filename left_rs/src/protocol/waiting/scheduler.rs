//! What a request can ask of the system that schedules its thread. `wait` decides when it does.

use crate::protocol::queue::Id;
use crate::protocol::queue::events::Channel;

/// A member that could take the waiter's priority.
#[derive(Clone, Copy)]
pub(crate) struct Borrower {
    /// Whether its core's gate keeps other jobs from preempting it.
    pub gated: bool,
}

/// The defaults are those of a thread with no priority.
pub(crate) trait Scheduler {
    /// The request is about to copy the state.
    fn execution_begins(&self) {}

    /// The request has begun a wait that is not over at once.
    fn wait_begins(&self) {}

    /// That wait is over.
    fn wait_ends(&self) {}

    /// Whether a strictly more urgent job of this core is waiting for the request.
    fn urgent_job_waits(&self) -> bool {
        false
    }

    /// Runs `sleep`, during which a job that comes to this core's gate wakes `channel`.
    fn wakeable(&self, _channel: Channel<'_>, sleep: &dyn Fn()) {
        sleep();
    }

    /// Whether someone who is blocked on this thread cannot go on until it sleeps.
    fn must_not_spin(&self, _now: u64) -> bool {
        false
    }

    /// `None` unless the waiter's priority can be lent to `member`, and might help.
    fn borrower(&self, _member: Id) -> Option<Borrower> {
        None
    }

    /// The wait is about to lend its priority for the first time.
    fn lending_begins(&self) {}

    /// How many nanoseconds `member` has run for.
    fn cpu_time(&self, _member: Id) -> Option<u64> {
        None
    }

    /// Blocks until `member` leaves or the time `until`, while it inherits the waiter's priority.
    /// False if that cannot be done.
    fn block_on(&self, _member: Id, _until: u64) -> bool {
        false
    }

    /// Raises `member` to just below the waiter, until it leaves or `recall`. False if that is not
    /// permitted.
    fn raise(&self, _member: Id) -> bool {
        false
    }

    fn recall(&self, _member: Id) {}
}
