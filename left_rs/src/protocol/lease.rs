//! Having a slot, and giving it up.

use std::sync::Arc;

use super::region::Slot;
use super::resource::Resource;
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::probe;

/// Keeps a slot from everyone else until it is dropped.
pub(crate) trait Reservation: Send + Sync {
    /// False in the child of a `fork`, where the slot is still the parent's.
    fn is_ours(&self) -> bool {
        true
    }
}

/// The sole right to one slot.
pub(crate) struct Lease<T> {
    pub(super) resource: Arc<Resource<T>>,
    pub(super) index: usize,
    reservation: Box<dyn Reservation>,
}

impl<T> Lease<T> {
    /// # Safety
    /// Nobody else may have slot `index` while `reservation` lives, and the resource must have the
    /// buffers that the slot brings.
    pub unsafe fn new(
        resource: Arc<Resource<T>>,
        index: usize,
        reservation: Box<dyn Reservation>,
    ) -> Self {
        let lease = Self {
            resource,
            index,
            reservation,
        };
        let (slot, namespace) = (lease.slot(), lease.resource.control.memory.namespace());
        // Relaxed: only ever shown to people.
        slot.process.store(std::process::id(), Relaxed);
        // Relaxed: a writer's first step publishes it.
        slot.namespace.store(namespace, Relaxed);
        lease.resource.region().unwatch(index);
        lease
    }

    #[inline]
    pub(super) fn slot(&self) -> &Slot {
        &self.resource.region().slots[self.index]
    }

    /// Makes writers look at this slot's hazard, for as long as the lease lasts.
    pub(super) fn watch(&self) {
        probe(Step::Reclaiming);
        self.resource.region().watch(self.index);
    }

    pub(super) fn is_ours(&self) -> bool {
        self.reservation.is_ours()
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        if self.is_ours() {
            self.resource.region().unwatch(self.index);
            // Relaxed: as in `new`.
            self.slot().process.store(0, Relaxed);
        }
    }
}
