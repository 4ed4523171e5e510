//! Keeping page faults off the real-time path.

use std::num::NonZeroUsize;

use nix::errno::Errno;
use nix::sys::mman::{self, MapFlags, MlockAllFlags, ProtFlags};
use nix::sys::resource::Resource;

use super::sched::soft_limit;
use super::system::System;
use crate::SetupError;

/// What must remain lockable after `lock_memory`: several tasks' stacks, and some heap.
const HEADROOM: usize = 16 << 20;
/// What a new thread maps beside its stack, with a wide margin.
const THREAD_EXTRAS: usize = 1 << 20;

/// Locks all of the process's memory into RAM, now and from now on, so that none is paged out.
///
/// This affects the whole process, so the library never does it for you. Call it once, before
/// starting tasks or any other thread. It is not real-time safe.
///
/// glibc gives each new thread a heap of its own, whose 64 MiB would all count as locked. So from
/// here on new threads share the heaps that exist, unless `MALLOC_ARENA_MAX` is set.
///
/// A `fork` brings page faults back, in the parent too, and the child's memory is not locked.
///
/// # Errors
///
/// [`SetupError::MemoryLockLimit`] if `RLIMIT_MEMLOCK` does not cover the process and 16 MiB more.
/// Nothing stays locked then. Starting a task whose stack no longer fits gives the same error.
pub fn lock_memory() -> Result<(), SetupError> {
    match mman::mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE) {
        Ok(()) if can_map(HEADROOM) => {
            share_heaps();
            Ok(())
        }
        Ok(()) => {
            let _ = mman::munlockall();
            Err(limit_reached())
        }
        Err(Errno::ENOMEM | Errno::EPERM) if is_limited(&System::real()) => Err(limit_reached()),
        Err(errno) => Err(SetupError::os("lock memory", errno)),
    }
}

fn share_heaps() {
    #[cfg(target_env = "gnu")]
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        // SAFETY: it takes no pointer.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Whether `RLIMIT_MEMLOCK` applies to this process.
pub(crate) fn is_limited(system: &System) -> bool {
    soft_limit(Resource::RLIMIT_MEMLOCK) != libc::RLIM_INFINITY && !system.may_lock_any_amount()
}

fn limit_reached() -> SetupError {
    let limit = soft_limit(Resource::RLIMIT_MEMLOCK);
    SetupError::MemoryLockLimit { limit }
}

/// False if the lock limit stands in the way of mapping `bytes`. Trying is the only sure way to
/// know, since capabilities depend on the user namespace.
fn can_map(bytes: usize) -> bool {
    let length = NonZeroUsize::MIN.saturating_add(bytes);
    // SAFETY: the kernel chooses the address, and the mapping is removed without being used.
    unsafe {
        mman::mmap_anonymous(None, length, ProtFlags::PROT_NONE, MapFlags::MAP_PRIVATE)
            .and_then(|mapping| mman::munmap(mapping, length.get()))
            != Err(Errno::EAGAIN)
    }
}

/// Refuses a stack that the lock limit has no room for. Spawning would fail without naming the
/// cause, or abort while the thread sets itself up.
pub(crate) fn check_room_for_stack(bytes: usize) -> Result<(), SetupError> {
    can_map(bytes + THREAD_EXTRAS)
        .then_some(())
        .ok_or_else(limit_reached)
}
