//! One process's whole view of a resource: the region, the buffers and the settings.

use super::buffers::storage::{Buffers, Pair};
use super::queue::Id;
use super::queue::control::Control;
use super::region::Region;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// In nanoseconds.
    pub overrun_limit: Option<u64>,
    /// How often an evicted access joins again.
    pub rejoins: u32,
    /// How often a joiner races for the word before it asks for help.
    pub join_attempts: u32,
    /// How long a best-effort task waits outside the queue, for each writer that there is, before
    /// it accepts a longer one. With zero it joins at once.
    pub postponement: u64,
    /// Whether some users may know only the first format's rules. They repay no loan, and count
    /// no change when they announce or evict.
    pub is_format_1: bool,
    /// Whether its users are processes, which may die one by one.
    pub between_processes: bool,
    /// Where round numbers, stamps and commit numbers start. Tests start them near their end.
    pub origin: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            overrun_limit: None,
            rejoins: 3,
            join_attempts: 3,
            postponement: 0,
            is_format_1: false,
            between_processes: false,
            origin: 0,
        }
    }
}

/// How a state is copied: by the user's function, or else by `clone_from`.
pub(crate) struct Copier<T>(Option<fn(&mut T, &T)>);

impl<T> Clone for Copier<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Copier<T> {}

impl<T: Clone> Copier<T> {
    pub const CLONE_FROM: Self = Self(None);

    #[inline(always)]
    pub fn is_custom(self) -> bool {
        self.0.is_some()
    }

    #[inline(always)]
    pub fn copy(self, to: &mut T, from: &T) {
        match self.0 {
            Some(copy) => copy(to, from),
            None => to.clone_from(from),
        }
    }
}

pub(crate) struct Resource<T> {
    pub settings: Settings,
    pub copier: Copier<T>,
    pub control: Control,
    pub buffers: Buffers<T>,
}

impl<T> Resource<T> {
    /// It has no buffers yet.
    pub fn new(control: Control, settings: Settings, copy: Option<fn(&mut T, &T)>) -> Self {
        Self {
            settings,
            copier: Copier(copy),
            control,
            buffers: Buffers::new(),
        }
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region {
        self.control.region()
    }

    /// The ids in the queue, and the one that the round is waiting for.
    #[cfg(test)]
    pub fn queued(&self) -> (Vec<Id>, Option<Id>) {
        let queue = self.control.snapshot();
        let ids = queue.entries().iter().map(|entry| entry.id());
        (ids.collect(), queue.holder())
    }

    /// Changes with every step.
    #[cfg(test)]
    pub fn fingerprint(&self) -> u64 {
        self.region().peek().0
    }

    /// Every buffer that is committed, pooled or one of `spares`, in order.
    #[cfg(test)]
    pub fn account_for(&self, spares: impl Iterator<Item = u16>) -> Vec<u16> {
        let others = self.region().pooled().chain([self.region().committed()]);
        let mut buffers: Vec<_> = spares.chain(others).collect();
        buffers.sort_unstable();
        buffers
    }

    /// Sets the round of an empty queue back to zero.
    #[cfg(test)]
    pub fn rewind_rounds(&self) {
        let word = self.region().peek();
        let rewound = super::queue::word::Word::idle(0, word.committed());
        assert!(word.is_idle() && self.region().swap(word, rewound).is_ok());
    }

    #[cfg(test)]
    pub fn watched(&self) -> u32 {
        self.region().watched.len()
    }
}

impl<T> Resource<T> {
    /// Runs `f`, as writer `id`, on the source and the spare (rule 1).
    ///
    /// # Safety
    /// As for `Pair::open`.
    #[inline(always)]
    pub(crate) unsafe fn open<R>(
        &self,
        id: Id,
        pair: &Pair<'_, T>,
        f: impl FnOnce(&T, &mut T) -> R,
    ) -> R {
        if self.settings.between_processes {
            self.region().claim_commit(id, pair.spare, pair.source);
        }
        // SAFETY: the caller's contract.
        unsafe { pair.open(f) }
    }
}
