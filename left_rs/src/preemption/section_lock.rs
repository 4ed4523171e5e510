//! The lock that a task holds during each of its critical sections. It excludes nobody: it is there
//! so that whoever waits for the task can block on it, and lend it a priority.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32, AtomicU64, fence};

use crate::os::futex::{PiGuard, PiLock, PiMutex};
use crate::os::sched::Scheduling;
use crate::protocol::Channel;
use crate::sync::fence_after_swap;

/// It is never freed, so a waiter may still use it when its task has gone. The plain fields are
/// relaxed throughout: an old value only makes somebody wait for one section more or less.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct SectionLock {
    /// The kernel hands an unlocked word to a waiter, which may not run for a long time. The task
    /// then uses the other, and stays out of the kernel.
    words: [PiLock; 2],
    thread: AtomicU32,
    priority: AtomicI32,
    /// One more than the CPU whose gate the task uses, or zero.
    gate: AtomicU32,
    /// The ceiling of the last local resource that it entered.
    ceiling: AtomicI32,
    /// Whether its priority has been raised from outside since its section began.
    raised: AtomicBool,
    /// How many are blocked on it, and when the first of them needs it to stop spinning.
    blocked: AtomicU32,
    no_spin_after: AtomicU64,
    /// Stands in for the gate of a task that has none, which saves a branch.
    pub private_gate: LockCell,
    waits: PiMutex<Waits>,
}

// No user code runs while its contents change. Tasks, monitors and triggers refer to it, and they
// are unwind-safe.
impl std::panic::RefUnwindSafe for SectionLock {}

#[derive(Debug, Default)]
struct Waits {
    /// While the task is raised: what it had before, and the priority that it has now.
    loan: Option<(Scheduling, i32)>,
    /// Where it sleeps, if it wants to be woken for an urgent job. The borrow is only as long as
    /// the sleep: see `wakeable`.
    sleeps_on: Option<Channel<'static>>,
}

impl SectionLock {
    /// `thread` will use it from now on.
    pub fn attach(&self, thread: u32, priority: i32, gate: Option<usize>) {
        self.thread.store(thread, Relaxed);
        self.priority.store(priority, Relaxed);
        self.no_spin_after.store(u64::MAX, Relaxed);
        self.gate
            .store(gate.map_or(0, |cpu| cpu as u32 + 1), Relaxed);
    }

    pub fn thread(&self) -> u32 {
        self.thread.load(Relaxed)
    }

    pub fn priority(&self) -> i32 {
        self.priority.load(Relaxed)
    }

    /// The CPU whose gate the task uses.
    pub fn gate(&self) -> Option<usize> {
        (self.gate.load(Relaxed) as usize).checked_sub(1)
    }

    pub fn ceiling(&self) -> i32 {
        self.ceiling.load(Relaxed)
    }

    #[inline]
    pub fn set_ceiling(&self, ceiling: i32) {
        self.ceiling.store(ceiling, Relaxed);
    }

    #[inline]
    pub fn first_word(&self) -> &PiLock {
        &self.words[0]
    }

    /// For the task itself, which is `thread`.
    #[inline]
    pub fn try_enter(&self, thread: u32) -> Option<PiGuard<'_>> {
        let [first, second] = &self.words;
        first.try_lock(thread).or_else(|| second.try_lock(thread))
    }

    /// The same, where waiters have both words.
    pub fn enter(&self, thread: u32, until: Option<u64>) -> nix::Result<PiGuard<'_>> {
        let wait = || self.words[0].lock_in_kernel(thread, until);
        self.try_enter(thread).map_or_else(wait, Ok)
    }

    fn held_word(&self) -> Option<&PiLock> {
        let thread = self.thread();
        self.words.iter().find(|word| word.holder() == thread)
    }

    /// Blocks `waiter` until the task leaves its section, or the time `until`. The task inherits
    /// the waiter's priority meanwhile.
    ///
    /// The kernel does not end the block while the task runs, so the task is asked not to spin
    /// past the time `no_spin_after`.
    pub fn wait_for_exit(
        &self,
        waiter: u32,
        until: Option<u64>,
        no_spin_after: Option<u64>,
    ) -> nix::Result<()> {
        let Some(word) = self.held_word() else {
            return Ok(());
        };
        self.blocked.fetch_add(1, Relaxed);
        self.no_spin_after
            .fetch_min(no_spin_after.unwrap_or(u64::MAX), Relaxed);
        let waited = word.lock_in_kernel(waiter, until).map(drop);
        if self.blocked.fetch_sub(1, Relaxed) == 1 {
            self.no_spin_after.store(u64::MAX, Relaxed);
        }
        waited
    }

    /// For the task: whether a waiter that is blocked on it needs it to sleep.
    pub fn must_not_spin(&self, now: u64) -> bool {
        now >= self.no_spin_after.load(Relaxed) && self.blocked.load(Relaxed) > 0
    }

    /// Raises the task to `priority`, until it leaves its section or `restore`. False if that is
    /// not permitted.
    pub fn raise(&self, waiter: u32, priority: i32) -> bool {
        let raise = |waits: &mut Waits| {
            self.raised.store(true, Relaxed);
            // SeqCst: with the fence in `was_raised`, either we see that the task has left or it
            // sees the flag, and so undoes what follows.
            fence(SeqCst);
            if self.held_word().is_none() || waits.loan.is_some_and(|(_, has)| has >= priority) {
                return Ok(());
            }
            let own = match waits.loan {
                Some((own, _)) => own,
                None => Scheduling::of(self.thread())?,
            };
            if own.priority < priority && !own.has_reservation() {
                // A thread that is raised goes behind those of its new priority, and one that is
                // lowered goes before them. One of those may be what has preempted it.
                let overshot = own.fifo(priority + 1).lend_to(self.thread()).is_ok();
                let lent = own.fifo(priority).lend_to(self.thread());
                if overshot || lent.is_ok() {
                    waits.loan = Some((own, priority));
                }
                lent?;
            }
            nix::Result::Ok(())
        };
        self.waits.with(waiter, || None, raise) == Ok(Ok(()))
    }

    /// Gives the task its own priority back. `caller` is the task or a waiter.
    #[cold]
    pub fn restore(&self, caller: u32) {
        let restore = |waits: &mut Waits| {
            if caller == self.thread() {
                self.raised.store(false, Relaxed);
            }
            if let Some((own, _)) = waits.loan.take() {
                // Lowering a priority is always allowed.
                let _ = own.lend_to(self.thread());
            }
        };
        let _ = self.waits.with(caller, || None, restore);
    }

    /// For the task, once it has unlocked its word: whether it must `restore`.
    #[inline]
    pub fn was_raised(&self) -> bool {
        // SeqCst: pairs with the fence in `raise`.
        fence_after_swap(SeqCst);
        self.raised.load(Relaxed)
    }

    /// For the task: runs `sleep`, during which `wake` reaches it on `channel`.
    pub fn wakeable(&self, channel: Channel<'_>, sleep: &dyn Fn()) {
        let note = |channel| {
            self.waits
                .with(self.thread(), || None, |waits| waits.sleeps_on = channel)
        };
        // SAFETY: others use it only under the lock, and it is taken away under the lock before
        // this call ends. `sleep` does not panic.
        let noted = note(Some(unsafe {
            std::mem::transmute::<Channel<'_>, Channel<'static>>(channel)
        }));
        if noted.is_ok() {
            sleep();
            // A waiter holds the lock only for a moment, so a refusal by the kernel passes.
            while note(None).is_err() {
                std::thread::yield_now();
            }
        }
    }

    pub fn wake(&self, caller: u32) {
        let _ = self
            .waits
            .with(caller, || None, |waits| waits.sleeps_on.map(Channel::wake));
    }
}

/// A place that names a section lock, or none.
#[derive(Debug, Default)]
pub(crate) struct LockCell(AtomicPtr<SectionLock>);

impl LockCell {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static SectionLock> {
        // SAFETY: it is null, or came from a `&'static`. Acquire: pairs with `set` and `claim`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    #[inline]
    pub fn set(&self, lock: Option<&'static SectionLock>) {
        let lock = lock.map_or(std::ptr::null(), std::ptr::from_ref);
        // Release: the lock is made, and its word taken, before a waiter looks at it.
        self.0.store(lock.cast_mut(), Release);
    }

    /// Sets it if it is empty. The tasks that share a gate share a CPU, so two can both succeed
    /// only if one is preempted between the two instructions, and the other sleeps in its section.
    /// The bound is lost by then, and an atomic swap would cost every update a tenth more.
    #[inline]
    pub fn claim(&self, lock: &'static SectionLock) -> bool {
        // Relaxed: nothing is read through it.
        let is_empty = self.0.load(Relaxed).is_null();
        if is_empty {
            self.set(Some(lock));
        }
        is_empty
    }
}

/// One task's right to a section lock. Making and dropping it is not real-time safe.
#[derive(Debug)]
pub(crate) struct OwnedSectionLock(&'static SectionLock);

static FREE: Mutex<Vec<&'static SectionLock>> = Mutex::new(Vec::new());

impl OwnedSectionLock {
    pub fn get(&self) -> &'static SectionLock {
        self.0
    }
}

impl Default for OwnedSectionLock {
    fn default() -> Self {
        // Never wait for the list: in the child of a `fork`, its holder may be gone.
        let free = FREE.try_lock().ok().and_then(|mut free| free.pop());
        Self(free.unwrap_or_else(|| Box::leak(Box::default())))
    }
}

impl Drop for OwnedSectionLock {
    fn drop(&mut self) {
        // A thread that ended inside a section holds its word for ever.
        if self.0.held_word().is_none() || self.0.thread() == 0 {
            if let Ok(mut free) = FREE.try_lock() {
                free.push(self.0);
            }
        }
    }
}
