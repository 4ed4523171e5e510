//! What this process's handles of one resource are doing, for those who wait for them and for
//! those who ask who is stalled.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crate::MAX_HANDLES;
use crate::protocol::queue::Id;
use crate::task::section_lock::{LockCell, SectionLock};

const ACTIVE: u64 = 1;
const WAITING: u64 = 2;
const ONE_CHANGE: u64 = 4;

/// One handle's current access.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Access {
    /// Two flags, and a count of their changes. Only its handle writes it. Relaxed throughout:
    /// nothing is read through it.
    progress: AtomicU64,
    task: LockCell,
}

/// Marks an access as under way.
pub(super) struct Active<'a>(&'a Access);

impl Drop for Active<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.change(0);
    }
}

/// Where an access stood at one moment. Two are equal only if nothing happened in between.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Progress(u64);

impl Progress {
    pub fn is_waiting(self) -> bool {
        self.0 & WAITING != 0
    }
}

impl Access {
    #[inline]
    fn change(&self, flags: u64) {
        let next = (self.progress.load(Relaxed) | (ONE_CHANGE - 1)).wrapping_add(1);
        self.progress.store(next + flags, Relaxed);
    }

    #[inline]
    pub fn begin(&self, task: &'static SectionLock) -> Active<'_> {
        self.task.set(Some(task));
        self.change(ACTIVE);
        Active(self)
    }

    pub fn set_waiting(&self, waiting: bool) {
        self.change(if waiting { ACTIVE + WAITING } else { ACTIVE });
    }
}

/// The accesses, by writer.
pub(super) struct Accesses([OnceLock<Arc<Access>>; MAX_HANDLES]);

impl Default for Accesses {
    fn default() -> Self {
        Self([const { OnceLock::new() }; MAX_HANDLES])
    }
}

impl Accesses {
    /// It may allocate.
    pub fn add(&self, id: Id) -> Arc<Access> {
        Arc::clone(self.0[usize::from(id)].get_or_init(Arc::default))
    }

    /// The task that is in an access as writer `id`, if one of this process is.
    pub fn active(&self, id: Id) -> Option<(&'static SectionLock, Progress)> {
        let access = self.0[usize::from(id)].get()?;
        let progress = access.progress.load(Relaxed);
        let task = access.task.get().filter(|_| progress & ACTIVE != 0)?;
        Some((task, Progress(progress)))
    }
}
