//! State behind a lock whose holder runs again until it passes.

use std::cell::UnsafeCell;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use left_rs::{AccessError, Job, SetupError, internals};

use super::{Access, State};

/// Mutual exclusion.
///
/// # Safety
///
/// At most one thread at a time runs a section of [`hold`](Self::hold), and each sees what the one
/// before it wrote.
pub unsafe trait Lock: Send + Sync + 'static {
    /// A lock that nobody holds.
    fn new() -> Self;

    /// Finishes making a lock that must not move afterwards.
    ///
    /// # Safety
    ///
    /// The lock lies where it will stay, and nobody has used it.
    unsafe fn initialise(&self) {}

    /// Runs `section` under the lock, which a panic releases too.
    ///
    /// # Errors
    ///
    /// [`AccessError::Nested`], from a lock that uses the gate.
    fn hold<R>(&self, job: &Job<'_>, section: impl FnOnce() -> R) -> Result<R, AccessError>;
}

struct Shared<L, T> {
    /// The index of the committed buffer travels with the lock, on its cache line.
    lock: CachePadded<(L, UnsafeCell<usize>)>,
    buffers: [CachePadded<UnsafeCell<T>>; 2],
}

// SAFETY: the cells are reached only under the lock, by one thread at a time.
unsafe impl<L: Lock, T: Send> Sync for Shared<L, T> {}

/// A handle to state behind the lock `L`.
pub struct Locked<L, T>(Arc<Shared<L, T>>);

impl<L: Lock, T> Locked<L, T> {
    /// Runs `section` on the index of the committed buffer, that buffer, and the spare.
    #[inline]
    fn hold<R>(
        &self,
        job: &Job<'_>,
        section: impl FnOnce(&mut usize, &mut T, &mut T) -> R,
    ) -> Result<R, AccessError> {
        let ((lock, committed), buffers) = (&*self.0.lock, &self.0.buffers);
        // SAFETY: we hold the lock, and these are two different buffers.
        lock.hold(job, || unsafe {
            let source = *committed.get() % 2;
            section(
                &mut *committed.get(),
                &mut *buffers[source].get(),
                &mut *buffers[1 - source].get(),
            )
        })
    }

    /// Runs `section` on the committed state itself, with no copy and no way back.
    ///
    /// # Errors
    ///
    /// Those of [`Lock::hold`].
    #[inline]
    pub fn in_place<R>(
        &self,
        job: &Job<'_>,
        section: impl FnOnce(&mut T) -> R,
    ) -> Result<R, AccessError> {
        self.hold(job, |_, state, _| section(state))
    }
}

impl<L: Lock, T: State> Access<T> for Locked<L, T> {
    fn share(initial: T, handles: usize, _: Option<Duration>) -> Result<Vec<Self>, SetupError> {
        let shared = Arc::new(Shared {
            lock: CachePadded::new((L::new(), UnsafeCell::new(0))),
            buffers: [initial.clone(), initial].map(|state| CachePadded::new(state.into())),
        });
        // SAFETY: the lock is new, and stays in this allocation.
        unsafe { shared.lock.0.initialise() };
        Ok((0..handles).map(|_| Self(Arc::clone(&shared))).collect())
    }

    #[inline(always)]
    fn update(
        &mut self,
        job: &mut Job<'_>,
        body: impl Fn(&mut T) + Sync,
        test: impl Fn(&T, &T) -> bool + Sync,
    ) -> Result<(), AccessError> {
        self.hold(job, |committed, before, after| {
            loop {
                after.clone_from(before);
                body(after);
                if test(before, after) {
                    *committed ^= 1;
                    return Ok(());
                }
                internals::charge_fault(job)?;
            }
        })?
    }
}
