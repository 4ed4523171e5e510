//! Rule 9 and priority ceilings, without a system call unless someone is in the way.
//!
//! A task holds its core's gate during a global access, and shows the ceiling during a local one.
//! A job looks at both when it is released. It blocks on the section lock of any task that it must
//! not preempt, so the kernel lends its priority to that task, which finishes first.

use std::cell::Cell;

use super::core::{Core, LocalEntry};
use super::section_lock::{LockCell, SectionLock};
use crate::os::clock::{self, TimerSlack};
use crate::os::futex::PiGuard;
use crate::os::sched::Scheduling;
use crate::protocol::TimedOut;
use crate::task::report::TaskCounters;

/// How one task keeps the others on its core out of its critical sections.
pub(crate) struct PreemptionGuard {
    /// `None` for a task that is not pinned, or not real-time.
    pub core: Option<&'static Core>,
    /// That of its core, or else one of its own that nobody looks at.
    gate: &'static LockCell,
    pub lock: &'static SectionLock,
    pub thread: u32,
    pub scheduling: Scheduling,
    /// The priority to take, by system call, during a global access.
    boost: Option<i32>,
    /// The longest wait at the gate, in nanoseconds.
    pub limit: Option<u64>,
    /// The kernel resets it when a thread stops being real-time.
    timer_slack: TimerSlack,
    /// Whether this job has been counted as unprotected.
    unprotected: Cell<bool>,
    /// Whether this job has given up waiting. It does not wait a second time.
    gave_up: Cell<bool>,
}

/// Lasts as long as a critical section.
pub(crate) struct Protection<'a> {
    guard: &'a PreemptionGuard,
    gate: Option<&'static LockCell>,
    word: Option<PiGuard<'static>>,
    boosted: bool,
}

impl Drop for Protection<'_> {
    /// The gate opens before the waiters wake, and they wake before the priority drops.
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(gate) = self.gate {
            gate.set(None);
        }
        self.word = None;
        if self.boosted || self.guard.lock.was_raised() {
            self.guard.lower(self.boosted);
        }
    }
}

/// A protection that nothing stood in the way of, in one register.
pub(crate) struct QuickProtection<'a>(&'a PreemptionGuard);

impl Drop for QuickProtection<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let guard = self.0;
        guard.gate.set(None);
        drop(guard.lock.first_word().assume_locked(guard.thread));
        if guard.lock.was_raised() {
            guard.lower(false);
        }
    }
}

impl<'a> From<QuickProtection<'a>> for Protection<'a> {
    #[inline]
    fn from(quick: QuickProtection<'a>) -> Self {
        let guard = std::mem::ManuallyDrop::new(quick).0;
        Self {
            guard,
            gate: Some(guard.gate),
            word: Some(guard.lock.first_word().assume_locked(guard.thread)),
            boosted: false,
        }
    }
}

/// The same for a local resource. Its ceiling stops showing first.
pub(crate) struct LocalProtection<'a> {
    _entry: Option<LocalEntry>,
    _protection: Protection<'a>,
}

impl PreemptionGuard {
    /// For the calling thread. `gate` is its CPU, if it is pinned and real-time.
    pub fn new(
        lock: &'static SectionLock,
        thread: u32,
        scheduling: Scheduling,
        gate: Option<usize>,
        boost: Option<i32>,
        limit: Option<u64>,
    ) -> Self {
        lock.attach(thread, scheduling.priority, gate);
        let core = gate.map(Core::of);
        Self {
            core,
            gate: core.map_or(&lock.private_gate, |core| &core.gate),
            lock,
            thread,
            scheduling,
            boost,
            limit,
            timer_slack: TimerSlack::current(),
            unprotected: Cell::new(false),
            gave_up: Cell::new(false),
        }
    }

    /// Lets whoever is inside a critical section that this job must not preempt finish it.
    #[inline]
    pub fn pass(&self, counters: &TaskCounters) {
        self.gave_up.set(false);
        self.unprotected.set(false);
        if let Some(core) = self.core.filter(|core| !core.is_clear()) {
            self.pass_slowly(core, counters);
        }
    }

    #[cold]
    fn pass_slowly(&self, core: &Core, counters: &TaskCounters) {
        let until = self.end_of_wait();
        let _ = self.wait_at_gate(core, counters, until, None);
        for holder in core.local_holders(self.scheduling.priority) {
            if !self.gave_up.get() {
                counters.gate_waits.add(1);
                if holder.wait_for_exit(self.thread, until, None).is_err() {
                    self.give_up(counters);
                }
            }
        }
    }

    /// Rule 9, for a task that does not boost, unless someone is in the way.
    #[inline(always)]
    pub fn try_protect(&self) -> Option<QuickProtection<'_>> {
        let word = self.lock.first_word().try_lock(self.thread)?;
        self.gate.claim(self.lock).then(|| {
            std::mem::forget(word);
            QuickProtection(self)
        })
    }

    /// Rule 9. It fails only if `deadline` passes at the gate.
    #[inline]
    pub fn protect(
        &self,
        counters: &TaskCounters,
        deadline: Option<u64>,
    ) -> Result<Protection<'_>, TimedOut> {
        let boosted = self.boost.is_some_and(|boost| self.raise(boost, counters));
        let mut protection = Protection {
            guard: self,
            gate: None,
            word: None,
            boosted,
        };
        (protection.gate, protection.word) = match self
            .lock
            .try_enter(self.thread)
            .filter(|_| self.gate.claim(self.lock))
        {
            Some(word) => (Some(self.gate), Some(word)),
            None => self.protect_slowly(counters, deadline)?,
        };
        Ok(protection)
    }

    #[cold]
    fn protect_slowly(
        &self,
        counters: &TaskCounters,
        deadline: Option<u64>,
    ) -> Result<(Option<&'static LockCell>, Option<PiGuard<'static>>), TimedOut> {
        let until = self.end_of_wait();
        loop {
            let first = until.into_iter().chain(deadline).min();
            let Ok(word) = self.lock.enter(self.thread, first) else {
                self.fail_or_give_up(counters, deadline)?;
                return Ok((None, None));
            };
            let core = match self.core {
                Some(core) if core.gate.claim(self.lock) => {
                    return Ok((Some(self.gate), Some(word)));
                }
                Some(core) if !self.gave_up.get() => core,
                _ => return Ok((None, Some(word))),
            };
            // Nobody has a reason to wait for us while we wait.
            drop(word);
            self.wait_at_gate(core, counters, until, deadline)?;
        }
    }

    /// Enters a local resource of `core`.
    #[inline]
    pub fn protect_local(
        &self,
        counters: &TaskCounters,
        core: &'static Core,
        ceiling: i32,
    ) -> LocalProtection<'_> {
        let boost = self.boost.map(|most| ceiling.min(most));
        let protection = Protection {
            guard: self,
            gate: None,
            boosted: boost.is_some_and(|boost| self.raise(boost, counters)),
            word: (self.lock.try_enter(self.thread))
                .or_else(|| self.lock.enter(self.thread, self.end_of_wait()).ok()),
        };
        self.lock.set_ceiling(ceiling);
        let entry = core.enter_local(self.lock);
        if entry.is_none() || protection.word.is_none() {
            self.count_unprotected(counters);
        }
        LocalProtection {
            _entry: entry,
            _protection: protection,
        }
    }

    /// When a wait that begins now reaches the gate limit.
    pub fn end_of_wait(&self) -> Option<u64> {
        self.limit.map(|limit| clock::now().saturating_add(limit))
    }

    /// Returns once the gate has been seen open, or the job has given up.
    fn wait_at_gate(
        &self,
        core: &Core,
        counters: &TaskCounters,
        until: Option<u64>,
        deadline: Option<u64>,
    ) -> Result<(), TimedOut> {
        while let Some(holder) = core.gate.get().filter(|_| !self.gave_up.get()) {
            let waited = core.showing(self.scheduling.priority, || {
                // It may be asleep in a queue, with a place to yield or a priority to pass on.
                holder.wake(self.thread);
                counters.gate_waits.add(1);
                let until = until.into_iter().chain(deadline).min();
                holder.wait_for_exit(self.thread, until, until)
            });
            if waited.is_err() {
                self.fail_or_give_up(counters, deadline)?;
            }
        }
        Ok(())
    }

    fn fail_or_give_up(
        &self,
        counters: &TaskCounters,
        deadline: Option<u64>,
    ) -> Result<(), TimedOut> {
        if deadline.is_some_and(|deadline| clock::now() >= deadline) {
            return Err(TimedOut);
        }
        self.give_up(counters);
        Ok(())
    }

    fn give_up(&self, counters: &TaskCounters) {
        self.gave_up.set(true);
        self.count_unprotected(counters);
    }

    #[cold]
    fn count_unprotected(&self, counters: &TaskCounters) {
        counters
            .unprotected_jobs
            .add((!self.unprotected.replace(true)).into());
    }

    /// Takes `priority` by system call, and tells whether it must be given back.
    #[cold]
    fn raise(&self, priority: i32, counters: &TaskCounters) -> bool {
        if priority <= self.scheduling.priority {
            return false;
        }
        let raised = self.scheduling.fifo(priority).apply().is_ok();
        if !raised {
            self.count_unprotected(counters);
        }
        raised
    }

    /// Undoes a waiter's loan, and then the task's own boost.
    #[cold]
    fn lower(&self, boosted: bool) {
        if self.lock.was_raised() {
            self.lock.restore(self.thread);
            self.timer_slack.apply();
        }
        if boosted {
            // Lowering a priority is always allowed.
            let _ = self.scheduling.apply();
        }
    }
}
