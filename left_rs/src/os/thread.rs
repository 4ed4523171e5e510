//! What the library knows about the calling thread.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::AccessError;

thread_local! {
    static IDENTITY: Cell<Option<Identity>> = const { Cell::new(None) };
    static IN_SECTION: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    /// The kernel's thread id.
    pub id: u32,
    /// Tells apart threads that had the same id at different times.
    serial: u64,
}

/// Makes a system call the first time only.
#[inline]
pub(crate) fn identity() -> Identity {
    static THREADS: AtomicU64 = AtomicU64::new(0);
    IDENTITY.get().unwrap_or_else(|| {
        let identity = Identity {
            id: nix::unistd::gettid().as_raw() as u32,
            // Relaxed: it only has to be unique.
            serial: THREADS.fetch_add(1, Relaxed),
        };
        IDENTITY.set(Some(identity));
        identity
    })
}

/// The name that the kernel has for a thread of this process.
pub(crate) fn name(id: u32) -> Option<String> {
    let name = std::fs::read(format!("/proc/self/task/{id}/comm")).ok()?;
    Some(String::from_utf8_lossy(&name).trim_end().to_owned())
}

/// Marks this thread as inside a critical section, to catch the nesting that borrowing cannot.
pub(crate) struct InSection(PhantomData<*const ()>);

impl InSection {
    #[inline]
    pub fn enter() -> Result<Self, AccessError> {
        if IN_SECTION.replace(true) {
            return Err(AccessError::Nested);
        }
        Ok(Self(PhantomData))
    }

    pub fn is_entered() -> bool {
        IN_SECTION.get()
    }
}

impl Drop for InSection {
    #[inline]
    fn drop(&mut self) {
        IN_SECTION.set(false);
    }
}
