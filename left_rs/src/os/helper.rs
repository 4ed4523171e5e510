//! A small thread of the library's own.
//!
//! The standard library's would allocate as it starts, which costs a malloc arena, and it could take
//! a signal before it has blocked them.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::sync::Arc;

use nix::errno::Errno;

use super::sched::{Affinity, Scheduling};
use super::{stack, thread};

const STACK: usize = 16 << 10;

/// What a helper thread does. It must not panic.
pub(crate) trait Routine: Send + Sync + 'static {
    const NAME: &CStr;

    fn run(&self);
}

/// Dropping it waits until the routine has returned.
#[derive(Debug)]
pub(crate) struct Helper<R> {
    pub routine: Arc<R>,
    thread: libc::pthread_t,
    forks: u64,
}

// SAFETY: a `pthread_t` only names the thread, also where it is a pointer.
unsafe impl<R: Routine> Send for Helper<R> {}

impl<R: Routine> Helper<R> {
    /// It does not wait for the thread to run. That has all signals blocked, and no priority.
    pub fn start(routine: R) -> nix::Result<Self> {
        extern "C" fn main<R: Routine>(routine: *mut c_void) -> *mut c_void {
            let _ = nix::sys::prctl::set_name(R::NAME);
            // SAFETY: the helper keeps the routine until this thread has ended.
            unsafe { &*routine.cast::<R>() }.run();
            std::ptr::null_mut()
        }
        let (routine, forks) = (Arc::new(routine), thread::forks());
        let argument = Arc::as_ptr(&routine).cast_mut().cast();
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: each value is initialised by the first call that gets it.
        let thread = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            let size = stack::size_for(STACK).max(libc::PTHREAD_STACK_MIN);
            libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), size);
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
            let failed = libc::pthread_create(
                thread.as_mut_ptr(),
                attributes.as_ptr(),
                main::<R>,
                argument,
            );
            libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut());
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            if failed != 0 {
                return Err(Errno::from_raw(failed));
            }
            thread.assume_init()
        };
        let helper = Self {
            routine,
            thread,
            forks,
        };
        let _ = helper.schedule(Scheduling::ORDINARY);
        Ok(helper)
    }
}

impl<R> Helper<R> {
    /// False in the child of a `fork`, which has no such thread.
    pub fn exists(&self) -> bool {
        self.forks == thread::forks()
    }

    fn handle(&self) -> nix::Result<libc::pthread_t> {
        self.exists().then_some(self.thread).ok_or(Errno::ESRCH)
    }

    pub fn schedule(&self, scheduling: Scheduling) -> nix::Result<()> {
        // SAFETY: only `drop` joins it.
        unsafe { scheduling.set(self.handle()?) }
    }

    pub fn confine(&self, affinity: &Affinity) -> nix::Result<()> {
        // SAFETY: as above.
        unsafe { affinity.set(self.handle()?) }
    }
}

impl<R> Drop for Helper<R> {
    fn drop(&mut self) {
        if let Ok(thread) = self.handle() {
            // SAFETY: it exists, and has not been joined.
            unsafe { libc::pthread_join(thread, std::ptr::null_mut()) };
        }
    }
}
