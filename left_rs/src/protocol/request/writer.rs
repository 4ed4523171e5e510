//! An access: one request after another.

use std::sync::Arc;

use super::counters::HandleCounters;
use super::join::join;
use super::parameters::{Execution, Failure, Parameters, TimedOut};
use super::rounds::{Executed, Exit, Request, Start};
use crate::protocol::queue::Id;
use crate::protocol::slot::{Lease, NEVER, WriterState};
use crate::protocol::waiting::postponement::postpone;
use crate::protocol::waiting::scheduler::Scheduler;
use crate::section::Verdict;

/// The right to make requests, one at a time.
pub(crate) struct Writer<T> {
    pub(crate) lease: Lease<T>,
    pub(crate) state: Box<WriterState>,
    pub counters: Arc<HandleCounters>,
}

impl<T> Drop for Writer<T> {
    fn drop(&mut self) {
        if self.lease.is_ours() {
            self.state.vacate(self.lease.resource.region());
        }
    }
}

impl<T: Clone> Writer<T> {
    /// `lease` is of a writer's slot.
    pub fn new(lease: Lease<T>) -> Self {
        let state = WriterState::reclaim(&lease);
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

    pub fn id(&self) -> Id {
        self.state.id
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
        self.state.open_short_way(&self.lease.resource.settings);
    }

    pub fn copier(&self) -> fn(&mut T, &T) {
        self.lease.resource.copy.unwrap_or(T::clone_from)
    }

    /// Makes requests until one ends the access. Each lasts no longer than the guard that
    /// `protect` returns (rule 9). `execute` gets the state and a private copy of it. `begun` is a
    /// request that has left the short way, with its guard.
    #[inline]
    pub fn access<R, E, G>(
        &mut self,
        parameters: Parameters<'_>,
        scheduler: &dyn Scheduler,
        mut begun: Option<(Executed<R, E>, G)>,
        mut protect: impl FnMut() -> Result<G, TimedOut>,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let (resource, state, counters) =
            (&*self.lease.resource, &mut *self.state, &*self.counters);
        let (control, settings) = (&resource.control, &resource.settings);
        let mut evictions = 0;
        state.alone_at = NEVER;
        resource.region().show_gate(state.id, parameters.gate);
        loop {
            let mut parameters = parameters;
            let (start, guard) = match begun.take() {
                Some((Executed(verdict), guard)) => (Start::Executed(verdict), guard),
                None => {
                    if !parameters.real_time {
                        parameters.retry =
                            postpone(control, settings, state, parameters, scheduler);
                    }
                    let guard = protect()?;
                    join(control, settings, state, parameters.is_final());
                    (Start::Joined, guard)
                }
            };
            let exit = Request::run(
                resource,
                state,
                counters,
                parameters,
                scheduler,
                start,
                &mut execute,
            );
            drop(guard);
            match exit {
                Exit::Done(result) => {
                    state.open_short_way(settings);
                    return Ok(result);
                }
                Exit::Requeued => {}
                Exit::Failed(Failure::Evicted) if evictions < settings.rejoins => evictions += 1,
                Exit::Failed(failure) => return Err(failure),
            }
            parameters.check_deadline()?;
        }
    }
}
