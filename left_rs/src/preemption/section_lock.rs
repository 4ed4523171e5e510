//! What the tasks of one core know of each other: who waits for whose critical section.
//!
//! A task enters and leaves a section with plain stores. A waiter raises a flag on the task, and
//! names it in a futex word of its own. A task that finds a flag as it leaves unlocks those words.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{
    AtomicBool, AtomicI32, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
};

use super::lender::Lender;
use crate::hint::unlikely;
use crate::os::futex::{LoanWord, PiMutex};
use crate::os::thread;
use crate::protocol::Channel;

/// Every lock is in one list, and a waiter's flag is the number of its list.
const FLAGS: usize = 64;
/// The last list is for the locks that never wait, so that they lengthen no search.
static LISTS: [LockCell; FLAGS + 1] = [const { LockCell::new() }; FLAGS + 1];

fn list(number: usize) -> impl Iterator<Item = &'static SectionLock> {
    std::iter::successors(LISTS[number].get(), |lock| lock.next.get())
}

/// It is never freed, so a waiter may still use it when its task has gone. Where no ordering is
/// named, an old value only makes somebody wait for one section more or less.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct SectionLock {
    /// Those who may be waiting for it.
    flags: AtomicU64,
    /// Stands in for the gate of a task that has none, which saves a branch.
    pub(super) private_gate: LockCell,
    thread: AtomicU32,
    priority: AtomicI32,
    /// The ceiling of the last local resource that it entered.
    ceiling: AtomicI32,
    /// While it waits: for whom, with which priority on loan, and until when.
    holder: LockCell,
    lends: AtomicI32,
    until: AtomicU64,
    pub(super) loan: LoanWord,
    /// What it sleeps on at the gate.
    event_count: AtomicU32,
    waits: PiMutex<Waits>,
    is_owned: AtomicBool,
    list: usize,
    next: LockCell,
}

// No user code runs while its contents change. Tasks refer to it, and they are unwind-safe.
impl std::panic::RefUnwindSafe for SectionLock {}

/// What a job at the gate must reach of a holder that waits in a queue.
#[derive(Default)]
struct Waits {
    lender: Option<Lender>,
    /// Where it sleeps. The borrow is only as long as the sleep: see `wakeable`.
    sleeps_on: Option<Channel<'static>>,
}

impl Waits {
    fn wake(&self) {
        if let Some(channel) = self.sleeps_on {
            channel.wake();
        }
    }
}

impl SectionLock {
    /// `thread` will use it from now on.
    pub(super) fn attach(&self, thread: u32, priority: i32) {
        self.thread.store(thread, Relaxed);
        self.priority.store(priority, Relaxed);
    }

    pub(super) fn thread(&self) -> u32 {
        self.thread.load(Relaxed)
    }

    pub(super) fn ceiling(&self) -> i32 {
        self.ceiling.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_ceiling(&self, ceiling: i32) {
        self.ceiling.store(ceiling, Relaxed);
    }

    /// `None` only if the kernel refuses the mutex.
    fn with_waits<R>(&self, f: impl FnOnce(&mut Waits) -> R) -> Option<R> {
        self.waits.with(thread::identity().id, |_| Ok(None), f).ok()
    }

    /// `None` if the task has no lender.
    pub(super) fn with_lender<R>(&self, f: impl FnOnce(&mut Lender) -> R) -> Option<R> {
        self.with_waits(|waits| waits.lender.as_mut().filter(|it| it.exists()).map(f))?
    }

    /// For the task: runs `sleep`, during which a job that comes to the gate or gives up there
    /// wakes `channel`.
    pub(super) fn wakeable<R>(&self, channel: Channel<'_>, sleep: impl FnOnce() -> R) -> R {
        // SAFETY: others use it only under the lock, and it is taken away under the lock before
        // this call ends. `sleep` does not panic.
        let channel = unsafe { std::mem::transmute::<Channel<'_>, Channel<'static>>(channel) };
        let noted = self.with_waits(|waits| waits.sleeps_on = Some(channel));
        let result = sleep();
        // A job holds the lock only for a moment, so a refusal by the kernel passes.
        while noted.is_some() && self.with_waits(|waits| waits.sleeps_on = None).is_none() {
            std::thread::yield_now();
        }
        result
    }
}

/// The waiter's side.
impl SectionLock {
    pub(super) fn channel(&self) -> Channel<'_> {
        Channel {
            count: &self.event_count,
            mask: u32::MAX,
            between_processes: false,
        }
    }

    /// The caller must then see that `holder` is still in its section.
    pub(super) fn begin_wait(&self, holder: &'static Self, lends: i32, until: Option<u64>) {
        self.lends.store(lends, Relaxed);
        self.until.store(until.unwrap_or(u64::MAX), Relaxed);
        self.holder.set(Some(holder));
        // Release: whoever sees the flag sees whom we wait for.
        holder.flags.fetch_or(1 << self.list, Release);
        // SeqCst: either we see that the holder has left, or it sees the flag.
        fence(SeqCst);
        // It may be asleep in a queue, with a place to yield or a priority to pass on.
        holder.with_waits(|waits| waits.wake());
    }

    /// False once the holder has released us.
    pub(super) fn waits_for(&self, holder: &Self) -> bool {
        self.holder.names(holder)
    }

    /// Names `holder` in the loan's word, and tells whether that is sure to repay.
    pub(super) fn offer(&self, holder: &Self) -> bool {
        self.loan.name(holder.thread());
        // SeqCst: either we see that we are released, or `release_waiters` sees the name.
        fence(SeqCst);
        self.waits_for(holder)
    }

    pub(super) fn end_wait(&self, holder: &Self, has_left: bool) {
        self.holder.set(None);
        if !has_left {
            // It may have passed our priority on, and would now be shut out by its own borrower.
            holder.with_waits(|waits| {
                waits.lender.iter_mut().for_each(Lender::recall);
                waits.wake();
            });
        }
    }

    pub(super) fn lends(&self) -> i32 {
        self.lends.load(Relaxed)
    }
}

/// The holder's side.
impl SectionLock {
    #[inline(always)]
    pub(super) fn has_waiters(&self) -> bool {
        self.flags.load(Relaxed) != 0
    }

    fn flagged(&self, mut flags: u64) -> impl Iterator<Item = &'static Self> {
        let numbers = std::iter::from_fn(move || {
            let lowest = (flags != 0).then(|| flags.trailing_zeros() as usize);
            flags &= flags.wrapping_sub(1);
            lowest
        });
        numbers.flat_map(list).filter(|lock| lock.waits_for(self))
    }

    pub(super) fn waiters(&self) -> impl Iterator<Item = &'static Self> {
        // Acquire: pairs with `begin_wait`.
        self.flagged(self.flags.load(Acquire))
    }

    pub(super) fn urgent_job_waits(&self) -> bool {
        let own = self.priority.load(Relaxed);
        self.waiters().any(|job| job.priority.load(Relaxed) > own)
    }

    /// Whether a waiter's time is up. One that has no lender cannot go on until the task sleeps.
    pub(super) fn is_overdue(&self, now: u64) -> bool {
        self.waiters().any(|job| now >= job.until.load(Relaxed))
    }

    /// For the task, once it has left its section.
    #[cold]
    pub(super) fn release_waiters(&self) {
        // Acquire: pairs with `begin_wait`.
        for waiter in self.flagged(self.flags.swap(0, Acquire)) {
            // It may have given up by now, and be waiting for another.
            if waiter.holder.replace(Some(self), None) {
                // SeqCst: pairs with `offer`.
                fence(SeqCst);
                // Its lender would tell it too, but behind other jobs, which could enter a section.
                waiter.channel().wake();
            }
            waiter.loan.repay(self.thread(), false);
        }
    }
}

/// A place that names a section lock, or none.
#[derive(Default)]
pub(crate) struct LockCell(AtomicPtr<SectionLock>);

#[inline(always)]
fn address(lock: Option<&SectionLock>) -> *mut SectionLock {
    lock.map_or(std::ptr::null(), std::ptr::from_ref).cast_mut()
}

impl LockCell {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static SectionLock> {
        // SAFETY: it is null, or names a lock, and those are never freed. Acquire: pairs with `set`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    #[inline(always)]
    pub fn names(&self, lock: &SectionLock) -> bool {
        // Relaxed: nothing is read through it.
        self.0.load(Relaxed) == address(Some(lock))
    }

    #[inline(always)]
    pub fn set(&self, lock: Option<&'static SectionLock>) {
        // Release: the lock is made before anyone finds it.
        self.0.store(address(lock), Release);
    }

    fn replace(&self, old: Option<&SectionLock>, new: Option<&'static SectionLock>) -> bool {
        // AcqRel: as in `get` and `set`.
        let swapped = (self.0).compare_exchange(address(old), address(new), AcqRel, Relaxed);
        swapped.is_ok()
    }

    /// Sets a gate if it is open.
    #[inline(always)]
    pub fn claim(&self, lock: &'static SectionLock) -> bool {
        // Relaxed: nothing is read through it.
        if unlikely(!self.0.load(Relaxed).is_null()) {
            return false;
        }
        // The tasks of a gate share a CPU, so one instruction is atomic enough. With a lock prefix
        // it would cost every update a fifth more.
        #[cfg(target_arch = "x86_64")]
        {
            let found: usize;
            // SAFETY: it is an aligned load and store of the cell, of what `set` or `get` could have.
            unsafe {
                std::arch::asm!(
                    "cmpxchg [{}], {}",
                    in(reg) self.0.as_ptr(),
                    in(reg) address(Some(lock)),
                    inout("rax") 0_usize => found,
                    options(nostack),
                );
            }
            found == 0
        }
        #[cfg(not(target_arch = "x86_64"))]
        self.replace(None, Some(lock))
    }

    /// Opens a gate, unless the task has gone on without it.
    #[inline(always)]
    pub fn give_up(&self, lock: &SectionLock) {
        if self.names(lock) {
            self.set(None);
        }
    }
}

/// One task's right to a section lock. Making and dropping it is not real-time safe.
pub(crate) struct OwnedSectionLock(&'static SectionLock);

impl OwnedSectionLock {
    pub fn for_task(has_lender: bool) -> Self {
        static TASKS: AtomicUsize = AtomicUsize::new(0);
        // Relaxed: it only spreads the tasks.
        let owned = Self::from_list(TASKS.fetch_add(1, Relaxed) % FLAGS);
        let lender = has_lender.then(Lender::start).flatten();
        owned.0.with_waits(|waits| waits.lender = lender);
        owned
    }

    /// For a thread that is waited for, and never waits.
    pub fn for_inspector() -> Self {
        Self::from_list(FLAGS)
    }

    /// It takes no mutex: in the child of a `fork`, the holder of one may be gone.
    fn from_list(number: usize) -> Self {
        // Acquire: its last owner has finished with it.
        let is_free = |lock: &&SectionLock| !lock.is_owned.swap(true, Acquire);
        Self(list(number).find(is_free).unwrap_or_else(|| {
            let lock: &'static _ = Box::leak(Box::new(SectionLock {
                is_owned: true.into(),
                list: number,
                ..SectionLock::default()
            }));
            loop {
                lock.next.set(LISTS[number].get());
                if LISTS[number].replace(lock.next.get(), Some(lock)) {
                    return lock;
                }
            }
        }))
    }

    pub fn get(&self) -> &'static SectionLock {
        self.0
    }
}

impl Drop for OwnedSectionLock {
    fn drop(&mut self) {
        // Outside the mutex, since this waits for the thread.
        drop(self.0.with_waits(|waits| waits.lender.take()));
        // Release: pairs with `from_list`.
        self.0.is_owned.store(false, Release);
    }
}
