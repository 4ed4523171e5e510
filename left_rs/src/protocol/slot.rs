//! Having a slot: taking it over from its last owner, alive or dead, and giving it up.

use std::sync::Arc;

use super::buffers::hazard::{Readers, WatchList};
use super::queue::control::{Control, View};
use super::queue::{BufferIndex, Id};
use super::region::{Region, Slot};
use super::request::counters::HandleCounters;
use super::resource::{Resource, Settings};
use super::waiting::eviction::{Look, StallTimer};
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
    pub(crate) resource: Arc<Resource<T>>,
    index: usize,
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
        // Relaxed: only ever shown to people.
        lease.slot().process.store(std::process::id(), Relaxed);
        lease.resource.region().unwatch(index);
        lease
    }

    #[inline]
    pub(crate) fn slot(&self) -> &Slot {
        &self.resource.region().slots[self.index]
    }

    /// Makes writers look at this slot's hazard, for as long as the lease lasts.
    pub(crate) fn watch(&self) {
        probe(Step::Reclaiming);
        self.resource.region().watch(self.index);
    }

    pub(crate) fn is_ours(&self) -> bool {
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

/// No count of changes is this.
pub(crate) const NEVER: u64 = 0;

/// What a writer keeps to itself.
#[repr(C, align(128))]
pub(crate) struct WriterState {
    pub id: Id,
    pub spare: BufferIndex,
    pub spare_readers: Readers,
    /// The short way is open while the region's count of changes is this.
    pub alone_at: u64,
    pub watched: WatchList,
    pub view: View,
    pub stall_timer: StallTimer,
}

impl WriterState {
    /// Takes a writer's slot over. Its last owner may have died at any step, this one's included.
    pub fn reclaim<T>(lease: &Lease<T>) -> Box<Self> {
        let (control, id) = (&lease.resource.control, lease.index as Id);
        let region = control.region();
        region.retract(id, region.announcement(id));
        region.announced.remove(id.into());
        probe(Step::Reclaiming);
        // Even with nothing to remove, the swap fails a helper that still has the announcement.
        let mut view = View::new(region.peek());
        control.refresh(&mut view);
        control.step(id, &mut view, |queue| {
            queue.remove(id);
            true
        });
        // Relaxed: only a hint.
        region.writer(id).sleeping.store(0, Relaxed);
        let spare = region.recover_spare(id);
        region.writers.insert(id.into());
        region.synchronise();
        Box::new(Self {
            id,
            spare,
            spare_readers: Readers::Anybody,
            alone_at: NEVER,
            view,
            watched: WatchList::new(),
            stall_timer: StallTimer::default(),
        })
    }

    /// Leaves the slot for its next owner.
    pub fn vacate(&self, region: &Region) {
        region.claim_spare(self.id, self.spare);
        region.writer(self.id).clear_hazard();
        region.writers.remove(self.id.into());
    }

    /// Makes sure that nobody reads the spare any more.
    #[inline]
    pub fn prepare_spare(&mut self, region: &Region) {
        self.watched.refresh(region, self.id);
        let is_read = match self.spare_readers {
            Readers::Nobody => false,
            Readers::Watched => self.watched.names(region, self.spare),
            Readers::Anybody => region.is_read(self.spare),
        };
        if is_read {
            self.spare = region.trade(self.id, self.spare);
        }
        self.spare_readers = Readers::Nobody;
    }

    /// After a request that left the queue empty, lets the next try the short way.
    #[inline]
    pub fn open_short_way(&mut self, settings: &Settings) {
        if self.view.word.is_idle()
            && self.spare_readers != Readers::Anybody
            && settings.join_attempts > 0
        {
            self.alone_at = self.watched.as_of;
        }
    }

    /// Evicts the holder in the view, if there is an overrun limit and it has passed it.
    pub fn look_at_holder(&mut self, control: &Control, settings: &Settings, now: u64) -> Look {
        match settings.overrun_limit {
            Some(limit) => self
                .stall_timer
                .look(control, &mut self.view, self.id, now, limit),
            None => Look::Again(None),
        }
    }

    /// The bookkeeping of a commit: the displaced buffer, which `readers` may be reading, is the
    /// new spare.
    #[inline]
    pub fn committed(
        &mut self,
        counters: &HandleCounters,
        displaced: BufferIndex,
        readers: Readers,
    ) {
        probe(Step::Swapped);
        (self.spare, self.spare_readers) = (displaced, readers);
        counters.commits.add(1);
        probe(Step::Committed);
    }
}
