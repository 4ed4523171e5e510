//! What every call from C goes through: no re-entry, no panic out, and a message left behind.

use std::any::Any;
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use crate::status::{
    Failure, LEFT_RS_DECLINED, LEFT_RS_INTERNAL, LEFT_RS_NESTED, LEFT_RS_OK, Outcome, Status,
};

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Unwraps each argument, or returns an error that names it.
macro_rules! require {
    ($($name:ident),+) => {$(
        let $name = $name.ok_or($crate::status::Failure::new(
            $crate::status::LEFT_RS_NULL_ARGUMENT,
            concat!("the argument `", stringify!($name), "` is null"),
        ))?;
    )+};
}
pub(crate) use require;

/// Runs a call that must not come from a callback.
#[inline]
pub(crate) fn enter(call: impl FnOnce() -> Outcome) -> Status {
    if INSIDE.replace(true) {
        return observe(|| Err(LEFT_RS_NESTED.into()));
    }
    let status = observe(call);
    INSIDE.with(|inside| inside.set(false));
    status
}

/// Runs a call that is harmless anywhere.
#[inline]
pub(crate) fn observe(call: impl FnOnce() -> Outcome) -> Status {
    match catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(unwound) {
        Ok(()) => LEFT_RS_OK,
        Err(failure) => failure.reported(),
    }
}

/// What unwinds from a callback that has called `left_rs_abandon`.
pub(crate) struct Abandoned;

#[cold]
fn unwound(payload: Box<dyn Any + Send>) -> Outcome {
    Err(if payload.is::<Abandoned>() {
        Failure::new(LEFT_RS_DECLINED, "a callback abandoned the call")
    } else if let Some(message) = payload.downcast_ref::<&str>() {
        Failure::new(LEFT_RS_INTERNAL, message)
    } else {
        LEFT_RS_INTERNAL.into()
    })
}

/// Hands a new object to C. `out` is null after a failure, so that freeing it is harmless.
pub(crate) fn create<T>(
    mut out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Outcome<T>,
) -> Status {
    if let Some(out) = &mut out {
        out.write(ptr::null_mut());
    }
    enter(|| {
        require!(out);
        out.write(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

/// Frees an object, unless `unused` objects.
///
/// # Safety
///
/// `object` is null or came from [`create`], and no use of it follows a success.
pub(crate) unsafe fn destroy<T>(object: *mut T, unused: impl FnOnce(&T) -> Outcome) -> Status {
    enter(|| {
        // SAFETY: it is null or alive, by the contract.
        if let Some(alive) = unsafe { object.as_ref() } {
            unused(alive)?;
            // SAFETY: `create` boxed it, and this is its last use.
            drop(unsafe { Box::from_raw(object) });
        }
        Ok(())
    })
}
