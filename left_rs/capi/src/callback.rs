//! The caller's functions, as closures that the Rust library takes.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use left_rs::Execution;

use crate::block::Block;
use crate::boundary::{Abandoned, require};
use crate::status::{Failure, LEFT_RS_DECLINED, Outcome};

/// Changes `state`, a private copy, and returns true; or returns false to decline, which is no
/// fault and is not retried. It may run more than once.
pub type Body =
    Option<unsafe extern "C-unwind" fn(state: *mut c_void, context: *mut c_void) -> bool>;

/// A body that has no test and cannot decline. It may run more than once.
pub type Change = Option<unsafe extern "C-unwind" fn(state: *mut c_void, context: *mut c_void)>;

/// A body that makes a whole new state. It must overwrite all of `after`, which holds some old state,
/// or one that failed its test. It may run more than once.
pub type Fill = Option<
    unsafe extern "C-unwind" fn(before: *const c_void, after: *mut c_void, context: *mut c_void),
>;

/// The acceptance test: true accepts the body's result, and false is a fault.
pub type Test = Option<
    unsafe extern "C-unwind" fn(
        before: *const c_void,
        after: *const c_void,
        context: *mut c_void,
    ) -> bool,
>;

/// Looks at the state, once. It must neither change it nor keep the pointer.
pub type Look = Option<unsafe extern "C-unwind" fn(state: *const c_void, context: *mut c_void)>;

thread_local! {
    static EXECUTION: Cell<*const Execution<'static>> = const { Cell::new(ptr::null()) };
    static ABANDONING: Cell<bool> = const { Cell::new(false) };
}

/// Runs foreign code. The callbacks are `C-unwind` so that an exception reaches this guard, where
/// it would otherwise be undefined behaviour.
#[inline]
pub(crate) fn foreign<R>(call: impl FnOnce() -> R) -> R {
    struct Abort;
    impl Drop for Abort {
        fn drop(&mut self) {
            eprintln!("left-rs: an exception or a thread exit left a callback; aborting");
            std::process::abort();
        }
    }
    ABANDONING.with(|flag| flag.set(false));
    let guard = Abort;
    let result = call();
    std::mem::forget(guard);
    if ABANDONING.get() {
        // The library undoes a section that unwinds. This way of starting skips the panic hook.
        std::panic::resume_unwind(Box::new(Abandoned));
    }
    result
}

/// In any callback: once the callback returns, the call that ran it ends with `LEFT_RS_DECLINED`.
/// The state is untouched, no fault is charged, and nothing runs again. This is for carrying an
/// exception around the library, and like throwing one it allocates. Elsewhere it does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_abandon() {
    ABANDONING.set(true);
}

/// A body returned false. Unlike a `Failure`, this goes through an update in a register.
pub(crate) struct Declined;

impl From<Declined> for Failure {
    fn from(_: Declined) -> Self {
        LEFT_RS_DECLINED.into()
    }
}

/// # Safety
///
/// For this and the four below: the function may be called with `context` and the object's state.
pub(crate) unsafe fn body(
    body: Body,
    context: *mut c_void,
) -> Outcome<impl Fn(&mut Block) -> Result<(), Declined>> {
    require!(body);
    Ok(move |state: &mut Block| {
        // SAFETY: the contract above; the block is this execution's alone.
        let done = foreign(|| unsafe { body(state.as_mut_ptr(), context) });
        done.then_some(()).ok_or(Declined)
    })
}

pub(crate) unsafe fn change(change: Change, context: *mut c_void) -> Outcome<impl Fn(&mut Block)> {
    require!(change);
    // SAFETY: as in `body`.
    Ok(move |state: &mut Block| foreign(|| unsafe { change(state.as_mut_ptr(), context) }))
}

pub(crate) unsafe fn fill(
    fill: Fill,
    context: *mut c_void,
) -> Outcome<impl Fn(&Block, &mut Block)> {
    require!(fill);
    Ok(move |before: &Block, after: &mut Block| {
        // SAFETY: as in `body`.
        foreign(|| unsafe { fill(before.as_ptr(), after.as_mut_ptr(), context) })
    })
}

pub(crate) unsafe fn test(
    test: Test,
    context: *mut c_void,
) -> Outcome<impl Fn(&Block, &Block, &()) -> bool> {
    require!(test);
    Ok(move |before: &Block, after: &Block, (): &()| {
        // SAFETY: the contract of `body`; both blocks are borrowed for the call.
        foreign(|| unsafe { test(before.as_ptr(), after.as_ptr(), context) })
    })
}

pub(crate) unsafe fn look(look: Look, context: *mut c_void) -> Outcome<impl Fn(&Block)> {
    require!(look);
    // SAFETY: as in `test`.
    Ok(move |state: &Block| foreign(|| unsafe { look(state.as_ptr(), context) }))
}

/// Lets `body` ask `left_rs_is_stale`.
pub(crate) fn polling(
    body: impl Fn(&mut Block) -> Result<(), Declined>,
) -> impl Fn(&mut Block, &Execution<'_>) -> Result<(), Declined> {
    struct Clear;
    impl Drop for Clear {
        fn drop(&mut self) {
            EXECUTION.with(|cell| cell.set(ptr::null()));
        }
    }
    move |state, execution| {
        let _clear = Clear;
        EXECUTION.with(|cell| cell.set(ptr::from_ref(execution).cast()));
        body(state)
    }
}

/// In a `left_rs_body` on a global resource: whether this run can no longer commit. A long body may
/// then return at once, and will run again. False anywhere else. Real-time safe.
#[unsafe(no_mangle)]
pub extern "C" fn left_rs_is_stale() -> bool {
    // SAFETY: it is set only while `polling` borrows the execution.
    unsafe { EXECUTION.get().as_ref() }.is_some_and(Execution::is_stale)
}
