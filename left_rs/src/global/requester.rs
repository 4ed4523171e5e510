//! A job, as the protocol sees it.

use crate::Job;
use crate::preemption::Protection;
use crate::protocol::{Caller, Parameters, Requester, TimedOut};

/// One update of a job, in two registers. Only one that is `TESTED` can fault.
#[derive(Clone, Copy)]
pub(super) struct Update<'a, const TESTED: bool> {
    pub job: &'a Job<'a>,
    pub deadline: &'a Option<u64>,
}

impl<'a, const TESTED: bool> Requester for Update<'a, TESTED> {
    type Guard = Protection<'a>;

    #[inline(always)]
    fn caller(&self) -> Caller {
        self.job.context.preemption.caller
    }

    #[inline(always)]
    fn parameters(&self) -> Parameters<'_> {
        Parameters {
            budget: &self.job.budget,
            tested: TESTED,
            retry: self.job.context.retry,
            postpones: !self.job.context.preemption.has_priority(),
            deadline: *self.deadline,
            scheduler: &self.job.context.preemption,
        }
    }

    #[inline(always)]
    fn try_protect(&self) -> Option<Protection<'a>> {
        self.job.context.preemption.try_protect()
    }

    #[inline]
    fn protect(&self) -> Result<Protection<'a>, TimedOut> {
        self.job.context.preemption.protect(*self.deadline)
    }

    #[inline(always)]
    fn leave(guard: Protection<'a>) {
        guard.end_quickly();
    }
}
