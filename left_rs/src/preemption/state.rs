//! What one attached task keeps about preemption.

use std::cell::Cell;
use std::sync::Arc;

use super::boost::Boost;
use super::core::Core;
use super::section_lock::{LockCell, SectionLock};
use crate::os::sched::{Affinity, Scheduling};
use crate::protocol::Caller;
use crate::section::Count;

/// The task's part of a [`Report`](crate::Report).
#[derive(Debug, Default)]
pub(crate) struct Counts {
    pub gate_waits: Count,
    pub unprotected_jobs: Count,
    pub priority_loans: Count,
    pub direct_loans: Count,
}

/// A task's settings, with times in nanoseconds.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    /// The CPU whose gate it uses. `None` for a task that is not pinned, or not real-time.
    pub cpu: Option<usize>,
    /// The priority to take, by system call, during a global access.
    pub boost: Option<i32>,
    /// The longest wait at the gate.
    pub gate_limit: Option<u64>,
    /// How long a waiting request spins before it sleeps.
    pub spin: u64,
}

/// What a real-time waiter has found out about the holder.
#[derive(Clone, Copy)]
pub(super) enum Finding {
    Nothing,
    /// It had run for so long at the last check.
    CpuTime(u64),
    /// The same, and that was more than at the check before.
    Runs(u64),
    /// It is not running, or may not be.
    NeedsCpu,
}

pub(crate) struct Preemption {
    pub(super) core: Option<&'static Core>,
    /// That of its core, or else one of its own that nobody looks at.
    pub(super) gate: &'static LockCell,
    pub(super) lock: &'static SectionLock,
    pub(super) rules: Rules,
    pub(super) counts: Arc<Counts>,
    pub caller: Caller,
    pub thread: u32,
    /// As it was when the thread attached. The host may have changed it since.
    pub scheduling: Scheduling,
    pub(super) boosted: Cell<Option<Boost>>,
    /// Whether this job has been counted as unprotected.
    pub(super) unprotected: Cell<bool>,
    /// Whether this job has given up waiting at the gate. It does not wait a second time.
    pub(super) gave_up: Cell<bool>,
    /// When the holder was last checked, and with what result.
    pub(super) check: Cell<(u64, Finding)>,
}

impl Preemption {
    /// For the calling thread, which is `thread`. It allocates nothing.
    pub fn attach(
        lock: &'static SectionLock,
        counts: &Arc<Counts>,
        thread: u32,
        (scheduling, affinity): (Scheduling, &Affinity),
        rules: Rules,
    ) -> Self {
        lock.attach(thread, scheduling.priority);
        lock.with_lender(|lender| lender.confine(affinity));
        let core = rules.cpu.map(Core::of);
        Self {
            core,
            gate: core.map_or(&lock.private_gate, |core| &core.gate),
            lock,
            rules,
            counts: Arc::clone(counts),
            caller: Caller::new(thread, rules.cpu),
            thread,
            scheduling,
            boosted: Cell::new(None),
            unprotected: Cell::new(false),
            gave_up: Cell::new(false),
            check: Cell::new((0, Finding::Nothing)),
        }
    }

    /// Whether the thread has a real-time policy, pinned or not.
    #[inline]
    pub fn has_priority(&self) -> bool {
        self.scheduling.priority > 0 || self.scheduling.has_reservation()
    }

    #[cfg(feature = "unstable-internals")]
    pub fn spin(&self) -> u64 {
        self.rules.spin
    }
}
