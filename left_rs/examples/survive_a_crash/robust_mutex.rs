//! The usual way to share state between processes: in shared memory, under a robust PI mutex.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

use crate::State;

#[repr(C)]
struct Shared {
    mutex: libc::pthread_mutex_t,
    state: State,
}

/// A mapping that lasts as long as the process.
pub struct RobustMutex(*mut Shared);

// SAFETY: any thread may use a pthread mutex, and the state is reached only under it.
unsafe impl Send for RobustMutex {}

impl RobustMutex {
    /// A state of zeros, and its file. That has no name, so nothing is left to remove.
    pub fn create() -> io::Result<(Self, File)> {
        // SAFETY: the name is a C string.
        let descriptor = unsafe { libc::memfd_create(c"robust".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        let file = unsafe { File::from_raw_fd(descriptor) };
        file.set_len(size_of::<Shared>() as u64)?;
        let new = Self::map(file.as_raw_fd())?;
        let mut storage = MaybeUninit::uninit();
        let attributes = storage.as_mut_ptr();
        // SAFETY: the attributes are initialised first, and nobody uses the mutex yet.
        let failed = unsafe {
            libc::pthread_mutexattr_init(attributes)
                | libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED)
                | libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST)
                | libc::pthread_mutexattr_setprotocol(attributes, libc::PTHREAD_PRIO_INHERIT)
                | libc::pthread_mutex_init(&raw mut (*new.0).mutex, attributes)
        };
        match failed {
            0 => Ok((new, file)),
            _ => Err(io::Error::other("this system has no robust PI mutexes")),
        }
    }

    /// For a child whose standard input is the file from [`create`](Self::create).
    pub fn from_standard_input() -> io::Result<Self> {
        Self::map(io::stdin().as_raw_fd())
    }

    fn map(file: RawFd) -> io::Result<Self> {
        let (length, access) = (size_of::<Shared>(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping replaces nothing.
        match unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                length,
                access,
                libc::MAP_SHARED,
                file,
                0,
            )
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            address => Ok(Self(address.cast())),
        }
    }

    /// Runs `section` on the state, under the mutex.
    pub fn with<R>(&self, section: impl FnOnce(&mut State) -> R) -> R {
        // SAFETY: the mutex is initialised, and we hold it while the state is borrowed.
        unsafe {
            let mutex = &raw mut (*self.0).mutex;
            match libc::pthread_mutex_lock(mutex) {
                // The owner has died. The mutex can be used again, but it cannot undo any write.
                libc::EOWNERDEAD => assert_eq!(libc::pthread_mutex_consistent(mutex), 0),
                error => assert_eq!(error, 0, "cannot lock the mutex"),
            }
            let result = section(&mut (*self.0).state);
            libc::pthread_mutex_unlock(mutex);
            result
        }
    }
}
