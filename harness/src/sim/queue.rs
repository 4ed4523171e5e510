//! What the scheduler asks of a global resource, whatever its protocol.

use super::Section;
use super::context::Context;

/// A request that leaves its queue.
#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub task: usize,
    /// Otherwise the job must make the request again.
    pub committed: bool,
}

pub(super) trait ResourceQueue {
    fn join(&mut self, task: usize, section: Section, now: u64);

    /// Starts the executions that may start, once all of an instant's requests have joined.
    /// Returns when the next execution ends.
    fn start_executions(&mut self, context: &mut Context) -> Option<u64>;

    /// Judges the executions that have ended, and adds the requests that leave to `exits`.
    fn end_executions(&mut self, context: &mut Context, exits: &mut Vec<Exit>);

    /// A more urgent job wants the core of a task that yields. Returns whether its request left.
    fn give_way(&mut self, _task: usize, _context: &mut Context) -> bool {
        false
    }
}
