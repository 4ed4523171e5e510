//! Checkpointing: a FIFO spin lock whose holder runs again until it passes.

use std::cell::{Cell, UnsafeCell};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use left_rs::{AccessError, Job, SetupError, internals};

use super::ticket::TicketLock;
use super::{Access, State};

struct Shared<T> {
    /// The index of the committed buffer travels with the lock, on its cache line.
    lock: CachePadded<(TicketLock, Cell<usize>)>,
    buffers: [CachePadded<UnsafeCell<T>>; 2],
}

// SAFETY: the cells are reached only under the lock, by one thread at a time.
unsafe impl<T: Send> Sync for Shared<T> {}

/// A handle under Checkpointing.
pub struct Checkpointing<T>(Arc<Shared<T>>);

impl<T: State> Access<T> for Checkpointing<T> {
    fn share(initial: T, handles: usize, _: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let shared = Arc::new(Shared {
            lock: CachePadded::new((TicketLock::new(), Cell::new(0))),
            buffers: [initial.clone(), initial].map(|state| CachePadded::new(state.into())),
        });
        Ok((0..handles).map(|_| Self(Arc::clone(&shared))).collect())
    }

    #[inline]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        let ((lock, committed), buffers) = (&*self.0.lock, &self.0.buffers);
        internals::protected(job, || {
            let _ticket = lock.lock(internals::spin_limit(job), || ());
            let source = committed.get() % 2;
            // SAFETY: we hold the lock, and these are two different buffers.
            let (before, after) =
                unsafe { (&*buffers[source].get(), &mut *buffers[1 - source].get()) };
            loop {
                after.clone_from(before);
                body(after);
                if test(before, after) {
                    committed.set(1 - source);
                    return Ok(());
                }
                internals::charge_fault(job)?;
            }
        })?
    }
}
