//! Making a global resource.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use left_rs::GlobalResource;

use crate::block::Block;
use crate::boundary::{create, destroy, enter};
use crate::clock;
use crate::growable::{self, Growable};
use crate::status::Status;

/// State that tasks on several cores update. Any thread may make handles, updaters and readers.
pub struct Global(pub(crate) GlobalResource<Block>);

/// A global resource's settings. Start with `left_rs_global_options_init`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct GlobalOptions {
    /// Set by `left_rs_global_options_init`.
    pub struct_size: usize,
    /// Not 0: a waiter evicts a request that has held it up for this long.
    pub overrun_limit_ns: u64,
    /// How often an evicted update joins again before `LEFT_RS_EVICTED`. The default is 3.
    pub rejoin_limit: u64,
}

// SAFETY: 64-bit integers only.
unsafe impl Growable for GlobalOptions {
    const FIRST_SIZE: usize = 24;
}

impl GlobalOptions {
    fn new(struct_size: usize) -> Self {
        Self {
            struct_size,
            overrun_limit_ns: 0,
            rejoin_limit: 3,
        }
    }
}

/// Fills `out` with the defaults. `size` is `sizeof *out`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_global_options_init(
    out: *mut GlobalOptions,
    size: usize,
) -> Status {
    // SAFETY: the crate's contract.
    enter(|| unsafe { growable::write(GlobalOptions::new(size), out, size) })
}

/// Makes a resource that starts as a copy of the `size` bytes at `initial`. Give `sizeof` and
/// `alignof` of a type that `memcpy` can copy. `options` may be null, for the defaults.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_global_new(
    initial: *const c_void,
    size: usize,
    alignment: usize,
    options: *const GlobalOptions,
    out: Option<&mut MaybeUninit<*mut Global>>,
) -> Status {
    create(out, || {
        // SAFETY: the crate's contract.
        let options = unsafe { growable::read(options, GlobalOptions::new(0)) }?;
        // SAFETY: the crate's contract.
        let state = unsafe { Block::new(initial, size, alignment) }?;
        let rejoins = options.rejoin_limit.try_into().unwrap_or(u32::MAX);
        let mut builder = GlobalResource::builder(state).rejoin_limit(rejoins);
        if let Some(limit) = clock::optional(options.overrun_limit_ns) {
            builder = builder.overrun_limit(limit);
        }
        Ok(Global(builder.build()))
    })
}

/// Frees the resource. Its handles, updaters and readers keep the state alive and go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_global_free(global: *mut Global) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(global, |_| Ok(())) }
}
