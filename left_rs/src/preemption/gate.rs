//! Rule 9 and priority ceilings, without a system call unless someone is in the way.
//!
//! A task holds its core's gate during a global access, and shows the ceiling during a local one.
//! A job looks at both when it is released. It lends its priority to any task that it must not
//! preempt, which so finishes first.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

use nix::errno::Errno;

use super::boost::Boost;
use super::core::{Core, LocalEntry};
use super::section_lock::{LockCell, SectionLock};
use super::state::Preemption;
use crate::hint::unlikely;
use crate::os::clock;
use crate::protocol::{Loan, Sleep, TimedOut};

/// In nanoseconds. A job looks again this often, in case the holder has missed it: see
/// `look_for_waiters`.
const LONGEST_SLEEP: u64 = 10_000_000;

/// Lasts as long as a global critical section.
pub(crate) struct Protection<'a>(&'a Preemption);

impl Drop for Protection<'_> {
    /// The gate opens before the waiters wake, and they wake before the priority drops.
    #[inline(always)]
    fn drop(&mut self) {
        let task = self.0;
        task.gate.give_up(task.lock);
        task.look_for_waiters();
        if task.rules.boost.is_some() {
            task.boosted.take().inspect(|boost| boost.end());
        }
    }
}

impl Protection<'_> {
    /// As dropping one from `try_protect`, which is sure to have the gate and no boost.
    #[inline(always)]
    pub fn end_quickly(self) {
        let task = std::mem::ManuallyDrop::new(self).0;
        task.gate.set(None);
        task.look_for_waiters();
    }
}

/// The same for a local resource. Its ceiling stops showing first.
pub(crate) struct LocalProtection<'a> {
    _entry: Option<LocalEntry>,
    _protection: Protection<'a>,
}

/// Shows `thread`, which is no task, as inside a local resource, until the result is dropped.
pub(crate) fn inspect_local(
    lock: &'static SectionLock,
    thread: u32,
    core: &'static Core,
    ceiling: i32,
) -> impl Drop {
    struct Inside(&'static SectionLock, Option<LocalEntry>);

    impl Drop for Inside {
        fn drop(&mut self) {
            self.1 = None;
            self.0.release_waiters();
        }
    }

    lock.attach(thread, 0);
    lock.set_ceiling(ceiling);
    Inside(lock, core.enter_local(lock))
}

impl Preemption {
    /// Lets whoever is inside a critical section that this job must not preempt finish it.
    #[inline]
    pub fn pass(&self) {
        self.gave_up.set(false);
        self.unprotected.set(false);
        if let Some(core) = self.core.filter(|core| !core.is_clear()) {
            self.pass_slowly(core);
        }
    }

    #[cold]
    fn pass_slowly(&self, core: &Core) {
        let until = self.end_of_wait();
        let _ = self.wait_at_gate(until, None);
        for (cell, holder) in core.local_holders(self.scheduling.priority) {
            if !self.gave_up.get() && !self.wait_for_exit(cell, holder, until) {
                self.give_up();
            }
        }
    }

    /// Rule 9, unless that takes a wait or a system call.
    #[inline(always)]
    pub fn try_protect(&self) -> Option<Protection<'_>> {
        let is_slow = unlikely(self.rules.boost.is_some()) || unlikely(!self.gate.claim(self.lock));
        (!is_slow).then(|| Protection(self))
    }

    /// Rule 9. It fails only if `deadline` passes at the gate.
    #[inline(always)]
    pub fn protect(&self, deadline: Option<u64>) -> Result<Protection<'_>, TimedOut> {
        self.try_protect()
            .map_or_else(|| self.protect_slowly(deadline), Ok)
    }

    #[cold]
    fn protect_slowly(&self, deadline: Option<u64>) -> Result<Protection<'_>, TimedOut> {
        self.boost(i32::MAX);
        let (protection, mut until) = (Protection(self), None);
        while !self.gate.claim(self.lock) && !self.gave_up.get() {
            until = until.or_else(|| self.end_of_wait());
            self.wait_at_gate(until, deadline)?;
        }
        Ok(protection)
    }

    /// Enters a local resource of `core`.
    #[inline]
    pub fn protect_local(&self, core: &'static Core, ceiling: i32) -> LocalProtection<'_> {
        if self.rules.boost.is_some() {
            self.boost(ceiling);
        }
        self.lock.set_ceiling(ceiling);
        let mut until = None;
        loop {
            let entry = core.enter_local(self.lock);
            // The gate's holder is asleep, or we would not run. It may need this resource next, and
            // has been blocked once already.
            if self.gate.get().is_none() || self.gave_up.get() {
                if entry.is_none() {
                    self.count_unprotected();
                }
                return LocalProtection {
                    _entry: entry,
                    _protection: Protection(self),
                };
            }
            drop(entry);
            self.lock.release_waiters();
            until = until.or_else(|| self.end_of_wait());
            let _ = self.wait_at_gate(until, None);
        }
    }

    /// For a job that finds `thread` inside the local resource that it needs. Blocking on that
    /// resource's lock would leave the job behind a holder that loops, whatever its limit. Returns
    /// when the wait for the lock must end.
    #[cold]
    pub fn wait_for_local(&self, core: &Core, thread: u32) -> nix::Result<Option<u64>> {
        let until = self.end_of_wait();
        let holder = core
            .local_holders(0)
            .find(|(_, holder)| holder.thread() == thread);
        match holder.filter(|_| until.is_some()) {
            Some((cell, holder)) if !self.wait_for_exit(cell, holder, until) => {
                Err(Errno::ETIMEDOUT)
            }
            _ => Ok(until),
        }
    }

    /// Follows the end of a section.
    #[inline(always)]
    fn look_for_waiters(&self) {
        // Either a job finds the gate open, or we find the job. It is on our CPU, which keeps the
        // order without a fence, unless someone has moved one of us from outside.
        compiler_fence(SeqCst);
        if self.lock.has_waiters() {
            self.lock.release_waiters();
        }
    }

    /// When a wait that begins now reaches the gate limit.
    fn end_of_wait(&self) -> Option<u64> {
        let limit = self.rules.gate_limit;
        limit.map(|limit| clock::now().saturating_add(limit))
    }

    /// Returns once the gate has been seen open, or the job has given up.
    #[cold]
    fn wait_at_gate(&self, until: Option<u64>, deadline: Option<u64>) -> Result<(), TimedOut> {
        while let Some(holder) = self.gate.get().filter(|_| !self.gave_up.get()) {
            if !self.wait_for_exit(self.gate, holder, until.into_iter().chain(deadline).min()) {
                if deadline.is_some_and(|deadline| clock::now() >= deadline) {
                    return Err(TimedOut);
                }
                self.give_up();
            }
        }
        Ok(())
    }

    /// Lends to `holder`, which `cell` names, until it leaves its section. False if the time `until`
    /// comes first, or if it never will.
    fn wait_for_exit(
        &self,
        cell: &LockCell,
        holder: &'static SectionLock,
        until: Option<u64>,
    ) -> bool {
        let (lock, must_act) = (self.lock, until.is_some());
        lock.begin_wait(holder, self.priority() - i32::from(must_act), until);
        self.counts.gate_waits.add(1);
        let offer = || lock.offer(holder);
        let mut is_first = true;
        let has_left = loop {
            let seen = lock.channel().count();
            if !lock.waits_for(holder) || !cell.names(holder) {
                break true;
            }
            let now = clock::now();
            let sleep = Sleep {
                channel: lock.channel(),
                seen,
                until: Some((now + LONGEST_SLEEP).min(until.unwrap_or(u64::MAX))),
                yields: false,
                loan: None,
            };
            let loan = Loan {
                thread: holder.thread(),
                word: &lock.loan,
                offer: &offer,
                must_act,
                is_first: std::mem::take(&mut is_first),
                memory: None,
            };
            if until.is_some_and(|until| now >= until) || self.lend(&sleep, &loan).is_err() {
                break false;
            }
        };
        lock.end_wait(holder, has_left);
        self.recall_loan();
        has_left
    }

    fn give_up(&self) {
        self.gave_up.set(true);
        self.count_unprotected();
    }

    #[cold]
    fn count_unprotected(&self) {
        let is_first = !self.unprotected.replace(true);
        self.counts.unprotected_jobs.add(is_first.into());
    }

    /// Takes the boost's priority, or `most` if that is lower.
    #[cold]
    fn boost(&self, most: i32) {
        match self.rules.boost.map(|boost| Boost::begin(boost.min(most))) {
            Some(Ok(boost)) => self.boosted.set(boost),
            Some(Err(_)) => self.count_unprotected(),
            None => {}
        }
    }
}
