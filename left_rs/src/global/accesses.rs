//! What this process's handles of one resource are doing, for those who wait for them and for
//! those who ask who is stalled.

use std::sync::{Arc, OnceLock};

use crate::MAX_HANDLES;
use crate::preemption::section_lock::{LockCell, SectionLock};
use crate::protocol::queue::Id;
use crate::section::Count;

/// One handle's current access.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Access {
    /// The task that is making it, if there is one.
    task: LockCell,
    /// Counts the beginnings and ends of its long waits, so it is odd during one.
    waits: Count,
}

/// Marks an access as under way.
pub(super) struct Active<'a>(&'a Access);

impl Drop for Active<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.task.set(None);
    }
}

impl Access {
    #[inline(always)]
    pub fn begin(&self, task: &'static SectionLock) -> Active<'_> {
        self.task.set(Some(task));
        Active(self)
    }

    pub fn wait_begins_or_ends(&self) {
        self.waits.add(1);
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
    pub fn task(&self, id: Id) -> Option<&'static SectionLock> {
        self.0[usize::from(id)].get()?.task.get()
    }

    /// Changes when a long wait of writer `id` begins or ends, and is odd in between.
    pub fn waits(&self, id: Id) -> u64 {
        self.0[usize::from(id)]
            .get()
            .map_or(0, |access| access.waits.get())
    }
}
