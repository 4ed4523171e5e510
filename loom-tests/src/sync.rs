//! The twin of the library's `sync` module: loom's atomics and cells, waits that block, and a clock
//! that the model moves.

use std::cell::{Cell, RefCell};
use std::sync::{self, PoisonError};

pub use loom::cell::UnsafeCell;
pub use loom::sync::atomic::Ordering;
use loom::thread::{self, Thread};

use crate::step::Step;
use crate::weaken;

/// Small, because loom tracks every atomic that a resource is built with.
pub const MAX_HANDLES: usize = 4;
pub const MAX_READERS: usize = 2;

/// The overrun limit and the deadline of every model that has one.
pub const LIMIT: u64 = 100;

/// What an atomic's twin knows that the model's threads may not yet.
#[derive(Debug, Default)]
struct Shadow {
    latest: u64,
    sleepers: Vec<(Thread, u32)>,
}

macro_rules! atomic {
    ($name:ident, $int:ty) => {
        #[derive(Debug)]
        pub struct $name(loom::sync::atomic::$name, sync::Mutex<Shadow>);

        #[allow(dead_code, reason = "each width uses some of the operations")]
        impl $name {
            pub fn new(value: $int) -> Self {
                let shadow = Shadow {
                    latest: value.into(),
                    sleepers: Vec::new(),
                };
                Self(
                    loom::sync::atomic::$name::new(value),
                    sync::Mutex::new(shadow),
                )
            }

            fn shadow(&self) -> sync::MutexGuard<'_, Shadow> {
                self.1.lock().unwrap_or_else(PoisonError::into_inner)
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $int {
                self.0.load(weaken::apply(order))
            }

            #[track_caller]
            pub fn store(&self, value: $int, order: Ordering) {
                if !is_dead() {
                    self.0.store(value, weaken::apply(order));
                }
            }

            #[track_caller]
            pub fn fetch_add(&self, value: $int, order: Ordering) -> $int {
                if is_dead() {
                    return 0;
                }
                let old = self.0.fetch_add(value, weaken::apply(order));
                self.shadow().latest = old.wrapping_add(value).into();
                old
            }

            #[track_caller]
            pub fn fetch_or(&self, value: $int, order: Ordering) -> $int {
                if is_dead() {
                    return 0;
                }
                self.0.fetch_or(value, weaken::apply(order))
            }

            #[track_caller]
            pub fn fetch_and(&self, value: $int, order: Ordering) -> $int {
                if is_dead() {
                    return 0;
                }
                self.0.fetch_and(value, weaken::apply(order))
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$int, $int> {
                if is_dead() {
                    return Ok(old);
                }
                let swapped = self.0.compare_exchange(
                    old,
                    new,
                    weaken::apply(success),
                    weaken::apply(failure),
                );
                if swapped.is_ok() && old != new {
                    self.shadow().latest = new.into();
                    self.shadow().wake(u32::MAX);
                }
                swapped
            }
        }
    };
}

atomic!(AtomicU16, u16);
atomic!(AtomicU32, u32);
atomic!(AtomicU64, u64);

impl Shadow {
    fn wake(&mut self, channels: u32) {
        self.sleepers.retain(|(thread, channel)| {
            let woken = channel & channels != 0;
            if woken {
                thread.unpark();
            }
            !woken
        });
    }
}

/// Blocks until a wake-up on `channel`, if the value is still `seen`. Tells whether it did.
///
/// Loom orders memory across a wake-up, which a spin does not. But it also tries each order of
/// events in which the waiter comes too late to block, and a weak ordering shows there.
fn block(mut shadow: sync::MutexGuard<'_, Shadow>, seen: u64, channel: u32) -> bool {
    let unchanged = shadow.latest == seen;
    if unchanged {
        shadow.sleepers.push((thread::current(), channel));
        drop(shadow);
        thread::park();
    }
    unchanged
}

/// The threads that have ended for good, as the kernel knows them: one bit for each.
pub struct Deaths(AtomicU32);

impl Default for Deaths {
    fn default() -> Self {
        Self(AtomicU32::new(0))
    }
}

impl Deaths {
    pub fn add(&self, thread: u32) {
        self.0.fetch_add(1 << thread, Ordering::Relaxed);
        self.0.shadow().wake(u32::MAX);
    }
}

pub struct LoanWord(AtomicU32);

impl Default for LoanWord {
    fn default() -> Self {
        Self(AtomicU32::new(0))
    }
}

impl LoanWord {
    pub fn name(&self, borrower: u32) {
        // Loom gives a plain store no place among the changes that this thread has not read.
        self.0.0.swap(borrower, Ordering::Relaxed);
        self.0.shadow().latest = borrower.into();
    }

    pub fn clear(&self) {
        self.name(0);
    }

    pub fn repay(&self, thread: u32, _: bool) {
        let order = Ordering::Relaxed;
        if self.0.load(order) == thread {
            let _ = self.0.compare_exchange(thread, 0, order, order);
        }
    }

    /// True once the loan is repaid, and false once the borrower is dead.
    pub fn block(&self, deaths: &Deaths) -> bool {
        let places = [&self.0, &deaths.0];
        loop {
            // The kernel reads both, and loom must know that this races with their changes.
            places
                .iter()
                .for_each(|place| _ = place.0.load(Ordering::Relaxed));
            let [borrower, dead] = places.map(|place| place.shadow().latest);
            if borrower == 0 || dead & (1 << borrower) != 0 {
                return borrower == 0;
            }
            let me = thread::current();
            for place in places {
                place.shadow().sleepers.push((me.clone(), u32::MAX));
            }
            thread::park();
            for place in places {
                place.shadow().sleepers.retain(|(it, _)| it.id() != me.id());
            }
        }
    }
}

#[track_caller]
pub fn fence(order: Ordering) {
    match weaken::apply(order) {
        Ordering::Relaxed => {}
        order => loom::sync::atomic::fence(order),
    }
}

#[track_caller]
pub fn fence_after_swap(order: Ordering) {
    fence(order);
}

/// An old value would only send the request the long way, as a busy queue does. Loom would try each
/// of them, so it gets the latest.
pub fn load_for_swap(word: &AtomicU64) -> u64 {
    let order = Ordering::Relaxed;
    let (Ok(now) | Err(now)) = word.0.compare_exchange(u64::MAX, u64::MAX, order, order);
    now
}

pub fn in_order(store: impl FnOnce()) {
    store();
}

/// # Safety
/// None here: it is the library's signature.
pub unsafe fn zeroed<T: Default>() -> Box<T> {
    Box::default()
}

#[expect(clippy::boxed_local, reason = "the library's signature")]
pub fn into_cell<T>(value: Box<T>) -> Box<UnsafeCell<T>> {
    Box::new(UnsafeCell::new(*value))
}

/// Loom's own mutex would be poisoned whenever another of the model's threads is unwinding.
pub struct Mutex<T>(AtomicU32, sync::Mutex<T>);

pub struct MutexGuard<'a, T>(Option<sync::MutexGuard<'a, T>>, &'a AtomicU32);

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self(AtomicU32::new(0), sync::Mutex::default())
    }
}

impl<T> Mutex<T> {
    pub fn lock(&self) -> sync::LockResult<MutexGuard<'_, T>> {
        while self.0.0.swap(1, Ordering::Acquire) == 1 {
            block(self.0.shadow(), 1, u32::MAX);
        }
        self.0.shadow().latest = 1;
        let value = self.1.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(MutexGuard(Some(value), &self.0))
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        self.0 = None;
        self.1.0.swap(0, Ordering::Release);
        self.1.shadow().latest = 0;
        self.1.shadow().wake(u32::MAX);
    }
}

impl<T> std::ops::Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is held")
    }
}

impl<T> std::ops::DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("it is held")
    }
}

/// How a thread waits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Patience {
    /// It spins, and no limit expires for it.
    #[default]
    Endless,
    /// It looks again whenever the others have had a turn, as from outside the queue.
    Polls,
    /// It sleeps at once. Its first sleep ends for no reason, as a futex's may.
    Sleeps,
    /// Its limit expires in its wait of this number. Loom chooses where the others are by then.
    ExpiresAt(u32),
}

type Listener = Box<dyn FnMut(Step)>;

#[derive(Default)]
struct Local {
    patience: Cell<Patience>,
    waits: Cell<u32>,
    sleeps: Cell<u32>,
    now: Cell<u64>,
    dead: Cell<bool>,
    last_seen: Cell<Option<u64>>,
    listener: RefCell<Option<Listener>>,
}

loom::thread_local! {
    static LOCAL: Local = Local::default();
}

/// While a thread is dead, nothing that it does changes an atomic. So it can unwind, and leave the
/// region as a killed process would.
pub fn set_dead(dead: bool) {
    LOCAL.with(|local| local.dead.set(dead));
}

fn is_dead() -> bool {
    LOCAL.with(|local| local.dead.get())
}

/// Sets how the calling thread waits, and who hears of its steps.
pub fn configure(patience: Patience, listener: impl FnMut(Step) + 'static) {
    LOCAL.with(|local| {
        local.patience.set(patience);
        local.listener.replace(Some(Box::new(listener)));
    });
}

pub fn spin_while_equal(word: &AtomicU64, seen: u64, load: impl Fn() -> u64) -> Option<u64> {
    if LOCAL.with(|local| local.patience.get()) == Patience::Polls {
        thread::yield_now();
        return Some(load());
    }
    let (quiet, again) = LOCAL.with(|local| {
        let wait = local.waits.replace(local.waits.get() + 1);
        let quiet = match local.patience.get() {
            Patience::Endless | Patience::Polls => false,
            Patience::Sleeps => true,
            // One look at the clock starts the timer, and the next finds it run out.
            Patience::ExpiresAt(at) => {
                local.now.set(if wait > at { LIMIT } else { 0 });
                wait == at || wait == at + 1
            }
        };
        (quiet, local.last_seen.replace(Some(seen)) == Some(seen))
    });
    if !quiet && !block(word.shadow(), seen, u32::MAX) && again {
        // Or loom would hand the waiter the same old value for ever.
        thread::yield_now();
    }
    (!quiet).then(load)
}

pub fn relax() {
    thread::yield_now();
}

pub fn now() -> u64 {
    LOCAL.with(|local| local.now.get())
}

pub fn sleep(count: &AtomicU32, seen: u32, channel: u32, _until: Option<u64>, _: bool) {
    if LOCAL.with(|local| local.sleeps.replace(local.sleeps.get() + 1)) == 0 {
        return;
    }
    // The kernel reads the word too, and loom must know that this races with a wake-up.
    count.0.load(Ordering::Relaxed);
    if !block(count.shadow(), seen.into(), channel) {
        thread::yield_now();
    }
}

pub fn wake(count: &AtomicU32, channels: u32, _: bool) {
    count.shadow().wake(channels);
}

pub fn sleep_until(_time: u64) {
    thread::yield_now();
}

pub fn probe(step: Step) {
    if is_dead() {
        return;
    }
    LOCAL.with(|local| {
        local
            .listener
            .borrow_mut()
            .as_mut()
            .map(|listener| listener(step))
    });
}
