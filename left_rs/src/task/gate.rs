//! Rule 9 and priority ceilings, without a system call unless someone is in the way.
//!
//! A task holds its core's gate during a global access, and a local resource's lock during a local
//! one. A job passes through these locks when it is released, so the kernel lends its priority to
//! the holder, who finishes first.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::report::TaskCounters;
use crate::os::clock;
use crate::os::futex::{PiGuard, PiLock};
use crate::os::sched::{MAX_CPUS, Scheduling};

/// The locks of one CPU.
pub(crate) struct Core {
    gate: PiLock,
    ceilings: Link,
}

/// The list only grows, and its nodes are used again, so a job can walk it without a lock.
type Link = OnceLock<&'static CachePadded<Ceiling>>;

/// The lock of one local resource.
pub(crate) struct Ceiling {
    pub lock: PiLock,
    /// Zero while no resource has this lock. Relaxed throughout: the lock orders the data.
    priority: AtomicI32,
    next: Link,
}

impl Ceiling {
    pub fn release(&self) {
        self.priority.store(0, Relaxed);
    }
}

impl Core {
    /// `cpu` is below `MAX_CPUS`.
    pub fn of(cpu: usize) -> &'static Self {
        static CORES: [CachePadded<Core>; MAX_CPUS] = [const {
            CachePadded::new(Core {
                gate: PiLock::new(),
                ceilings: OnceLock::new(),
            })
        }; MAX_CPUS];
        &CORES[cpu]
    }

    /// A lock with this ceiling, until `Ceiling::release`.
    pub fn claim_ceiling(&self, priority: i32) -> &'static Ceiling {
        let mut link = &self.ceilings;
        loop {
            let ceiling: &'static Ceiling = link.get_or_init(|| {
                Box::leak(Box::new(CachePadded::new(Ceiling {
                    lock: PiLock::new(),
                    priority: AtomicI32::new(0),
                    next: OnceLock::new(),
                })))
            });
            if ceiling
                .priority
                .compare_exchange(0, priority, Relaxed, Relaxed)
                .is_ok()
            {
                return ceiling;
            }
            link = &ceiling.next;
        }
    }

    /// The local locks that keep a job of this priority from starting.
    fn ceilings_from(&self, priority: i32) -> impl Iterator<Item = &'static PiLock> {
        std::iter::successors(self.ceilings.get().copied(), |c| c.next.get().copied())
            .filter(move |ceiling| ceiling.priority.load(Relaxed) >= priority)
            .map(|ceiling| &ceiling.lock)
    }
}

/// How one task keeps the others on its core out of its critical sections.
pub(crate) struct PreemptionGuard {
    /// `None` for a task that is not pinned, or not real-time.
    pub core: Option<&'static Core>,
    pub thread: u32,
    pub scheduling: Scheduling,
    /// The priority to take, by system call, during a global access.
    pub boost: Option<i32>,
    /// The longest wait at the gate, in nanoseconds.
    pub limit: Option<u64>,
    /// Whether this job has given up waiting. It does not wait a second time.
    pub gave_up: Cell<bool>,
}

/// Lasts as long as a global access. The gate opens before the priority drops.
pub(crate) struct Protection<'a> {
    _gate: Option<PiGuard<'static>>,
    _boost: Option<Boost<'a>>,
}

/// Restores a priority.
pub(crate) struct Boost<'a>(&'a Scheduling);

impl Drop for Boost<'_> {
    fn drop(&mut self) {
        // Lowering a priority is always allowed.
        let _ = self.0.apply();
    }
}

impl PreemptionGuard {
    /// Lets whoever is inside a critical section that this job must not preempt finish it.
    pub fn pass(&self, counters: &TaskCounters) {
        self.gave_up.set(false);
        let Some(core) = self.core else { return };
        for lock in std::iter::once(&core.gate).chain(core.ceilings_from(self.scheduling.priority))
        {
            if lock.is_held() {
                drop(self.wait_for(lock, counters));
            }
        }
    }

    /// Rule 9.
    #[inline]
    pub fn protect(&self, counters: &TaskCounters) -> Protection<'_> {
        let boost = self.boost.and_then(|priority| self.raise(priority));
        let gate = self.core.and_then(|core| {
            core.gate
                .try_lock(self.thread)
                .or_else(|| self.wait_for(&core.gate, counters))
        });
        Protection {
            _gate: gate,
            _boost: boost,
        }
    }

    /// Takes a local resource's ceiling by system call, if the task was built to.
    #[inline]
    pub fn boost_to_ceiling(&self, ceiling: i32) -> Option<Boost<'_>> {
        self.boost.and_then(|most| self.raise(ceiling.min(most)))
    }

    #[cold]
    fn raise(&self, priority: i32) -> Option<Boost<'_>> {
        let raised =
            priority > self.scheduling.priority && self.scheduling.fifo(priority).apply().is_ok();
        raised.then(|| Boost(&self.scheduling))
    }

    #[cold]
    fn wait_for(&self, lock: &'static PiLock, counters: &TaskCounters) -> Option<PiGuard<'static>> {
        if self.gave_up.get() {
            return None;
        }
        counters.gate_waits.add(1);
        let until = self.limit.map(|limit| clock::now().saturating_add(limit));
        let guard = lock.lock_in_kernel(self.thread, until).ok();
        if guard.is_none() {
            self.gave_up.set(true);
            counters.unprotected_jobs.add(1);
        }
        guard
    }
}
