//! The twin of the library's scheduler, which gives the advice that a role asks for.

use std::cell::Cell;

use crate::protocol::{Advice, Dead, Outlook, Scheduler, Sleep};
use crate::role::Role;
use crate::sync::{Deaths, LIMIT, Patience};

pub struct Scripted<'a> {
    role: Role,
    deaths: &'a Deaths,
    /// How many looks at the gate are left until an urgent job is there. It stays until the request
    /// ends.
    pub looks: Cell<Option<u32>>,
    /// Whether a lender has a loan that has not been recalled.
    loan_stands: Cell<bool>,
}

impl<'a> Scripted<'a> {
    pub fn new(role: Role, deaths: &'a Deaths) -> Self {
        Self {
            role,
            deaths,
            looks: Cell::new(None),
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
