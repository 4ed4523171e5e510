//! The twin of the library's tasks and scheduler, which gives the advice that a role asks for.

use std::cell::Cell;

use crate::protocol::{
    Advice, Caller, Dead, Outlook, Parameters, Requester, Scheduler, Sleep, TimedOut,
};
use crate::role::Role;
use crate::section::FaultBudget;
use crate::sync::{Deaths, LIMIT, Patience};

pub struct Scripted<'a> {
    role: Role,
    deaths: &'a Deaths,
    /// How many looks at the gate are left until an urgent job is there. It stays until the request
    /// ends.
    looks: Cell<Option<u32>>,
    /// The same for the first request.
    first_looks: Cell<Option<u32>>,
    /// Whether a lender has a loan that has not been recalled.
    loan_stands: Cell<bool>,
}

impl<'a> Scripted<'a> {
    pub fn new(role: Role, deaths: &'a Deaths) -> Self {
        Self {
            role,
            deaths,
            looks: Cell::new(None),
            first_looks: Cell::new(role.urgent_job_at),
            loan_stands: Cell::new(false),
        }
    }

    pub fn assert_no_loan(&self) {
        assert!(!self.loan_stands.get(), "a loan has outlasted its wait");
    }
}

impl Scheduler for Scripted<'_> {
    fn advise(&self, outlook: &Outlook) -> Advice {
        if self.role.lends {
            assert_ne!(
                outlook.thread,
                Some(0),
                "the holder does not show its thread"
            );
            Advice::Lend(LIMIT)
        } else if self.role.patience == Patience::Sleeps {
            Advice::Sleep(None)
        } else {
            Advice::Spin
        }
    }

    fn urgent_job_waits(&self) -> bool {
        let left = self.looks.get();
        self.looks.set(left.map(|left| left.saturating_sub(1)));
        left == Some(0)
    }

    fn sleep(&self, sleep: &Sleep<'_>) -> Result<(), Dead> {
        match &sleep.loan {
            None => sleep.run(),
            Some(loan) if !(loan.offer)() => {}
            // With no time-out, so that a loan which is not repaid is a deadlock.
            Some(loan) if self.role.patience == Patience::Sleeps => {
                return loan.word.block(self.deaths).then_some(()).ok_or(Dead);
            }
            Some(_) => self.loan_stands.set(true),
        }
        Ok(())
    }

    fn recall(&self) {
        self.loan_stands.set(false);
    }
}

#[derive(Clone, Copy)]
pub struct Update<'a> {
    pub budget: &'a FaultBudget,
    pub scheduler: &'a Scripted<'a>,
    pub caller: Caller,
}

impl<'a> Requester for Update<'a> {
    type Guard = &'a Scripted<'a>;

    fn caller(&self) -> Caller {
        self.caller
    }

    fn parameters(&self) -> Parameters<'_> {
        let role = self.scheduler.role;
        Parameters {
            budget: self.budget,
            tested: true,
            retry: role.retry,
            postpones: role.postpones,
            deadline: role.deadline.then_some(LIMIT),
            scheduler: self.scheduler,
        }
    }

    fn try_protect(&self) -> Option<Self::Guard> {
        self.protect().ok()
    }

    fn protect(&self) -> Result<Self::Guard, TimedOut> {
        self.scheduler.looks.set(self.scheduler.first_looks.take());
        Ok(self.scheduler)
    }

    /// The short way has not looked at the gate, so the urgent job is still to come.
    fn leave(scheduler: Self::Guard) {
        scheduler.first_looks.set(scheduler.looks.take());
    }
}
