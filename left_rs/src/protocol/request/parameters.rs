//! What a caller brings to an access, what its body sees, and how either can end.

use std::cell::Cell;

use super::activity::Caller;
use super::counters::HandleCounters;
use crate::hint::unlikely;
use crate::protocol::queue::BufferIndex;
use crate::protocol::region::Region;
use crate::protocol::waiting::scheduler::Scheduler;
use crate::section::{Exhausted, FaultBudget, Retry};
use crate::sync;

/// The deadline has passed.
pub(crate) struct TimedOut;

/// Why an access ended without a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    BudgetExhausted,
    TimedOut,
    Evicted,
}

/// A task that makes an update. It is asked for no more than each way needs, so that the short way
/// keeps everything in registers.
pub(crate) trait Requester: Copy {
    /// Keeps the task from being preempted while it lasts (rule 9).
    type Guard;

    fn caller(&self) -> Caller;

    fn parameters(&self) -> Parameters<'_>;

    /// `None` if that would take a wait or a system call.
    fn try_protect(&self) -> Option<Self::Guard>;

    fn protect(&self) -> Result<Self::Guard, TimedOut>;

    /// As dropping a guard from `try_protect`, whose glue is not always inlined.
    fn leave(_guard: Self::Guard) {}
}

/// What the caller brings to an access.
#[derive(Clone, Copy)]
pub(crate) struct Parameters<'a> {
    /// The faults that the job may still absorb.
    pub budget: &'a FaultBudget,
    /// Whether an execution can fault at all.
    pub tested: bool,
    pub retry: Retry,
    /// Whether it may put off joining a busy queue.
    pub postpones: bool,
    /// On the clock of `sync::now`.
    pub deadline: Option<u64>,
    pub scheduler: &'a dyn Scheduler,
}

impl Parameters<'_> {
    #[inline]
    pub fn is_final(&self) -> bool {
        !self.tested || unlikely(self.retry != Retry::InPlace) || self.budget.left() == 0
    }

    /// Charges a fault to the budget, if there is any left.
    pub(crate) fn charge(&self, counters: &HandleCounters) -> Result<(), Failure> {
        self.budget
            .charge()
            .map_err(|Exhausted| Failure::BudgetExhausted)?;
        counters.fault_reexecutions.add(1);
        Ok(())
    }

    pub(crate) fn check_deadline(&self) -> Result<(), TimedOut> {
        match self.deadline {
            Some(deadline) if sync::now() >= deadline => Err(TimedOut),
            _ => Ok(()),
        }
    }
}

/// One run of a body, which can ask whether it is still worth finishing.
pub struct Execution<'a> {
    region: &'a Region,
    source: BufferIndex,
    abandoned: Cell<bool>,
}

impl<'a> Execution<'a> {
    #[inline]
    pub(crate) fn new(region: &'a Region, source: BufferIndex) -> Self {
        Self {
            region,
            source,
            abandoned: Cell::new(false),
        }
    }

    /// Whether another update has committed since this copy was made.
    ///
    /// Once this has returned true, the body may return at once with any value: the value is
    /// dropped, the test is skipped, and the body runs again on the new state at no charge.
    ///
    /// Wait-free: one atomic load.
    #[inline]
    pub fn is_stale(&self) -> bool {
        if self.region.peek().committed() != self.source {
            self.abandoned.set(true);
        }
        self.abandoned.get()
    }

    /// Whether the body has been told that it is stale.
    #[inline]
    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.get()
    }
}

impl std::fmt::Debug for Execution<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Execution").finish_non_exhaustive()
    }
}

impl From<TimedOut> for Failure {
    fn from(TimedOut: TimedOut) -> Self {
        Self::TimedOut
    }
}
