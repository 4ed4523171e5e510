//! Those who never stand in the queue: readers, and updates from ordinary threads.

use std::sync::Arc;

use super::Step;
use super::buffers::Pin;
use super::counters::HandleCounters;
use super::parameters::{Execution, Failure, Parameters};
use super::queue::BufferIndex;
use super::shared::{Seat, Shared, Spare};
use super::writer::Writer;
use crate::section::Verdict;
use crate::sync::{self, probe};

/// How often an ordinary thread stands back for a joiner that has announced itself. Not for ever,
/// since the joiner may have stalled.
const COURTESIES: u32 = 16;

pub(crate) struct RawReader<T> {
    shared: Arc<Shared<T>>,
    pin: Pin,
}

impl<T: Clone> RawReader<T> {
    /// `None` if the resource has all the readers it can take.
    pub fn new(shared: &Arc<Shared<T>>) -> Option<Self> {
        let pin = shared.take_pin()?;
        shared.watch();
        Some(Self {
            shared: Arc::clone(shared),
            pin,
        })
    }

    /// Runs `f` on the latest committed state and the number of its commit.
    #[inline]
    pub fn read<R>(&mut self, f: impl FnOnce(&T, u64) -> R) -> R {
        let latest = self.pin.hold_latest(&self.shared.control);
        // SAFETY: `latest` was committed under our pin, and writers look at the pins.
        let result = unsafe { self.shared.buffers.read(latest, |v| f(&v.value, v.number)) };
        // A panic in `f` leaves the pin set, which costs nothing: each reader brings a buffer.
        self.pin.clear();
        result
    }
}

impl<T> Drop for RawReader<T> {
    fn drop(&mut self) {
        self.shared.vacate_pin(self.pin.clone());
        self.shared.unwatch();
    }
}

/// A writer that commits only between the tasks' requests, and so never delays one.
pub(crate) struct RawUpdater<T>(Writer<T>);

impl<T> Drop for RawUpdater<T> {
    fn drop(&mut self) {
        self.0.shared.unwatch();
    }
}

impl<T: Clone> RawUpdater<T> {
    /// `None` if every seat is taken.
    pub fn new(shared: &Arc<Shared<T>>) -> Option<Self> {
        let writer = Writer::new(shared)?;
        shared.watch();
        Some(Self(writer))
    }

    pub fn counters(&self) -> &Arc<HandleCounters> {
        &self.0.counters
    }

    /// Copies, executes and commits, until that works or `parameters` run out. `back_off` passes the
    /// time while the queue is busy.
    pub fn access<R, E>(
        &mut self,
        parameters: Parameters<'_>,
        mut back_off: impl FnMut(),
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let ended = loop {
            if let Some(ended) = self
                .attempt(parameters, &mut back_off, &mut execute)
                .transpose()
            {
                break ended;
            }
        };
        self.0.seat.pin.clear();
        ended
    }

    fn attempt<R, E>(
        &mut self,
        parameters: Parameters<'_>,
        back_off: &mut impl FnMut(),
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Option<Result<R, E>>, Failure> {
        let (shared, seat, counters) = (&*self.0.shared, &mut **self.0.seat, &*self.0.counters);
        seat.pin.clear();
        shared.prepare_spare(seat);
        // The pin lasts until the commit, so the same index means the same state.
        let source = seat.pin.hold_latest(&shared.control);
        let execution = Execution::new(&shared.control, source);
        let run = |before: &T, after: &mut T| execute(before, after, &execution);
        // SAFETY: `source` was committed under our pin, and writers look at the pins.
        // `prepare_spare` has seen the spare unread, and nobody can name it until we commit it.
        let verdict = unsafe { shared.on_copy(&shared.buffers.pair(source, seat.spare), run) };
        probe(Step::Executed);
        match verdict {
            _ if execution.is_stale() => counters.data_reexecutions.add(1),
            Verdict::Decline(reason) => return Ok(Some(Err(reason))),
            Verdict::Fault => parameters.charge(counters)?,
            Verdict::Pass(value) => {
                if commit_when_idle(shared, seat, source, parameters, back_off)? {
                    (seat.spare, seat.spare_is) = (source, Spare::Displaced);
                    counters.commits.add(1);
                    return Ok(Some(Ok(value)));
                }
                counters.data_reexecutions.add(1);
            }
        }
        parameters.check_deadline()?;
        Ok(None)
    }
}

/// Replaces `source` with the spare once the queue is empty. False if another commit comes first.
fn commit_when_idle<T>(
    shared: &Shared<T>,
    seat: &mut Seat,
    source: BufferIndex,
    parameters: Parameters<'_>,
    back_off: &mut impl FnMut(),
) -> Result<bool, Failure> {
    let control = &shared.control;
    let mut courtesies = 0..COURTESIES;
    loop {
        let word = control.load();
        if word.committed() != source {
            return Ok(false);
        }
        if word.is_idle() && !(control.has_announcements() && courtesies.next().is_some()) {
            probe(Step::Commit);
            if control.swap(word, word.with_committed(seat.spare)).is_ok() {
                return Ok(true);
            }
            continue;
        }
        // There may be no task left to evict one that has stalled.
        if let Some(limit) = shared.settings.overrun_limit {
            if control.try_see(&mut seat.view, word) {
                seat.stall_timer
                    .look(control, &mut seat.view, seat.id, sync::now(), limit);
            }
        }
        parameters.check_deadline()?;
        probe(Step::Wait);
        back_off();
    }
}
