//! What the handles of one resource share, and how a handle gets its seat. All allocation is here.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::buffers::{Buffers, Pair, Pin, Version};
use super::control::{Control, View};
use super::eviction::StallTimer;
use super::queue::{BufferIndex, Id};
use super::word::Word;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, MAX_HANDLES, MAX_READERS};

/// Makes a buffer. Its contents do not matter.
pub(crate) type Factory<T> = Box<dyn Fn() -> Box<T> + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// In nanoseconds.
    pub overrun_limit: Option<u64>,
    /// How often an evicted access joins again.
    pub rejoins: u32,
    /// How often a joiner races for the word before it asks for help.
    pub join_attempts: u32,
    /// Where round numbers, stamps and commit numbers start. Tests start them near their end.
    pub origin: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            overrun_limit: None,
            rejoins: 3,
            join_attempts: 3,
            origin: 0,
        }
    }
}

/// What a writer owns. It outlives its handle and goes to the next, buffers and all.
#[repr(align(128))]
pub(super) struct Seat {
    pub id: Id,
    pub view: View,
    pub stall_timer: StallTimer,
    pub pin: Pin,
    pub spare: BufferIndex,
    pub spare_is: Spare,
}

/// Who may still be reading a spare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spare {
    Unread,
    /// Displaced in a round that has closed: only those outside the queue.
    Displaced,
    /// Displaced in a round that may still run: its members too.
    InUse,
}

#[derive(Default)]
struct Vacancies {
    #[expect(
        clippy::vec_box,
        reason = "a seat stays on its own cache lines when its handle moves"
    )]
    seats: Vec<Box<Seat>>,
    seats_made: usize,
    reader_pins: Vec<Pin>,
    reader_pins_made: usize,
    /// A pin left over when making its buffers panicked.
    unused_pin: Option<Pin>,
}

pub(crate) struct Shared<T> {
    pub(super) control: Control,
    pub(super) buffers: Buffers<T>,
    pub settings: Settings,
    /// How many may read a buffer from outside the queue: readers, ordinary threads, and one for
    /// all evicted members. While there are none, writers need not look at the pins.
    watchers: AtomicU32,
    pub(super) copy: Option<fn(&mut T, &T)>,
    factory: Option<Factory<T>>,
    vacancies: Mutex<Vacancies>,
}

impl<T> Shared<T> {
    fn vacancies(&self) -> MutexGuard<'_, Vacancies> {
        // A panic in the user's factory leaves the lists whole.
        self.vacancies
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn vacate_seat(&self, seat: Box<Seat>) {
        seat.pin.clear();
        self.vacancies().seats.push(seat);
    }

    pub(super) fn vacate_pin(&self, pin: Pin) {
        pin.clear();
        self.vacancies().reader_pins.push(pin);
    }

    /// The ids in the queue, and the one that the round is waiting for.
    pub fn queued(&self) -> (Vec<Id>, Option<Id>) {
        let mut view = View::new(self.control.peek(), 0);
        self.control.refresh(&mut view);
        let queue = view.queue();
        (
            queue.entries().iter().map(|e| e.id()).collect(),
            queue.holder(),
        )
    }

    /// Changes with every step.
    #[cfg(test)]
    pub fn fingerprint(&self) -> u64 {
        self.control.peek().0
    }

    #[cfg(test)]
    pub fn watchers(&self) -> u32 {
        self.watchers.load(Relaxed)
    }

    /// Makes writers look at the pins, until `unwatch`.
    pub(super) fn watch(&self) {
        // Relaxed: `synchronise` shows it to every commit that the caller does not see.
        self.watchers.fetch_add(1, Relaxed);
        self.control.synchronise();
    }

    pub(super) fn unwatch(&self) {
        // Release: our reads come before the writes of someone who no longer looks at our pin.
        self.watchers.fetch_sub(1, Release);
    }

    /// Makes sure that nobody reads the seat's spare any more.
    #[inline]
    pub(super) fn prepare_spare(&self, seat: &mut Seat) {
        let read = match seat.spare_is {
            Spare::Unread => false,
            // Acquire: pairs with `unwatch`.
            Spare::Displaced => self.watchers.load(Acquire) != 0,
            Spare::InUse => true,
        };
        if read {
            seat.spare = self.buffers.unread(seat.spare);
        }
        seat.spare_is = Spare::Unread;
    }
}

/// Ends a read made during set-up, even if the user's factory or `Clone` panics.
struct Reading<'a, T>(&'a Shared<T>, &'a Pin);

impl<T> Drop for Reading<'_, T> {
    fn drop(&mut self) {
        self.1.clear();
        self.0.unwatch();
    }
}

impl<T: Clone> Shared<T> {
    pub fn new(
        initial: Box<T>,
        factory: Option<Factory<T>>,
        copy: Option<fn(&mut T, &T)>,
        settings: Settings,
    ) -> Self {
        let buffers = Buffers::new();
        let first = buffers.add(initial, settings.origin);
        let idle = Word::idle(settings.origin as u32, first);
        Self {
            control: Control::new(idle),
            buffers,
            settings,
            watchers: AtomicU32::new(settings.overrun_limit.is_some().into()),
            copy,
            factory,
            vacancies: Mutex::default(),
        }
    }

    #[inline]
    fn copy(&self, to: &mut T, from: &T) {
        match self.copy {
            Some(copy) => copy(to, from),
            None => to.clone_from(from),
        }
    }

    /// Runs `f` on the source and on a fresh copy of it in the spare (rule 1).
    ///
    /// # Safety
    /// As for `Pair::open`.
    #[inline]
    pub(super) unsafe fn on_copy<R>(
        &self,
        pair: &Pair<'_, T>,
        f: impl FnOnce(&T, &mut T) -> R,
    ) -> R {
        let run = |before: &Version<T>, after: &mut Version<T>| {
            self.copy(&mut after.value, &before.value);
            after.number = before.number.wrapping_add(1);
            crate::sync::probe(super::Step::Copied);
            f(&before.value, &mut after.value)
        };
        // SAFETY: the caller's contract.
        unsafe { pair.open(run) }
    }

    /// A new pin and the `N` buffers that go with it. They are filled with the current state, so
    /// that their pages are touched before the first access.
    fn equip<const N: usize>(&self, vacancies: &mut Vacancies) -> (Pin, [BufferIndex; N]) {
        // The pool has one buffer to spare, which covers this pin until its own are added.
        let pin = vacancies
            .unused_pin
            .get_or_insert_with(|| self.buffers.add_pin())
            .clone();
        let make = |current: &Version<T>| match &self.factory {
            Some(factory) => {
                let mut value = factory();
                self.copy(&mut value, &current.value);
                value
            }
            None => Box::new(current.value.clone()),
        };
        self.watch();
        let reading = Reading(self, &pin);
        let latest = pin.hold_latest(&self.control);
        // SAFETY: `latest` was committed under our pin, and writers look at the pins.
        let values = unsafe { self.buffers.read(latest, |now| [(); N].map(|()| make(now))) };
        drop(reading);
        vacancies.unused_pin = None;
        (pin, values.map(|value| self.buffers.add(value, 0)))
    }

    /// A seat for a writer, unless all are taken.
    pub(super) fn take_seat(&self) -> Option<Box<Seat>> {
        let mut vacancies = self.vacancies();
        if !vacancies.seats.is_empty() || vacancies.seats_made == MAX_HANDLES {
            return vacancies.seats.pop();
        }
        let (pin, [spare, extra]) = self.equip(&mut vacancies);
        self.buffers.give(extra);
        let id = vacancies.seats_made as Id;
        vacancies.seats_made += 1;
        self.control.add_desk(id);
        Some(Box::new(Seat {
            id,
            view: View::new(self.control.peek(), self.settings.origin),
            stall_timer: StallTimer::default(),
            pin,
            spare,
            spare_is: Spare::Unread,
        }))
    }

    /// A pin for a reader, unless all are taken.
    pub(super) fn take_pin(&self) -> Option<Pin> {
        let mut vacancies = self.vacancies();
        if !vacancies.reader_pins.is_empty() || vacancies.reader_pins_made == MAX_READERS {
            return vacancies.reader_pins.pop();
        }
        let (pin, [extra]) = self.equip(&mut vacancies);
        self.buffers.give(extra);
        vacancies.reader_pins_made += 1;
        Some(pin)
    }
}
