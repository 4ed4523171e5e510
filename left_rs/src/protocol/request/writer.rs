//! A task's update: the short way if it is open, and else one request after another.

use std::sync::Arc;

use super::alone::{self, Alone};
use super::counters::HandleCounters;
use super::join::join;
use super::parameters::{Execution, Failure, Requester};
use super::rounds::{Exit, Request, Start};
use super::state::{NEVER, WriterState};
use crate::protocol::lease::Lease;
use crate::protocol::queue::Id;
use crate::protocol::resource::Copier;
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
        // Once evicted, it reads its source from outside the queue, and such an evictor tells nobody.
        if lease.resource.settings.is_format_1 {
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
    pub fn open_short_way(&mut self, caller: super::activity::Caller) {
        self.state.caller = caller;
        drop(self.lease.slot().show_update(caller));
        self.state.prepare_spare(self.lease.resource.region());
        self.state.open_short_way(self.lease.resource.region());
    }

    #[inline]
    pub fn copier(&self) -> Copier<T> {
        self.lease.resource.copier
    }

    /// Makes requests until one ends the update. `execute` gets the state, and a private buffer that
    /// it must overwrite.
    #[inline(always)]
    pub fn access<Q: Requester, R, E>(
        &mut self,
        requester: Q,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let (resource, state) = (&*self.lease.resource, &mut *self.state);
        if alone::is_open(resource, state, requester.caller()) {
            if let Some(guard) = requester.try_protect() {
                let is_final = requester.parameters().is_final();
                // SAFETY: the way has just been seen open.
                match unsafe {
                    alone::attempt(resource, state, &self.counters, is_final, &mut execute)
                } {
                    Alone::Committed(value) => {
                        Q::leave(guard);
                        return Ok(Ok(value));
                    }
                    Alone::Busy => Q::leave(guard),
                    Alone::Queued(start) => {
                        return make_requests(self, requester, Some((start, guard)), &mut {
                            execute
                        });
                    }
                }
            }
        }
        // Moved, so that the short way need not keep it in memory.
        make_requests(self, requester, None, &mut { execute })
    }
}

type Execute<'a, T, R, E> = &'a mut dyn FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>;

/// The long way. `begun` is a request that has left the short way, with its guard.
#[inline(never)]
fn make_requests<T, Q: Requester, R, E>(
    writer: &mut Writer<T>,
    requester: Q,
    mut begun: Option<(Start<R, E>, Q::Guard)>,
    mut execute: Execute<'_, T, R, E>,
) -> Result<Result<R, E>, Failure> {
    let (resource, state) = (&*writer.lease.resource, &mut *writer.state);
    let counters = &*writer.counters;
    let (control, settings) = (&resource.control, &resource.settings);
    let mut evictions = 0;
    (state.alone_at, state.caller) = (NEVER, requester.caller());
    let _active = resource.region().writer(state.id).show_update(state.caller);
    loop {
        let mut parameters = requester.parameters();
        let mut postponement = Postponement::new(settings, &parameters);
        let (start, guard) = loop {
            if let Some(begun) = begun.take() {
                break begun;
            }
            if !postponement.has_room_at_once(control, &mut state.view) {
                wait(
                    control,
                    settings,
                    state,
                    &parameters,
                    Goal::Room(&mut postponement),
                )?;
                if Postponement::is_long(&mut state.view) {
                    parameters.retry = Retry::Requeue;
                }
            }
            let guard = requester.protect()?;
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
                    state.open_short_way(resource.region());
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
