//! Updates from ordinary threads, which never stand in the queue.

use std::sync::Arc;

use super::counters::HandleCounters;
use super::parameters::{Execution, Failure, Parameters, TimedOut};
use super::state::WriterState;
use super::writer::Writer;
use crate::protocol::buffers::hazard::Readers;
use crate::protocol::lease::Lease;
use crate::protocol::queue::BufferIndex;
use crate::protocol::resource::{Copier, Resource};
use crate::protocol::waiting::wait::{Goal, wait};
use crate::section::Verdict;
use crate::step::Step;
use crate::sync::probe;

/// How often an ordinary thread stands back for a joiner that has announced itself. Not for ever,
/// since the joiner may have stalled.
const COURTESIES: u32 = 16;

/// A writer that commits only between the tasks' requests, and so never delays one.
pub(crate) struct RawUpdater<T>(Writer<T>);

impl<T> RawUpdater<T> {
    /// `lease` is of a writer's slot.
    pub fn new(lease: Lease<T>) -> Self {
        let writer = Writer::new(lease);
        writer.lease.watch();
        Self(writer)
    }

    pub fn counters(&self) -> &Arc<HandleCounters> {
        &self.0.counters
    }

    pub fn copier(&self) -> Copier<T> {
        self.0.copier()
    }

    /// Executes and commits, until that works or `parameters` run out. `execute` is as for a task.
    pub fn access<R, E>(
        &mut self,
        parameters: Parameters<'_>,
        mut execute: impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Result<R, E>, Failure> {
        let ended = loop {
            if let Some(ended) = self.attempt(parameters, &mut execute).transpose() {
                break ended;
            }
        };
        self.0.lease.slot().clear_hazard();
        ended
    }

    fn attempt<R, E>(
        &mut self,
        parameters: Parameters<'_>,
        execute: &mut impl FnMut(&T, &mut T, &Execution<'_>) -> Verdict<R, E>,
    ) -> Result<Option<Result<R, E>>, Failure> {
        let (resource, slot) = (&*self.0.lease.resource, self.0.lease.slot());
        let (region, state, counters) = (resource.region(), &mut *self.0.state, &*self.0.counters);
        slot.clear_hazard();
        state.prepare_spare(region);
        // The hazard lasts until the commit, so the same index means the same state.
        let source = slot.protect_latest(region);
        let execution = Execution::new(region, source);
        let run = |before: &T, after: &mut T| execute(before, after, &execution);
        // SAFETY: `source` was committed under our hazard, and writers watch our slot.
        // `prepare_spare` has seen the spare unread, and nobody can name it until we commit it.
        let verdict =
            unsafe { resource.open(state.id, &resource.buffers.pair(source, state.spare), run) };
        probe(Step::Executed);
        match verdict {
            _ if execution.is_stale() => counters.data_reexecutions.add(1),
            Verdict::Decline(reason) => return Ok(Some(Err(reason))),
            Verdict::Fault => parameters.charge(counters)?,
            Verdict::Pass(value) => {
                if commit_when_idle(resource, state, source, parameters)? {
                    state.spare_readers = Readers::Watched;
                    state.committed(counters, source);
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
    resource: &Resource<T>,
    state: &mut WriterState,
    source: BufferIndex,
    parameters: Parameters<'_>,
) -> Result<bool, TimedOut> {
    let (control, region) = (&resource.control, resource.region());
    let mut courtesies = 0..COURTESIES;
    control.refresh(&mut state.view);
    loop {
        let word = state.view.word;
        if word.committed() != source {
            return Ok(false);
        }
        if word.is_idle() && !(region.has_announcements() && courtesies.next().is_some()) {
            probe(Step::Commit);
            if region.swap(word, word.with_committed(state.spare)).is_ok() {
                return Ok(true);
            }
            control.refresh(&mut state.view);
            continue;
        }
        parameters.check_deadline()?;
        wait(
            control,
            &resource.settings,
            state,
            &parameters,
            Goal::Gap(source),
        )?;
    }
}
