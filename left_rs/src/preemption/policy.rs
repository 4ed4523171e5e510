//! How a request waits: when it spins, when it sleeps, and when it lends its priority. Times are in
//! nanoseconds.

use super::lending::SHORTEST_SLICE;
use super::state::{Finding, Preemption};
use crate::analysis::LOAN_AFTER;
use crate::os::{clock, sched};
use crate::protocol::{Advice, Dead, Outlook, Scheduler, Sleep};

/// A best-effort task's patience, for each writer. It is well over a wake-up, so that the queue
/// drains faster than patience runs out.
pub(crate) const POSTPONEMENT: u64 = 250_000;
/// The time between two checks of a holder that anything may preempt, at first.
const FIRST_CHECK: u64 = 5_000;
/// The most between two checks, and all that a holder behind another core's gate gets. The analysis
/// charges a loan for longer executions.
const LATER_CHECKS: u64 = LOAN_AFTER.as_nanos() as u64;
/// The end of a loan wakes the waiter, so a timer is only for what is rare. An early one would be
/// programmed into the hardware, which can take longer than the section.
const SHORTEST_LOAN: u64 = 4_000_000;
const LONGEST_SLICE: u64 = 10_000_000;
/// The shortest sleep outside the queue.
const SHORTEST_NAP: u64 = 20_000;

/// Nothing wakes a sleeper when the holder changes, stops running or dies, or when the process that
/// was to wake it dies. So it looks again after an eighth of the time that it has seen this holder.
fn slice(outlook: &Outlook) -> u64 {
    (outlook.held / 8).clamp(SHORTEST_SLICE, LONGEST_SLICE)
}

/// A thread with no priority to lend, which spins for so long.
pub(crate) struct Ordinary(pub u64);

impl Scheduler for Ordinary {
    fn advise(&self, outlook: &Outlook) -> Advice {
        if outlook.waited < self.0 {
            return Advice::Spin;
        }
        Advice::Sleep(match outlook.outside {
            Some(patience) => {
                let nap = outlook.waited.min(patience / 4).max(outlook.held / 8);
                Some(nap.clamp(SHORTEST_NAP, LONGEST_SLICE))
            }
            None => outlook.between_processes.then(|| slice(outlook)),
        })
    }
}

impl Scheduler for Preemption {
    fn advise(&self, outlook: &Outlook) -> Advice {
        if !self.has_priority() {
            return Ordinary(self.rules.spin).advise(outlook);
        }
        if outlook.is_new_holder {
            self.check.set((outlook.now, Finding::Nothing));
        }
        let (checked, mut finding) = self.check.get();
        // A holder behind our own gate is not running, since we are.
        let is_protected = outlook.gate.is_some() && outlook.gate != self.rules.cpu;
        let least = [FIRST_CHECK, LATER_CHECKS][usize::from(is_protected)];
        let is_due = outlook.now - checked >= (outlook.held / 4).clamp(least, LATER_CHECKS);
        if is_due && !matches!(finding, Finding::NeedsCpu) {
            finding = self.check_holder(outlook, is_protected, finding);
            self.check.set((outlook.now, finding));
        }
        let has_spun = outlook.waited >= self.rules.spin || self.lock.is_overdue(outlook.now);
        match finding {
            Finding::NeedsCpu if outlook.thread.is_some() => {
                Advice::Lend(slice(outlook).max(SHORTEST_LOAN))
            }
            Finding::NeedsCpu => Advice::Sleep(Some(slice(outlook))),
            // To sleep before the first finding would put off a loan.
            _ if has_spun && (is_protected || matches!(finding, Finding::Runs(_))) => {
                Advice::Sleep(Some(slice(outlook)))
            }
            _ if is_due => Advice::Check,
            _ => Advice::Spin,
        }
    }

    fn urgent_job_waits(&self) -> bool {
        self.lock.urgent_job_waits()
    }

    fn sleep(&self, sleep: &Sleep<'_>) -> Result<(), Dead> {
        match &sleep.loan {
            Some(loan) => {
                self.counts.priority_loans.add(loan.is_first.into());
                return self.lend(sleep, loan);
            }
            // A job that comes after this look finds the channel.
            None if sleep.yields => self.lock.wakeable(sleep.channel, || {
                if !self.lock.urgent_job_waits() {
                    sleep.run();
                }
            }),
            None => sleep.run(),
        }
        Ok(())
    }

    fn recall(&self) {
        self.recall_loan();
    }
}

impl Preemption {
    /// Waiting for a holder that runs is the wait that the analysis counts, and spinning is cheaper
    /// than a loan.
    fn check_holder(&self, outlook: &Outlook, is_protected: bool, last: Finding) -> Finding {
        let Some(thread) = outlook.thread else {
            return Finding::NeedsCpu;
        };
        if is_protected && sched::priority_of(thread).is_ok_and(|its| its >= self.priority()) {
            return Finding::Nothing;
        }
        match (clock::cpu_time_of(thread), last) {
            (Some(now), Finding::CpuTime(then) | Finding::Runs(then)) if now == then => {
                Finding::NeedsCpu
            }
            (Some(now), Finding::Nothing) => Finding::CpuTime(now),
            (Some(now), _) => Finding::Runs(now),
            // The kernel does not tell another process's, so the time that it has taken must do.
            (None, _) if outlook.between_processes => Finding::NeedsCpu,
            // It has stayed behind in the parent of a `fork`.
            (None, _) => Finding::Runs(0),
        }
    }
}
