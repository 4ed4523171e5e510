//! MSRP-FT: `helping`, under the gate and the job's fault budget.

use std::time::Duration;

use left_rs::{AccessError, Job, SetupError, internals};

use super::helping::Participant;
use super::{Access, State};

/// A handle under MSRP-FT.
pub struct MsrpFt<T> {
    participant: Participant<T>,
    late_faults: u64,
}

impl<T: State> Access<T> for MsrpFt<T> {
    fn share(initial: T, handles: usize, _: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let handles = handles
            .try_into()
            .expect("a task-set file has fewer than 65,536 tasks");
        Ok(Participant::share(&initial, handles)
            .into_iter()
            .map(|participant| Self {
                participant,
                late_faults: 0,
            })
            .collect())
    }

    #[inline]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        let section = |before: &T, after: &mut T| {
            body(after);
            test(before, after)
        };
        let budget = job.faults_left();
        let outcome = internals::protected(job, || {
            self.participant
                .request(section, budget, internals::spin_limit(job))
        })?;
        self.late_faults += u64::from(outcome.late_faults);
        (0..outcome.faults.min(budget)).try_for_each(|_| internals::charge_fault(job))?;
        outcome
            .committed
            .then_some(())
            .ok_or(AccessError::BudgetExhausted)
    }

    fn late_faults(&self) -> u64 {
        self.late_faults
    }
}
