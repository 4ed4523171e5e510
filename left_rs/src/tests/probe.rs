//! The receiving end of the pause points, and a clock that a test can set.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::protocol::Settings;
use crate::step::Step;

/// Time as a test sets it.
#[derive(Default)]
pub struct Clock {
    pub now: AtomicU64,
    /// Until when the last thread to sleep meant to.
    pub alarm: AtomicU64,
}

type Hook = Box<dyn FnMut(Step)>;

thread_local! {
    static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
    static CLOCK: RefCell<Option<Arc<Clock>>> = const { RefCell::new(None) };
    static FUTEX_CALLS: Cell<u64> = const { Cell::new(0) };
    static ADJUSTMENT: Cell<fn(&mut Settings)> = const { Cell::new(|_| ()) };
}

/// Changes the settings that no file stores, of the shared resources that this thread opens.
pub fn set_adjustment(adjustment: fn(&mut Settings)) {
    ADJUSTMENT.set(adjustment);
}

pub fn count_futex_call() {
    FUTEX_CALLS.set(FUTEX_CALLS.get() + 1);
}

/// How many this thread has made.
pub fn futex_calls() -> u64 {
    FUTEX_CALLS.get()
}

pub fn adjust(settings: &mut Settings) {
    ADJUSTMENT.get()(settings);
}

/// Calls `hook` at each step that this thread reaches from now on.
pub fn install(hook: impl FnMut(Step) + 'static) {
    HOOK.set(Some(Box::new(hook)));
}

/// Makes this thread's protocol read `clock`, and never really sleep.
pub fn use_clock(clock: Arc<Clock>) {
    CLOCK.set(Some(clock));
}

pub fn reach(step: Step) {
    HOOK.with_borrow_mut(|hook| hook.as_mut().map(|hook| hook(step)));
}

pub fn virtual_now() -> Option<u64> {
    CLOCK.with_borrow(|clock| clock.as_ref().map(|clock| clock.now.load(SeqCst)))
}

pub fn virtual_sleep(until: Option<u64>) -> Option<u64> {
    CLOCK.with_borrow(|clock| {
        let Some(clock) = clock else { return until };
        clock.alarm.store(until.unwrap_or(u64::MAX), SeqCst);
        Some(0)
    })
}
