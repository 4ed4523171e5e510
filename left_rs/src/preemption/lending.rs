//! Sleeping while another thread has the sleeper's priority, at the gate or in a queue.

use nix::errno::Errno;

use super::boost::Boost;
use super::lender::Lent;
use super::state::Preemption;
use crate::os::{clock, sched};
use crate::protocol::{Dead, Loan, Sleep};

/// Where a `SCHED_DEADLINE` thread stands.
const ABOVE_ALL_PRIORITIES: i32 = 100;
/// In nanoseconds: how soon a waiter looks again at what cannot wake it.
pub(super) const SHORTEST_SLICE: u64 = 100_000;

impl Preemption {
    /// The thread's priority as it is now, with what it inherits at the gate.
    pub(super) fn priority(&self) -> i32 {
        if self.scheduling.has_reservation() {
            return ABOVE_ALL_PRIORITIES;
        }
        let own = sched::priority_of(self.thread).unwrap_or(0);
        let lent = self.lock.waiters().map(|waiter| waiter.lends());
        lent.fold(own, i32::max)
    }

    pub(super) fn lend(&self, sleep: &Sleep<'_>, loan: &Loan<'_>) -> Result<(), Dead> {
        let is_lowest = loan.must_act && self.priority() == 1;
        // Nothing lies below priority 1, so the waiter makes room there.
        let boost = is_lowest.then(|| Boost::begin(2).ok()?).flatten();
        let slept = self.lock.wakeable(sleep.channel, || {
            // A job that comes after this look finds the channel.
            if sleep.yields && self.lock.urgent_job_waits() {
                return Ok(());
            }
            let lent = self.lock.with_lender(|lender| {
                // Read under the lock, or a job that leaves the gate could leave its priority here.
                let priority = (loan.must_act || lender.is_busy()).then(|| self.priority());
                let priority = priority.filter(|&priority| priority > 1)?;
                Some(lender.lend(sleep, loan, priority))
            });
            match lent.flatten() {
                Some(Lent::Made) => sleep.run(),
                Some(Lent::Begun) => sleep.channel.sleep(sleep.seen, Some(soon(sleep))),
                Some(Lent::Needless) => {}
                Some(Lent::Dead) => return Err(Dead),
                Some(Lent::Refused) | None => return self.block(sleep, loan),
            }
            Ok(())
        });
        boost.inspect(|boost| boost.end());
        slept
    }

    /// Blocks on the loan itself, as on a mutex.
    fn block(&self, sleep: &Sleep<'_>, loan: &Loan<'_>) -> Result<(), Dead> {
        self.counts
            .direct_loans
            .add((loan.must_act && loan.is_first).into());
        if !(loan.offer)() {
            return Ok(());
        }
        // An urgent job cannot wake a yielder that is blocked.
        let until = match sleep.until {
            Some(until) if !sleep.yields => until,
            _ => soon(sleep),
        };
        match loan.word.block(until, sleep.channel.between_processes) {
            Ok(()) => {}
            Err(Errno::ESRCH) => return Err(Dead),
            Err(_) => sleep.run(),
        }
        Ok(())
    }

    pub(super) fn recall_loan(&self) {
        self.lock.with_lender(|lender| lender.recall());
    }
}

fn soon(sleep: &Sleep<'_>) -> u64 {
    (clock::now() + SHORTEST_SLICE).min(sleep.until.unwrap_or(u64::MAX))
}
