//! Reads, which never stand in the queue.

use super::lease::Lease;

pub(crate) struct RawReader<T>(Lease<T>);

impl<T> RawReader<T> {
    /// `lease` is of a reader's slot.
    pub fn new(lease: Lease<T>) -> Self {
        lease.watch();
        Self(lease)
    }

    /// Runs `f` on the latest committed state and the number of its commit.
    #[inline]
    pub fn read<R>(&mut self, f: impl FnOnce(&T, u64) -> R) -> R {
        let (resource, slot) = (&*self.0.resource, self.0.slot());
        let latest = slot.protect_latest(resource.region());
        // SAFETY: `latest` was committed under our hazard, and writers watch our slot.
        let result = unsafe { resource.buffers.read(latest, f) };
        // A panic in `f` leaves the hazard set, which costs nothing: each reader brings a buffer.
        slot.clear_hazard();
        result
    }
}
