//! What each peer has done, kept in shared memory that the library knows nothing of.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::state::PEERS;

/// How long anyone may make no progress. Only a hang takes this long, even under emulation.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// One peer's notes. They outlive it.
#[repr(C)]
pub struct Progress {
    /// How many of its updates have reported success.
    pub updates: AtomicU64,
    /// The [`Activity`] that it is in.
    pub activity: AtomicU64,
}

/// What a kill can interrupt.
#[derive(Clone, Copy)]
pub enum Activity {
    Other,
    Opening,
    TakingSlots,
    Updating,
    Reading,
    Closing,
}

impl Activity {
    pub const NAMES: [&str; 6] = [
        "starting or idle",
        "opening",
        "taking slots",
        "updating",
        "reading",
        "closing",
    ];
}

pub type AllProgress = [CachePadded<Progress>; PEERS];

/// A file for [`map`]. It has no name, so nothing is left to remove.
pub fn create() -> io::Result<File> {
    // SAFETY: the name is a C string.
    let descriptor = unsafe { libc::memfd_create(c"progress".as_ptr(), libc::MFD_CLOEXEC) };
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    let file = unsafe { File::from_raw_fd(descriptor) };
    file.set_len(size_of::<AllProgress>() as u64)?;
    Ok(file)
}

/// Maps a file from [`create`] for the rest of the process's life.
pub fn map(file: BorrowedFd<'_>) -> io::Result<&'static AllProgress> {
    let (length, access) = (size_of::<AllProgress>(), libc::PROT_READ | libc::PROT_WRITE);
    let (anywhere, descriptor) = (std::ptr::null_mut(), file.as_raw_fd());
    // SAFETY: a new mapping replaces nothing.
    let address = unsafe { libc::mmap(anywhere, length, access, libc::MAP_SHARED, descriptor, 0) };
    if address == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is aligned to a page and never unmapped, and atomics are valid with any contents.
    Ok(unsafe { &*address.cast() })
}
