//! Keeping page faults off the real-time path.

use std::mem::MaybeUninit;
use std::num::NonZeroUsize;

use nix::errno::Errno;
use nix::sys::mman::{self, MapFlags, MlockAllFlags, ProtFlags};
use nix::sys::resource::Resource;

use super::sched::soft_limit;
use crate::SetupError;

/// What must remain lockable after `lock_memory`: several tasks' stacks, and some heap.
const HEADROOM: usize = 16 << 20;
/// What a new thread maps beside its stack, with a wide margin.
const THREAD_EXTRAS: usize = 1 << 20;
const STRIDE: usize = 4096;

/// Locks all of the process's memory into RAM, now and from now on, so that none is paged out.
///
/// This affects the whole process, so the library never does it for you. Call it once, before
/// starting tasks. It is not real-time safe.
///
/// # Errors
///
/// [`SetupError::MemoryLockLimit`] if `RLIMIT_MEMLOCK` does not cover the process and 16 MiB more.
/// Nothing stays locked then. Starting a task whose stack no longer fits gives the same error.
pub fn lock_memory() -> Result<(), SetupError> {
    match mman::mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE) {
        Ok(()) if can_map(HEADROOM) => Ok(()),
        Ok(()) => {
            let _ = mman::munlockall();
            Err(limit_reached())
        }
        Err(Errno::ENOMEM | Errno::EPERM) => Err(limit_reached()),
        Err(errno) => Err(SetupError::os("lock memory", errno)),
    }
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

/// Touches the calling thread's stack, all but the last few pages.
pub(crate) fn touch_stack() {
    #[inline(never)]
    fn descend(floor: usize) {
        let mut page = [0_u8; STRIDE];
        if std::hint::black_box(&mut page).as_ptr().addr() > floor {
            descend(floor);
        }
        // Keeps the call above from becoming a jump.
        std::hint::black_box(&page);
    }
    if let Some(bottom) = stack_bottom() {
        descend(bottom + 8 * STRIDE);
    }
}

fn stack_bottom() -> Option<usize> {
    let mut attributes = MaybeUninit::uninit();
    let (mut bottom, mut size, mut guard) = (std::ptr::null_mut(), 0, 0);
    // SAFETY: `attributes` is read, and destroyed, only after the first call has filled it in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        let failed = libc::pthread_attr_getstack(attributes.as_ptr(), &mut bottom, &mut size)
            | libc::pthread_attr_getguardsize(attributes.as_ptr(), &mut guard);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        // Some C libraries count the guard as part of the stack.
        (failed == 0).then(|| bottom.addr() + guard)
    }
}
