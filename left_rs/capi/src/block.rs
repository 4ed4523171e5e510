//! The state of a C resource: aligned bytes that Rust copies and never looks at.

use std::alloc::{self, Layout};
use std::ffi::c_void;
use std::ptr::NonNull;

use crate::boundary::require;
use crate::status::{Failure, LEFT_RS_INVALID_ARGUMENT, LEFT_RS_OUT_OF_MEMORY, Outcome};

/// Two cores' private copies must not share a pair of cache lines.
const MIN_ALIGNMENT: usize = 128;

/// The layout of a caller's state, aligned to at least `least`. Its size is not zero.
pub(crate) fn layout(size: usize, alignment: usize, least: usize) -> Outcome<Layout> {
    if !alignment.is_power_of_two() {
        return Err(Failure::formatted(
            LEFT_RS_INVALID_ARGUMENT,
            format_args!(
                "alignment {alignment} is not a power of two: give alignof of the state's type"
            ),
        ));
    }
    let layout = Layout::from_size_align(size, alignment.max(least)).ok();
    layout.filter(|_| size > 0).ok_or_else(|| {
        Failure::formatted(
            LEFT_RS_INVALID_ARGUMENT,
            format_args!(
                "size {size} with alignment {alignment} cannot be used: give sizeof of the state"
            ),
        )
    })
}

pub(crate) struct Block {
    bytes: NonNull<u8>,
    layout: Layout,
    /// False for a buffer in shared memory.
    owned: bool,
}

// SAFETY: a block's bytes belong to no thread.
unsafe impl Send for Block {}
// SAFETY: the bytes are written only through `&mut self`.
unsafe impl Sync for Block {}

impl Block {
    /// # Safety
    ///
    /// `initial` is null or readable for `size` bytes.
    pub unsafe fn new(initial: *const c_void, size: usize, alignment: usize) -> Outcome<Self> {
        let initial = NonNull::new(initial.cast_mut());
        require!(initial);
        let layout = layout(size, alignment, MIN_ALIGNMENT)?;
        // SAFETY: the size is not zero, and the caller vouches for `initial`.
        let block = unsafe { Self::copied(initial.cast(), layout) };
        block.ok_or(LEFT_RS_OUT_OF_MEMORY.into())
    }

    /// # Safety
    ///
    /// `from` is readable for the layout's size, which is not zero.
    unsafe fn copied(from: NonNull<u8>, layout: Layout) -> Option<Self> {
        // SAFETY: the size is not zero.
        let bytes = NonNull::new(unsafe { alloc::alloc(layout.pad_to_align()) })?;
        // SAFETY: both have room for the size, and a new allocation overlaps nothing.
        unsafe { bytes.copy_from_nonoverlapping(from, layout.size()) };
        Some(Self {
            bytes,
            layout,
            owned: true,
        })
    }

    /// # Safety
    ///
    /// `bytes` has this layout, whose size is not zero. Whenever the block is borrowed, the bytes
    /// are valid and may be used as that borrow allows.
    pub unsafe fn borrowed(bytes: NonNull<u8>, layout: Layout) -> Self {
        Self {
            bytes,
            layout,
            owned: false,
        }
    }

    pub fn as_ptr(&self) -> *const c_void {
        self.bytes.as_ptr().cast()
    }

    pub fn as_mut_ptr(&mut self) -> *mut c_void {
        self.bytes.as_ptr().cast()
    }

    /// # Safety
    ///
    /// `out` is null or writable for `size` bytes.
    pub unsafe fn copy_out(&self, out: *mut c_void, size: usize) -> Outcome {
        let out = NonNull::new(out);
        require!(out);
        if size != self.layout.size() {
            return Err(Failure::invalid("`size` is not the size of the state"));
        }
        // SAFETY: both have room for `size`, and the caller's memory is not ours.
        unsafe { self.bytes.copy_to_nonoverlapping(out.cast(), size) };
        Ok(())
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        // SAFETY: this block has that layout.
        let clone = unsafe { Self::copied(self.bytes, self.layout) };
        clone.unwrap_or_else(|| alloc::handle_alloc_error(self.layout))
    }

    fn clone_from(&mut self, source: &Self) {
        let size = self.layout.size();
        assert_eq!(size, source.layout.size());
        // SAFETY: the sizes match, and `&mut self` makes the blocks distinct.
        unsafe { self.bytes.copy_from_nonoverlapping(source.bytes, size) };
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: `copied` allocated it with this layout.
            unsafe { alloc::dealloc(self.bytes.as_ptr(), self.layout.pad_to_align()) };
        }
    }
}
