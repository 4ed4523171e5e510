//! What the library knows about the calling thread.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::AccessError;

thread_local! {
    static IDENTITY: Cell<Option<Identity>> = const { Cell::new(None) };
    static IN_SECTION: Cell<bool> = const { Cell::new(false) };
}

static FORKS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    /// The kernel's thread id.
    pub id: u32,
    /// Tells apart threads that had the same id at different times.
    serial: u64,
}

impl Identity {
    /// Whether both are one thread, or that thread and its copy in the child of a `fork`.
    pub fn continues(self, earlier: Self) -> bool {
        self.serial == earlier.serial
    }
}

/// Makes a system call the first time only.
#[inline]
pub(crate) fn identity() -> Identity {
    IDENTITY.get().unwrap_or_else(first_identity)
}

#[cold]
fn first_identity() -> Identity {
    static THREADS: AtomicU64 = AtomicU64::new(0);
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    // Relaxed: registering twice does no harm. A lock here could be held across a fork.
    if !REGISTERED.load(Relaxed) {
        on_fork(renew_identity);
        REGISTERED.store(true, Relaxed);
    }
    let identity = Identity {
        id: kernel_id(),
        // Relaxed: it only has to be unique.
        serial: THREADS.fetch_add(1, Relaxed),
    };
    IDENTITY.set(Some(identity));
    identity
}

fn kernel_id() -> u32 {
    nix::unistd::gettid().as_raw() as u32
}

/// The one thread of a forked child has a new id, but the thread-locals of its parent.
extern "C" fn renew_identity() {
    // Relaxed: there is no other thread.
    FORKS.fetch_add(1, Relaxed);
    let id = kernel_id();
    IDENTITY.set(IDENTITY.get().map(|old| Identity { id, ..old }));
}

/// Differs between a process and the child of its later `fork`, which a process id need not.
pub(crate) fn forks() -> u64 {
    identity();
    // Relaxed: it changes only while the process has one thread.
    FORKS.load(Relaxed)
}

/// Names the caller's PID namespace. Zero without `/proc`.
pub(crate) fn namespace() -> u32 {
    use std::os::unix::fs::MetadataExt;
    // The kernel numbers namespaces with 32 bits. The link under `self` goes with the main thread.
    std::fs::metadata("/proc/thread-self/ns/pid").map_or(0, |namespace| namespace.ino() as u32)
}

/// Has `handler` called in the child of every later `fork`. It must be safe in a signal handler.
pub(crate) fn on_fork(handler: extern "C" fn()) {
    // SAFETY: the C library forgets the handler if this library is unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) };
}

/// Whether this process has a thread with this id.
pub(crate) fn exists(id: u32) -> bool {
    // SAFETY: it takes no pointer, and signal 0 is never delivered.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, 0) == 0 }
}

/// The name that the kernel has for a thread of this process.
pub(crate) fn name(id: u32) -> Option<String> {
    let name = std::fs::read(format!("/proc/self/task/{id}/comm")).ok()?;
    Some(String::from_utf8_lossy(&name).trim_end().to_owned())
}

/// Marks this thread as inside a critical section, to catch the nesting that borrowing cannot.
pub(crate) struct InSection(PhantomData<*const ()>);

impl InSection {
    #[inline(always)]
    pub fn enter() -> Result<Self, AccessError> {
        // The key's own `replace` and `set` are not inlined in a crate of several codegen units.
        if IN_SECTION.with(|entered| entered.replace(true)) {
            return Err(AccessError::Nested);
        }
        Ok(Self(PhantomData))
    }

    #[inline]
    pub fn is_entered() -> bool {
        IN_SECTION.get()
    }
}

impl Drop for InSection {
    #[inline(always)]
    fn drop(&mut self) {
        IN_SECTION.with(|entered| entered.set(false));
    }
}
