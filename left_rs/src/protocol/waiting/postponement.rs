//! How a best-effort task puts off joining a busy queue.
//!
//! With more threads than CPUs, most of a FIFO queue is asleep, and each commit then costs a
//! wake-up. So such a task stays outside, and leaves the resource to those that are running, until
//! it can be next or its patience is spent.

use super::eviction::Look;
use super::scheduler::Scheduler;
use crate::protocol::queue::ROUND_MASK;
use crate::protocol::queue::control::Control;
use crate::protocol::queue::word::Word;
use crate::protocol::region::Region;
use crate::protocol::request::parameters::Parameters;
use crate::protocol::resource::Settings;
use crate::protocol::slot::WriterState;
use crate::section::Retry;
use crate::step::Step;
use crate::sync::Ordering::Relaxed;
use crate::sync::{self, probe};

/// In nanoseconds. Later sleeps last as long as the wait so far, up to a quarter of the patience.
const FIRST_SLEEP: u64 = 20_000;
/// In nanoseconds. No task stays outside for longer.
const LONGEST: u64 = 250_000_000;
/// Once every writer could have had so many turns, progress no longer renews the patience.
const TURNS: u32 = 4;
/// A round wakes all its members, so behind this many a best-effort request does not retry in place.
const LONG_QUEUE: usize = 8;

/// Whether a request would wait for one thread at most, which is not asleep.
fn is_inviting(region: &Region, word: Word) -> bool {
    // Relaxed: only a hint.
    let awake = |id| region.writer(id).sleeping.load(Relaxed) == 0;
    word.is_idle() || word.only_request().is_some_and(awake)
}

/// Waits outside the queue, for a bounded time, and returns the policy to join with.
pub(crate) fn postpone(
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
    let latest = began + LONGEST.min(left / 2);
    let writers = region.writers.len();
    let patience = settings.postponement * u64::from(writers);
    control.refresh(&mut state.view);
    let first_round = state.view.round();
    let (mut rounds, mut end) = (0, latest.min(began + patience));
    scheduler.wait_begins();
    let retry = loop {
        probe(Step::Postponed);
        region.spin(region.peek());
        control.refresh(&mut state.view);
        let (now, passed) = (
            sync::now(),
            state.view.round().wrapping_sub(first_round) & ROUND_MASK,
        );
        // Long sections would wear everybody's patience out, and a real-time task would find them
        // all ahead of it. So it starts again at each round, for a while.
        if std::mem::replace(&mut rounds, passed) != passed && passed <= TURNS * writers {
            end = latest.min(now + patience);
        }
        if is_inviting(region, state.view.word) || now >= end {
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
            sync::sleep_until(end.min(now + sleep).min(next_look.unwrap_or(end)));
        }
    };
    scheduler.wait_ends();
    retry
}
