//! Files in shared memory: making one whole before it has a name, mapping it, and locks on its
//! bytes that the kernel frees when their owner dies.

use std::ffi::CString;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;

use nix::errno::Errno;

pub(crate) const DIRECTORY: &str = "/dev/shm";

/// Opens whatever is at `path` itself: it follows no link, and does not wait for a pipe.
pub(crate) fn open(path: &Path, write: bool) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    OpenOptions::new()
        .read(true)
        .write(write)
        .custom_flags(flags)
        .open(path)
}

/// The name that this process has for an open file, whether or not anyone else has one.
fn own_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// A file with no name, which vanishes if this process dies before [`link`].
pub(crate) fn create_unnamed(mode: u32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .mode(0o600)
        .custom_flags(libc::O_TMPFILE);
    let file = options.open(DIRECTORY)?;
    // The umask does not apply: the mode is the caller's word.
    file.set_permissions(Permissions::from_mode(mode))?;
    Ok(file)
}

/// Gives the file all its pages now, so that a full file system is an error and not a SIGBUS.
pub(crate) fn reserve(file: &File, len: usize) -> io::Result<()> {
    loop {
        // SAFETY: it takes no pointer.
        match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, len as libc::off_t) } {
            0 => return Ok(()),
            libc::EINTR => {}
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

/// Names the file, in one step. Fails with `AlreadyExists` if the name is taken.
pub(crate) fn link(file: &File, path: &Path) -> io::Result<()> {
    let text = |path: &Path| CString::new(path.as_os_str().as_bytes());
    let (from, to, here) = (text(&own_path(file))?, text(path)?, libc::AT_FDCWD);
    // SAFETY: both strings outlive the call.
    let linked = unsafe {
        libc::linkat(
            here,
            from.as_ptr(),
            here,
            to.as_ptr(),
            libc::AT_SYMLINK_FOLLOW,
        )
    };
    Ok(Errno::result(linked).map(drop)?)
}

pub(crate) fn user_id() -> u32 {
    // SAFETY: it takes nothing, and cannot fail.
    unsafe { libc::geteuid() }
}

/// A whole file in memory.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it only keeps the memory mapped. Those who use the address order their own accesses.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Every page is mapped at once, so that no access faults later.
    pub fn shared(file: &File, len: usize) -> io::Result<Self> {
        Self::new(file, len, libc::MAP_SHARED | libc::MAP_POPULATE)
    }

    /// It cannot change the file. Pages that are not written go on showing what others write.
    pub fn private(file: &File, len: usize) -> io::Result<Self> {
        Self::new(file, len, libc::MAP_PRIVATE | libc::MAP_NORESERVE)
    }

    fn new(file: &File, len: usize, flags: i32) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses an address that nothing else has.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                len,
                access,
                flags,
                file.as_raw_fd(),
                0,
            )
        };
        match NonNull::new(start.cast()) {
            Some(mapped) if start != libc::MAP_FAILED => Ok(Self { start: mapped, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The address of `len` bytes at `offset`.
    pub fn at(&self, offset: usize, len: usize) -> NonNull<u8> {
        assert!(offset.checked_add(len).is_some_and(|end| end <= self.len));
        // SAFETY: just checked to be inside the mapping.
        unsafe { self.start.add(offset) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is what `new` mapped, and its users go no later than it does.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

/// Applies `command` to a lock of this `kind` on one byte, and returns the kind that comes back.
fn byte_lock(file: &File, command: i32, kind: i32, byte: usize) -> nix::Result<i32> {
    // SAFETY: it holds only integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind as _, libc::SEEK_SET as _);
    (lock.l_start, lock.l_len) = (byte as _, 1);
    // SAFETY: `lock` outlives the call.
    Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) })?;
    Ok(lock.l_type.into())
}

/// Whether a living process has a [`ByteLock`] on `byte`.
pub(crate) fn is_locked(file: &File, byte: usize) -> io::Result<bool> {
    Ok(byte_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, byte)? != libc::F_UNLCK)
}

/// A lock on one byte of a file. It has an open file description to itself, so it excludes other
/// locks of this process too, and a mapping does not keep it.
pub(crate) struct ByteLock {
    file: File,
    pub byte: usize,
    process: u32,
}

impl ByteLock {
    /// Locks the first of `bytes` that is free. `path` is where `file` was found.
    pub fn first_free(
        file: &File,
        path: &Path,
        bytes: impl Iterator<Item = usize>,
    ) -> io::Result<Option<Self>> {
        let file = reopen(file, path)?;
        for byte in bytes {
            match byte_lock(&file, libc::F_OFD_SETLK, libc::F_WRLCK, byte) {
                Ok(_) => {
                    let process = std::process::id();
                    return Ok(Some(Self {
                        file,
                        byte,
                        process,
                    }));
                }
                Err(Errno::EAGAIN | Errno::EACCES) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(None)
    }

    /// Whether a `fork` has copied it from the process that took it.
    pub fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }
}

impl Drop for ByteLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that is about to start a program has the file too.
        if !self.is_inherited() {
            let _ = byte_lock(&self.file, libc::F_OFD_SETLK, libc::F_UNLCK, self.byte);
        }
    }
}

/// A new open file description of `file`, whose name may since have been removed or reused.
fn reopen(file: &File, path: &Path) -> io::Result<File> {
    let identity = |file: &File| file.metadata().map(|is| (is.dev(), is.ino()));
    match open(path, true) {
        Ok(named) if identity(&named)? == identity(file)? => Ok(named),
        _ => fs::OpenOptions::new()
            .read(true)
            .write(true)
            .open(own_path(file)),
    }
}
