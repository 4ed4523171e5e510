//! A resource within one process. It lives on the heap, and grows slot by slot.

use std::sync::{Arc, PoisonError};

use super::buffers::storage::Allocation;
use super::lease::{Lease, Reservation};
use super::queue::control::{Control, Memory};
use super::queue::{BufferIndex, Id};
use super::region::{Region, Role};
use super::resource::{Resource, Settings};
use crate::sync::Ordering::Relaxed;
use crate::sync::{self, MAX_HANDLES, MAX_READERS, Mutex, MutexGuard};

/// Makes a buffer. Its contents do not matter.
pub(crate) type Factory<T> = Box<dyn Fn() -> Box<T> + Send + Sync>;

/// For each slot that has been made, whether it is free: the writers', then the readers'.
#[derive(Default)]
struct FreeLists(Mutex<[Vec<bool>; 2]>);

impl FreeLists {
    fn lock(&self) -> MutexGuard<'_, [Vec<bool>; 2]> {
        // A panic in the user's factory leaves the lists whole.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct HeapReservation(Arc<FreeLists>, Role, usize);

impl Reservation for HeapReservation {}

impl Drop for HeapReservation {
    fn drop(&mut self) {
        self.0.lock()[self.1 as usize][self.2] = true;
    }
}

impl Memory for Allocation<Region> {}

pub(crate) struct Heap<T> {
    pub resource: Arc<Resource<T>>,
    free: Arc<FreeLists>,
    factory: Option<Factory<T>>,
}

/// Ends a read made while a slot is added, even if the user's factory or `Clone` panics.
struct Reading<'a>(&'a Region, usize);

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.0.unwatch(self.1);
    }
}

impl<T: Clone> Heap<T> {
    pub fn new(
        initial: Box<T>,
        factory: Option<Factory<T>>,
        copy: Option<fn(&mut T, &T)>,
        settings: Settings,
    ) -> Self {
        // SAFETY: a region's default is all zeroes.
        let region = Allocation::new(unsafe { sync::zeroed::<Region>() });
        // SAFETY: the allocation keeps the region valid.
        let control = unsafe {
            Control::new(
                region.address(),
                Arc::new(region),
                settings.between_processes,
            )
        };
        let resource = Arc::new(Resource::new(control, settings, copy));
        resource.buffers.allocate(0, initial, settings.origin);
        resource.region().start_at_round(settings.origin as u32);
        Self {
            resource,
            free: Arc::default(),
            factory,
        }
    }

    /// The lowest free slot, unless all are taken.
    pub fn lease(&self, role: Role) -> Option<Lease<T>> {
        let mut free = self.free.lock();
        let [writers, readers] = free.each_ref().map(Vec::len);
        let list = &mut free[role as usize];
        let nth = list.iter().position(|&free| free).unwrap_or(list.len());
        if nth == list.len() {
            let next = Region::buffers_for(writers, readers);
            match role {
                Role::Writer if nth < MAX_HANDLES => self.add_writer(nth as Id, next),
                Role::Reader if nth < MAX_READERS => self.add_buffers::<1>(role.slot(nth), next),
                _ => return None,
            }
            list.push(true);
        }
        list[nth] = false;
        drop(free);
        let reservation = Box::new(HeapReservation(Arc::clone(&self.free), role, nth));
        // SAFETY: the free list gives the slot to nobody else, and its buffers have been added.
        Some(unsafe { Lease::new(Arc::clone(&self.resource), role.slot(nth), reservation) })
    }

    fn add_writer(&self, id: Id, first_buffer: BufferIndex) {
        let (resource, region) = (&*self.resource, self.resource.region());
        self.add_buffers::<2>(id.into(), first_buffer);
        region.claim_spare(id, first_buffer + 1);
        // Relaxed: nobody has the slot yet.
        let stamp = &region.writer(id).stamp;
        stamp.store(resource.settings.origin, Relaxed);
        resource.control.allocate_records(id);
    }

    /// Adds the `N` buffers that go with a new slot, the first of them to the pool. They are filled
    /// with the current state, so that their pages are touched before the first access.
    fn add_buffers<const N: usize>(&self, slot: usize, first: BufferIndex) {
        let (resource, region) = (&*self.resource, self.resource.region());
        let make = |current: &T| match &self.factory {
            Some(factory) => {
                let mut value = factory();
                resource.copier.copy(&mut value, current);
                value
            }
            None => boxed_clone(current),
        };
        // A writer that trades puts its spare in first, so the pool covers this hazard too.
        region.watch(slot);
        let reading = Reading(region, slot);
        let latest = region.slots[slot].protect_latest(region);
        let fill = |now: &T, _| [(); N].map(|()| make(now));
        // SAFETY: `latest` was committed under the slot's hazard, and writers watch the slot.
        let values = unsafe { resource.buffers.read(latest, fill) };
        drop(reading);
        for (value, index) in values.into_iter().zip(first..) {
            resource.buffers.allocate(index, value, 0);
        }
        region.give(first);
    }
}

/// A function of its own, so that the clone's room on the stack is reserved only when it is called.
/// A state that has a factory may be larger than the stack.
#[inline(never)]
fn boxed_clone<T: Clone>(value: &T) -> Box<T> {
    Box::new(value.clone())
}
