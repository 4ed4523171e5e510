//! What a task's waiting request can do on Linux: sleep, lend its priority, and see an urgent job.

use super::accesses::{Access, Accesses};
use crate::os::clock;
use crate::preemption::section_lock::SectionLock;
use crate::protocol::queue::Id;
use crate::protocol::{Borrower, Channel, Scheduler};
use crate::recording::Executions;
use crate::task::context::Context;

/// Where a `SCHED_DEADLINE` thread stands.
const ABOVE_ALL_PRIORITIES: i32 = 100;

pub(super) struct TaskScheduler<'a> {
    pub task: &'a Context,
    pub access: &'a Access,
    pub accesses: &'a Accesses,
    pub executions: Executions,
}

impl TaskScheduler<'_> {
    fn member(&self, id: Id) -> Option<&'static SectionLock> {
        self.accesses.task(id)
    }

    /// The priority of the most urgent job that is held at this task's gate, or zero.
    fn held_back(&self) -> i32 {
        let core = self.task.preemption.core;
        core.map_or(0, |core| core.most_urgent_waiter())
    }

    /// The task's priority, with what it inherits at the gate.
    fn priority(&self) -> i32 {
        match self.task.preemption.scheduling {
            own if own.has_reservation() => ABOVE_ALL_PRIORITIES,
            own => self.held_back().max(own.priority),
        }
    }
}

impl Scheduler for TaskScheduler<'_> {
    #[inline]
    fn execution_begins(&self) {
        self.executions.begin();
    }

    fn wait_begins(&self) {
        self.access.wait_begins_or_ends();
    }

    fn wait_ends(&self) {
        self.access.wait_begins_or_ends();
    }

    fn urgent_job_waits(&self) -> bool {
        self.held_back() > self.task.preemption.scheduling.priority
    }

    fn wakeable(&self, channel: Channel<'_>, sleep: &dyn Fn()) {
        self.task.preemption.lock.wakeable(channel, sleep);
    }

    fn must_not_spin(&self, now: u64) -> bool {
        self.task.preemption.lock.must_not_spin(now)
    }

    fn lending_begins(&self) {
        self.task.counters.priority_loans.add(1);
    }

    fn borrower(&self, member: Id) -> Option<Borrower> {
        let member = self.member(member)?;
        let Some(gate) = member.gate() else {
            return Some(Borrower { gated: false });
        };
        // A member behind our own gate is one that we have given up waiting for.
        let elsewhere = self.task.gate != Some(gate);
        (elsewhere && member.priority() < self.priority()).then_some(Borrower { gated: true })
    }

    fn cpu_time(&self, member: Id) -> Option<u64> {
        Some(clock::cpu_time_of(self.member(member)?.thread()))
    }

    fn block_on(&self, member: Id, until: u64) -> bool {
        let waiter = self.task.preemption.thread;
        // If the member comes to wait, it is probably for us.
        let blocked = self
            .member(member)
            .map(|member| member.wait_for_exit(waiter, Some(until), Some(0)));
        matches!(blocked, Some(Ok(()) | Err(nix::errno::Errno::ETIMEDOUT)))
    }

    fn raise(&self, member: Id) -> bool {
        let (waiter, below) = (self.task.preemption.thread, self.priority() - 1);
        self.member(member)
            .is_some_and(|member| member.raise(waiter, below))
    }

    fn recall(&self, member: Id) {
        // One that has left has undone the loan itself.
        if let Some(member) = self.member(member) {
            member.restore(self.task.preemption.thread);
        }
    }
}
