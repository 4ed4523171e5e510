//! A task's update: the short way if it is open, and else one request after another.

use std::sync::Arc;

use super::alone::{self, Alone};
use super::counters::HandleCounters;
use super::join::join;
use super::parameters::{Execution, Failure, Parameters, TimedOut};
use super::rounds::{Exit, Request, Start};
use super::state::{NEVER, WriterState};
use crate::protocol::lease::Lease;
use crate::protocol::queue::Id;
use crate::protocol::resource::{Copier, Resource};
use crate::protocol::waiting::postponement::Postponement;
use crate::protocol::waiting::wait::{Goal, wait};
use crate::section::{Retry, Verdict};

/// The right to make requests, one at a time.
pub(crate) struct Writer<T> {
    pub(super) lease: Lease<T>,
    pub(super) state: Box<WriterState>,
    pub counters: Arc<HandleCounters>,
}

impl<T> Drop for Writer<T> {
    fn drop(&mut self) {
        if self.lease.is_ours() {
            self.state.vacate(self.lease.resource.region());
        }
    }
}

impl<T> Writer<T> {
    /// `lease` is of a writer's slot.
    pub fn new(lease: Lease<T>) -> Self {
        let state = WriterState::reclaim(&lease.resource.control, lease.index as Id);
        // Once evicted, it reads its source from outside the queue.
        if lease.resource.settings.overrun_limit.is_some() {
            lease.watch();
        }
        Self {
            lease,
            state,
            counters: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn spare(&self) -> u16 {
        self.state.spare
    }

    /// Leaves the writer as a first request would, so that a model's first can take the short way.
    #[cfg(test)]
    #[allow(dead_code, reason = "for the loom models")]
    pub fn open_short_way(&mut self) {
        self.state.prepare_spare(self.lease.resource.region());
        self.state.open_short_way();
    }

    #[inline]
    pub fn copier(&self) -> Copier<T> {
        self.lease.resource.copier
    }

    /// Makes requests until one ends the update. Each lasts no longer than the guard that `protect`
    /// returns (rule 9). `execute` gets the state, and a private buffer that it must overwrite.
    #[inline(always)]
    pub fn access<R, E, G>(
        &mut self,
        parameters: Parameters<'_>,
        mut protect: impl FnMut() -> Result<G, TimedOut>,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let (resource, state, counters) =
            (&*self.lease.resource, &mut *self.state, &*self.counters);
        let region = resource.region();
        let _active = region.writer(state.id).show_update(parameters.caller);
        let mut begun = None;
        if alone::is_open(region, state) {
            let (guard, is_final) = (protect()?, parameters.is_final());
            // SAFETY: the way has just been seen open.
            match unsafe { alone::attempt(resource, state, counters, is_final, &mut execute) } {
                Alone::Committed(value) => return Ok(Ok(value)),
                Alone::Busy if parameters.postpones => {}
                Alone::Busy => begun = Some((None, guard)),
                Alone::Queued(start) => begun = Some((Some(start), guard)),
            }
        }
        make_requests(
            resource, state, counters, parameters, begun, protect, execute,
        )
    }
}

/// The long way. `begun` is what the short way has left: its guard, and its request if that joined.
#[inline(never)]
fn make_requests<T, R, E, G>(
    resource: &Resource<T>,
    state: &mut WriterState,
    counters: &HandleCounters,
    parameters: Parameters<'_>,
    mut begun: Option<(Option<Start<R, E>>, G)>,
    mut protect: impl FnMut() -> Result<G, TimedOut>,
    mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
) -> Result<Result<R, E>, Failure> {
    let (control, settings) = (&resource.control, &resource.settings);
    let mut evictions = 0;
    state.alone_at = NEVER;
    loop {
        let mut parameters = parameters;
        let mut postponement = Postponement::new(settings, &parameters);
        let (start, guard) = loop {
            let guard = match begun.take() {
                Some((Some(start), guard)) => break (start, guard),
                Some((None, guard)) => guard,
                None => {
                    if !postponement.has_room_at_once(control, &mut state.view) {
                        let goal = Goal::Room(&mut postponement);
                        wait(control, settings, state, &parameters, goal)?;
                        if Postponement::is_long(&mut state.view) {
                            parameters.retry = Retry::Requeue;
                        }
                    }
                    protect()?
                }
            };
            let room = postponement.room;
            if join(control, settings, state, parameters.is_final(), room) {
                break (Start::Joined, guard);
            }
        };
        let exit = Request::run(resource, state, counters, parameters, start, &mut execute);
        drop(guard);
        match exit {
            Exit::Done(result) => {
                if settings.join_attempts > 0 {
                    state.open_short_way();
                }
                return Ok(result);
            }
            Exit::Requeued => {}
            Exit::Failed(Failure::Evicted) if evictions < settings.rejoins => evictions += 1,
            Exit::Failed(failure) => return Err(failure),
        }
        parameters.check_deadline()?;
    }
}
