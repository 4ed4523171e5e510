//! Opening a global resource that several processes share.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::time::Duration;

use left_rs::internals;

use crate::block::{self, Block};
use crate::boundary::{create, enter, require};
use crate::global::Global;
use crate::growable::{self, Growable};
use crate::status::{Failure, Outcome, Status};

/// A shared resource's settings. Start with `left_rs_shared_options_init`. All but
/// `allow_other_owner` and `schema` belong to the resource, and count only in the call that creates it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct SharedOptions {
    /// Set by `left_rs_shared_options_init`.
    pub struct_size: usize,
    /// A waiter evicts a request that has held it up for this long, so this is what a stopped process
    /// costs the others. It cannot be 0. The default is 10 ms.
    pub overrun_limit_ns: u64,
    /// How often an evicted update joins again before `LEFT_RS_EVICTED`. The default is 3.
    pub rejoin_limit: u64,
    /// Room for so many handles and updaters, over all processes: 1 to 256. The default is 16.
    pub writers: u32,
    /// Room for so many readers, up to 256. The default is 16.
    pub readers: u32,
    /// The file's permissions, whatever the umask. The default, 0600, keeps other users out.
    pub mode: u32,
    /// Not 0: accept a resource that another user created.
    pub allow_other_owner: u32,
    /// A tag of up to 128 bytes of UTF-8 for what the state means, such as "Pose v2". Everyone who
    /// opens the resource must give the same. The default, null, is the empty tag.
    pub schema: *const c_char,
    /// The stored format: 2, the default, or 1 for sharing with programs that know only that. Waiters
    /// lend no priority under format 1.
    pub format_version: u64,
}

// SAFETY: integers and a raw pointer, laid out without gaps.
unsafe impl Growable for SharedOptions {
    const FIRST_SIZE: usize = 48;
}

impl SharedOptions {
    fn new(struct_size: usize) -> Self {
        Self {
            struct_size,
            overrun_limit_ns: 10_000_000,
            rejoin_limit: 3,
            writers: 16,
            readers: 16,
            mode: 0o600,
            allow_other_owner: 0,
            schema: ptr::null(),
            format_version: 2,
        }
    }
}

/// Other bytes are refused, as replacing them would make two different texts match.
///
/// # Safety
///
/// `text` is null or a C string that lasts for `'a`.
unsafe fn utf8<'a>(text: *const c_char, otherwise: &'static str) -> Outcome<Option<&'a str>> {
    // SAFETY: the contract.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_str());
    text.transpose().map_err(|_| Failure::invalid(otherwise))
}

/// # Safety
///
/// As for `utf8`.
unsafe fn resource_name<'a>(name: *const c_char) -> Outcome<&'a str> {
    // SAFETY: the contract.
    let name = unsafe { utf8(name, "the name is not UTF-8") }?;
    require!(name);
    Ok(name)
}

unsafe fn open(
    name: *const c_char,
    initial: Option<NonNull<u8>>,
    size: usize,
    alignment: usize,
    options: *const SharedOptions,
) -> Outcome<Global> {
    // Not rounded up: it is compared with the alignment that the other processes give.
    let layout = block::layout(size, alignment, 1)?;
    // SAFETY: the crate's contract.
    let (name, options, initial) = unsafe {
        (
            resource_name(name)?,
            growable::read(options, SharedOptions::new(0))?,
            initial.map(|bytes| NonNull::slice_from_raw_parts(bytes, size).as_ref()),
        )
    };
    // SAFETY: the crate's contract.
    let schema = unsafe { utf8(options.schema, "the schema is not UTF-8") }?;
    let builder = internals::shared_builder(name)
        .overrun_limit(Duration::from_nanos(options.overrun_limit_ns))
        .rejoin_limit(options.rejoin_limit.try_into().unwrap_or(u32::MAX))
        .writers(options.writers as usize)
        .readers(options.readers as usize)
        .mode(options.mode)
        .format_version(options.format_version.try_into().unwrap_or(u32::MAX))
        .allow_other_owner(options.allow_other_owner != 0)
        .schema(schema.unwrap_or_default());
    // SAFETY: a borrowed block is the view that `open_shared` asks for, the library lends it only
    // while its buffer may be used, and this crate never moves a state out of a resource.
    let resource = unsafe {
        internals::open_shared(builder, layout, initial, |bytes| {
            Block::borrowed(bytes, layout)
        })
    };
    Ok(Global(resource?))
}

/// Fills `out` with the defaults. `size` is `sizeof *out`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_shared_options_init(
    out: *mut SharedOptions,
    size: usize,
) -> Status {
    // SAFETY: the crate's contract.
    enter(|| unsafe { growable::write(SharedOptions::new(size), out, size) })
}

/// Opens the global resource that processes share under `name`. If there is none, it is created from
/// a state as for `left_rs_global_new`. If several processes do that at once, all get the same one.
/// The state must hold no pointer. `options` may be null, for the defaults.
///
/// Any of the processes may be killed at any instruction, and the state is then the last commit.
/// `left_rs_global_free` leaves the state in place. A handle, updater or reader belongs to the
/// process that made it: after a `fork`, the child makes its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_shared_open_or_create(
    name: *const c_char,
    initial: *const c_void,
    size: usize,
    alignment: usize,
    options: *const SharedOptions,
    out: Option<&mut MaybeUninit<*mut Global>>,
) -> Status {
    create(out, || {
        let initial = NonNull::new(initial.cast_mut());
        require!(initial);
        // SAFETY: the crate's contract.
        unsafe { open(name, Some(initial.cast()), size, alignment, options) }
    })
}

/// As `left_rs_shared_open_or_create`, but gives `LEFT_RS_NO_SUCH_RESOURCE` if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_shared_open(
    name: *const c_char,
    size: usize,
    alignment: usize,
    options: *const SharedOptions,
    out: Option<&mut MaybeUninit<*mut Global>>,
) -> Status {
    // SAFETY: the crate's contract.
    create(out, || unsafe {
        open(name, None, size, alignment, options)
    })
}

/// Removes a shared resource's name. Those who have the resource open keep it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_shared_remove(name: *const c_char) -> Status {
    // SAFETY: the crate's contract.
    enter(|| Ok(left_rs::remove_shared(unsafe { resource_name(name) }?)?))
}
