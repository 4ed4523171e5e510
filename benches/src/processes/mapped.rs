//! Memory that a process shares with its children. It has no name, so nothing is left to remove.

use std::io;
use std::ops::Deref;
use std::ptr::NonNull;

/// A value that a `fork` does not copy. It must hold no pointer, and it is never dropped.
pub struct Mapped<T>(NonNull<T>);

// SAFETY: it gives out only shared references.
unsafe impl<T: Sync> Sync for Mapped<T> {}

impl<T> Mapped<T> {
    pub fn new(value: T) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= 4096 && !std::mem::needs_drop::<T>()) };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let (anywhere, flags) = (std::ptr::null_mut(), libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: a new mapping replaces nothing.
        let address = unsafe { libc::mmap(anywhere, size_of::<T>(), access, flags, -1, 0) };
        let place = NonNull::new(address).filter(|_| address != libc::MAP_FAILED);
        let place = place.ok_or_else(io::Error::last_os_error)?.cast();
        // SAFETY: the mapping is large enough, and aligned to a page.
        unsafe { place.write(value) };
        Ok(Self(place))
    }
}

impl<T> Deref for Mapped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `new` wrote it, and it stays mapped for as long as `self` lives.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it any more.
        unsafe { libc::munmap(self.0.as_ptr().cast(), size_of::<T>()) };
    }
}
