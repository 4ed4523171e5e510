//! An access: one request after another, with a short way for one that is alone.

use std::sync::Arc;

use super::control::Control;
use super::counters::HandleCounters;
use super::hazard::Readers;
use super::join::{join, withdraw};
use super::parameters::{Execution, Failure, Parameters, TimedOut};
use super::postponement::postpone;
use super::queue::Id;
use super::region::Region;
use super::request::{Exit, Request, Start, execute_once, left};
use super::resource::Resource;
use super::scheduler::Scheduler;
use super::slot::{Lease, WriterState};
use super::word::Word;
use crate::section::Verdict;
use crate::step::Step;
use crate::sync::probe;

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

    pub fn copier(&self) -> fn(&mut T, &T) {
        self.lease.resource.copy.unwrap_or(T::clone_from)
    }

    /// Makes requests until one ends the access. Each lasts no longer than the guard that
    /// `protect` returns (rule 9). `execute` gets the state and a private copy of it.
    #[inline]
    pub fn access<R, E, G>(
        &mut self,
        parameters: Parameters<'_>,
        scheduler: impl Scheduler + Copy,
        mut protect: impl FnMut() -> Result<G, TimedOut>,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let (resource, state, counters) =
            (&*self.lease.resource, &mut *self.state, &*self.counters);
        let (control, settings, region) =
            (&resource.control, &resource.settings, resource.region());
        let mut evictions = 0;
        loop {
            let mut parameters = parameters;
            if !parameters.real_time && !region.peek().is_idle() {
                parameters.retry = postpone(control, settings, state, parameters, &{ scheduler });
            }
            let exit = {
                // Loads cannot pass an atomic swap, so these come before the first.
                let mut pair = resource
                    .buffers
                    .pair(state.view.word.committed(), state.spare);
                let is_final = parameters.is_final();
                let _guard = protect()?;
                let alone = join(control, region, settings, state, is_final);
                probe(Step::Joined);
                let on_panic = OnPanic(control, state);
                // After the join, so that it overlaps with waiting and commits cannot prolong it.
                on_panic.1.prepare_spare(region);
                let verdict = alone.map(|joined| {
                    let (source, spare) = (joined.committed(), on_panic.1.spare);
                    if (pair.source, pair.spare) != (source, spare) {
                        pair = resource.buffers.pair(source, spare);
                    }
                    scheduler.execution_begins();
                    // SAFETY: the join has confirmed the source, and protected it if we, the first
                    // member, can be evicted. `prepare_spare` has seen the spare unread.
                    unsafe { execute_once(resource, on_panic.1.id, counters, &pair, &mut execute) }
                });
                std::mem::forget(on_panic);
                let start = match alone.zip(verdict) {
                    None => Start::Joined,
                    Some((joined, verdict)) => {
                        match end_alone(resource, region, state, counters, joined, verdict) {
                            Ok(value) => return Ok(Ok(value)),
                            Err(verdict) => Start::Executed(verdict),
                        }
                    }
                };
                Request::run(
                    resource,
                    state,
                    counters,
                    parameters,
                    scheduler,
                    start,
                    &mut execute,
                )
            };
            match exit {
                Exit::Done(result) => return Ok(result),
                Exit::Requeued => {}
                Exit::Failed(Failure::Evicted) if evictions < settings.rejoins => evictions += 1,
                Exit::Failed(failure) => return Err(failure),
            }
            parameters.check_deadline()?;
        }
    }
}

/// Withdraws a request that panics.
struct OnPanic<'a>(&'a Control, &'a mut WriterState);

impl Drop for OnPanic<'_> {
    fn drop(&mut self) {
        withdraw(self.0, self.1);
    }
}

/// Ends the first execution of a request that found the queue empty, and made the word `joined`.
/// If it has passed and is still alone, it commits and leaves; otherwise its verdict is left to
/// `Request`.
///
/// `Request` would do the same, but here everything stays in registers, which halves the cost.
#[inline(always)]
fn end_alone<T, R, E>(
    resource: &Resource<T>,
    region: &Region,
    state: &mut WriterState,
    counters: &HandleCounters,
    joined: Word,
    verdict: Option<Verdict<R, E>>,
) -> Result<R, Option<Verdict<R, E>>> {
    if resource.settings.overrun_limit.is_some() {
        region.writer(state.id).clear_hazard();
    }
    let Some(Verdict::Pass(value)) = verdict else {
        state.view.word = joined;
        return Err(verdict);
    };
    let idle = Word::idle(joined.round() + 1, state.spare);
    probe(Step::Commit);
    if region.swap(joined, idle).is_err() {
        state.view.word = joined;
        return Err(Some(Verdict::Pass(value)));
    }
    state.view.word = idle;
    state.committed(resource, counters, joined.committed(), Readers::Watched);
    left(counters, 0, 0, 1);
    Ok(value)
}
