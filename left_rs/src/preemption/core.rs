//! What the jobs of one CPU know of each other: who is in a critical section.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::section_lock::{LockCell, SectionLock};
use crate::os::sched::MAX_CPUS;
use crate::os::thread;
use crate::sync::fence_after_swap;

/// More than there are priorities, so jobs that preempt each other never run out.
const PLACES: usize = 128;

/// One flag for each place.
struct Flags([AtomicU64; PLACES / 64]);

impl Flags {
    const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; PLACES / 64])
    }

    #[inline]
    fn get(&self) -> u128 {
        // Relaxed: it orders jobs of one CPU, and no data.
        let [low, high] = self.0.each_ref().map(|word| word.load(Relaxed));
        (u128::from(high) << 64) | u128::from(low)
    }

    /// False if it was raised already.
    #[inline]
    fn raise(&self, flag: usize) -> bool {
        let bit = 1 << (flag % 64);
        // Acquire: the last owner of a place has emptied it before we fill it.
        self.0[flag / 64].fetch_or(bit, Acquire) & bit == 0
    }

    #[inline]
    fn lower(&self, flag: usize) {
        // Release: pairs with `raise`.
        self.0[flag / 64].fetch_and(!(1 << (flag % 64)), Release);
    }

    fn clear(&self) {
        // Relaxed: there is no other thread.
        self.0.iter().for_each(|word| word.store(0, Relaxed));
    }
}

#[repr(align(128))]
pub(crate) struct Core {
    /// The task that is in a global access.
    pub gate: LockCell,
    /// The places in `locals` that are in use, so that a job looks at held resources only.
    taken: Flags,
    /// The tasks that are in a local resource. It is made with the CPU's first one.
    locals: OnceLock<Box<[LockCell; PLACES]>>,
}

static CORES: [Core; MAX_CPUS] = [const {
    Core {
        gate: LockCell::new(),
        taken: Flags::new(),
        locals: OnceLock::new(),
    }
}; MAX_CPUS];

/// The threads that were in a section are not in the child of a `fork`.
extern "C" fn reset_after_fork() {
    let in_use = |core: &&Core| core.gate.get().is_some() || core.taken.get() != 0;
    for core in CORES.iter().filter(in_use) {
        core.gate.set(None);
        core.taken.clear();
    }
}

/// Shows that a task is in a local resource, until it is dropped.
pub(crate) struct LocalEntry(&'static Core, &'static LockCell, usize);

impl Drop for LocalEntry {
    #[inline]
    fn drop(&mut self) {
        self.1.set(None);
        self.0.taken.lower(self.2);
        // SeqCst: either a job sees that we have left, or we then see the job. We may be on any CPU.
        fence_after_swap(SeqCst);
    }
}

impl Core {
    /// `cpu` is below `MAX_CPUS`.
    pub fn of(cpu: usize) -> &'static Self {
        static REGISTERED: AtomicBool = AtomicBool::new(false);
        // Relaxed: registering twice does no harm.
        if !REGISTERED.swap(true, Relaxed) {
            thread::on_fork(reset_after_fork);
        }
        &CORES[cpu]
    }

    /// As `of`, for a CPU that is to have local resources. It may allocate.
    pub fn with_locals(cpu: usize) -> &'static Self {
        let core = Self::of(cpu);
        core.locals
            .get_or_init(|| Box::new([const { LockCell::new() }; PLACES]));
        core
    }

    /// `None` if every place is taken, by best-effort tasks that hold as many resources.
    #[inline]
    pub fn enter_local(&'static self, lock: &'static SectionLock) -> Option<LocalEntry> {
        loop {
            let place = self.taken.get().trailing_ones() as usize;
            let cell = self.locals.get()?.get(place)?;
            if self.taken.raise(place) {
                cell.set(Some(lock));
                return Some(LocalEntry(self, cell, place));
            }
        }
    }

    /// Whether no task is in a critical section of either kind.
    #[inline]
    pub fn is_clear(&self) -> bool {
        self.gate.get().is_none() && self.taken.get() == 0
    }

    /// The tasks in local resources that keep a job of this priority from starting.
    pub fn local_holders(
        &self,
        priority: i32,
    ) -> impl Iterator<Item = (&LockCell, &'static SectionLock)> {
        let taken = self.taken.get();
        let used = PLACES - taken.leading_zeros() as usize;
        let cells = self
            .locals
            .get()
            .into_iter()
            .flat_map(move |all| &all[..used]);
        cells
            .filter_map(|cell| Some((cell, cell.get()?)))
            .filter(move |(_, lock)| lock.ceiling() >= priority)
    }
}
