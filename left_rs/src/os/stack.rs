//! The stack of a spawned task: large enough, and in memory before the first job.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;

const STRIDE: usize = 4096;
/// What `touch` leaves alone, for its own last frame and for a signal.
const UNTOUCHED: usize = 8 * STRIDE;
/// The thread's descriptor, glibc's reserve for libraries loaded later, and the frames below a job.
const BOOKKEEPING: usize = 32 << 10;

/// The size to ask for so that a job has `usable` bytes. glibc takes the thread-locals of the whole
/// program out of each thread's stack.
pub(crate) fn size_for(usable: usize) -> usize {
    unsafe extern "C" fn add(module: *mut libc::dl_phdr_info, _: usize, sum: *mut c_void) -> i32 {
        // SAFETY: the loader describes one module and its headers, and `sum` is the one below.
        unsafe {
            for index in 0..(*module).dlpi_phnum {
                let header = &*(*module).dlpi_phdr.add(index.into());
                if header.p_type == libc::PT_TLS {
                    *sum.cast::<usize>() += (header.p_memsz + 2 * header.p_align) as usize;
                }
            }
        }
        0
    }
    let mut thread_locals = 0_usize;
    // SAFETY: `add` is called only during this call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut thread_locals).cast()) };
    usable + thread_locals + UNTOUCHED + BOOKKEEPING
}

/// Takes another thread's page faults on the caller's time. Before Linux 5.14 it does nothing.
pub(crate) fn populate<T>(thread: &JoinHandle<T>) {
    const MADV_POPULATE_WRITE: i32 = 23;
    // SAFETY: the handle has not been joined.
    if let Some(stack) = unsafe { bounds(thread.as_pthread_t() as _) } {
        let bottom = std::ptr::without_provenance_mut(stack.start);
        // SAFETY: this advice changes no byte.
        unsafe { libc::madvise(bottom, stack.len(), MADV_POPULATE_WRITE) };
    }
}

/// Touches the calling thread's stack, all but the last few pages.
pub(crate) fn touch() {
    #[inline(never)]
    fn descend(floor: usize) {
        let mut page = MaybeUninit::<[u8; STRIDE]>::uninit();
        // The call itself writes to each page.
        if std::hint::black_box(&mut page).as_ptr().addr() > floor {
            descend(floor);
        }
        // Keeps the call above from becoming a jump.
        std::hint::black_box(&page);
    }
    // SAFETY: the calling thread exists.
    if let Some(stack) = unsafe { bounds(libc::pthread_self()) } {
        descend(stack.start + UNTOUCHED);
    }
}

/// # Safety
///
/// `thread` has not been joined or detached.
unsafe fn bounds(thread: libc::pthread_t) -> Option<Range<usize>> {
    let mut attributes = MaybeUninit::uninit();
    let (mut bottom, mut size, mut guard) = (std::ptr::null_mut(), 0, 0);
    // SAFETY: `attributes` is read, and destroyed, only after the first call has filled it in.
    unsafe {
        if libc::pthread_getattr_np(thread, attributes.as_mut_ptr()) != 0 {
            return None;
        }
        let failed = libc::pthread_attr_getstack(attributes.as_ptr(), &mut bottom, &mut size)
            | libc::pthread_attr_getguardsize(attributes.as_ptr(), &mut guard);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        // Some C libraries count the guard as part of the stack.
        (failed == 0).then(|| bottom.addr() + guard..bottom.addr() + size)
    }
}
