//! Reads of a global resource.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use crate::block::Block;
use crate::boundary::{create, destroy, enter, require};
use crate::callback::{self, Look};
use crate::exclusive::Exclusive;
use crate::global::Global;
use crate::status::Status;

/// One thread's right to read a global resource. A read needs no job, waits for nobody and delays
/// nobody.
pub struct Reader(Exclusive<left_rs::Reader<Block>>);

/// Makes a reader. A resource takes 256, and a shared one as many as its `readers`.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_reader_new(
    global: Option<&Global>,
    out: Option<&mut MaybeUninit<*mut Reader>>,
) -> Status {
    create(out, || {
        require!(global);
        Ok(Reader(Exclusive::new(global.0.reader()?)))
    })
}

/// Runs `look` on the latest committed state, without a copy. `commit`, unless null, gets the number
/// of commits that led to that state. Real-time safe.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_reader_read(
    reader: Option<&Reader>,
    look: Look,
    context: *mut c_void,
    commit: *mut u64,
) -> Status {
    enter(|| {
        require!(reader);
        // SAFETY: the crate's contract.
        let look = unsafe { callback::look(look, context) }?;
        let ((), number) = reader
            .0
            .with(|r| Ok(r.read_numbered(|s, n| (look(s), n))))?;
        // SAFETY: the crate's contract.
        unsafe { tell(commit, number) };
        Ok(())
    })
}

/// As `left_rs_reader_read`, but copies the state to `out`. `size` must be the state's size.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_reader_copy(
    reader: Option<&Reader>,
    out: *mut c_void,
    size: usize,
    commit: *mut u64,
) -> Status {
    enter(|| {
        require!(reader);
        // SAFETY: the crate's contract.
        let copy = |state: &Block, number| unsafe {
            state.copy_out(out, size).map(|()| tell(commit, number))
        };
        reader.0.with(|reader| reader.read_numbered(copy))
    })
}

/// `commit` stays a raw pointer because it may point into what a callback's context reaches.
unsafe fn tell(commit: *mut u64, number: u64) {
    if !commit.is_null() {
        // SAFETY: the crate's contract.
        unsafe { commit.write(number) };
    }
}

/// Frees a reader. This takes a lock: do it outside jobs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn left_rs_reader_free(reader: *mut Reader) -> Status {
    // SAFETY: the crate's contract.
    unsafe { destroy(reader, |reader| reader.0.unused()) }
}
