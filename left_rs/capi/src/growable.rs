//! Structs that later releases may lengthen. The caller always says how long its version is.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use crate::boundary::require;
use crate::status::{Failure, Outcome};

/// # Safety
///
/// The struct is `repr(C)`, holds only integers and raw pointers, and has no padding.
pub(crate) unsafe trait Growable: Copy {
    /// Its size in the first release. No caller's version is shorter.
    const FIRST_SIZE: usize;
}

fn check_size<T: Growable>(size: usize) -> Outcome {
    const { assert!(T::FIRST_SIZE <= size_of::<T>()) };
    // The upper limit catches a size that was never set.
    if (T::FIRST_SIZE..=4096).contains(&size) {
        return Ok(());
    }
    Err(Failure::invalid(
        "the struct's size is wrong: give its sizeof, and start options with their _init function",
    ))
}

pub(crate) fn unknown_option() -> Failure {
    Failure::invalid("an option is set that this release of the library does not have: upgrade it")
}

/// Writes the fields that the caller knows, and zeroes those that only the caller knows.
///
/// # Safety
///
/// `out` is null or writable for `size` bytes.
pub(crate) unsafe fn write<T: Growable>(value: T, out: *mut T, size: usize) -> Outcome {
    let out = NonNull::new(out.cast::<u8>());
    require!(out);
    check_size::<T>(size)?;
    // SAFETY: neither step goes past `size` bytes of `out`, or past the end of `value`.
    unsafe {
        out.write_bytes(0, size);
        out.copy_from_nonoverlapping(NonNull::from(&value).cast(), size.min(size_of::<T>()));
    }
    Ok(())
}

/// Lays the caller's options over `defaults`. Null options change nothing.
///
/// # Safety
///
/// `options` is null, or starts with a `usize` that gives how many bytes of it are readable.
pub(crate) unsafe fn read<T: Growable>(options: *const T, defaults: T) -> Outcome<T> {
    if options.is_null() {
        return Ok(defaults);
    }
    // SAFETY: the contract.
    let size = unsafe { options.cast::<usize>().read() };
    check_size::<T>(size)?;
    // SAFETY: the contract.
    let bytes = unsafe { std::slice::from_raw_parts(options.cast::<u8>(), size) };
    let (known, unknown) = bytes.split_at(size.min(size_of::<T>()));
    if unknown.iter().any(|&byte| byte != 0) {
        return Err(unknown_option());
    }
    let mut merged = MaybeUninit::new(defaults);
    // SAFETY: `known` is no longer than a `T`, and any bytes make a valid one.
    unsafe {
        let to = merged.as_mut_ptr().cast::<u8>();
        to.copy_from_nonoverlapping(known.as_ptr(), known.len());
        Ok(merged.assume_init())
    }
}
