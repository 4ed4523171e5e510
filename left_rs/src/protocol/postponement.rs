//! How a best-effort task puts off joining a busy queue.
//!
//! With more threads than CPUs, most of a FIFO queue is asleep, and each commit then costs a
//! wake-up. So such a task stays outside, and leaves the resource to those that are running, until
//! it can be next or its patience is spent.

use super::control::Control;
use super::eviction::Look;
use super::parameters::Parameters;
use super::region::Region;
use super::resource::Settings;
use super::scheduler::Scheduler;
use super::slot::WriterState;
use super::word::Word;
use crate::section::Retry;
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::{self, probe};

/// In nanoseconds. Later sleeps last as long as the wait so far, up to a quarter of the patience.
const FIRST_SLEEP: u64 = 20_000;
/// A round wakes all its members, so behind this many a best-effort request does not retry in place.
const LONG_QUEUE: usize = 8;

/// Whether a request would wait for one thread at most, which is not asleep.
fn is_inviting(region: &Region, word: Word) -> bool {
    // Relaxed: only a hint.
    let awake = |id| region.writer(id).sleeping.load(Relaxed) == 0;
    word.is_idle() || word.only_request().is_some_and(awake)
}

/// Waits outside the queue, for a bounded time, and returns the policy to join with.
#[cold]
pub(super) fn postpone(
    control: &Control,
    settings: &Settings,
    state: &mut WriterState,
    parameters: Parameters<'_>,
    scheduler: &dyn Scheduler,
) -> Retry {
    let region = control.region();
    if settings.postponement == 0 || is_inviting(region, region.peek()) {
        return parameters.retry;
    }
    let began = sync::now();
    // Half of the time to a deadline is left for the queue.
    let left = parameters
        .deadline
        .unwrap_or(u64::MAX)
        .saturating_sub(began);
    let patience = (settings.postponement * u64::from(region.writers.len())).min(left / 2);
    scheduler.wait_begins();
    let retry = loop {
        probe(Step::Postponed);
        region.spin(region.peek());
        control.refresh(&mut state.view);
        let now = sync::now();
        if is_inviting(region, state.view.word) || now - began >= patience {
            let long = state.view.queue().entries().len() >= LONG_QUEUE;
            break if long {
                Retry::Requeue
            } else {
                parameters.retry
            };
        }
        let Look::Again(next_look) = state.look_at_holder(control, settings, now) else {
            continue;
        };
        if now - began >= parameters.spin {
            let sleep = (now - began).min(patience / 4).max(FIRST_SLEEP);
            let until = (now + sleep).min(began + patience);
            sync::sleep_until(until.min(next_look.unwrap_or(until)));
        }
    };
    scheduler.wait_ends();
    retry
}
