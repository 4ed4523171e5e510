//! Who is stalled: an onlooker compares what the handles were doing at two moments.

use std::time::Duration;

use crate::os::thread;
use crate::protocol::queue::{Id, Turn};
use crate::protocol::{Activity, Control};

/// A thread that is stuck in an update, from [`GlobalResource::stalled`](crate::GlobalResource::stalled).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stalled {
    /// The kernel's id of the thread, as `ps -L` and debuggers show it.
    pub thread_id: u32,
    /// The kernel's name for it: for a spawned task, the first 15 bytes of the task's name.
    pub thread_name: Option<String>,
    /// True if the round is waiting for it. False if it is not a member: it was evicted, is waiting
    /// at its core's gate, or stopped before its turn.
    pub holds_queue: bool,
}

/// This process's updates that are not waiting for others, each with its turn.
fn busy(control: &Control) -> Vec<((Id, Activity), Turn)> {
    let (queue, namespace) = (control.snapshot(), control.memory.namespace());
    let busy = |id| {
        let (activity, turn) = (control.region().activity(id, namespace)?, queue.turn(id));
        // One whose wait is over and who has not noticed is stuck too.
        let waits = activity.is_waiting() && !matches!(turn, Turn::First | Turn::Stale);
        (!waits && thread::exists(activity.thread)).then_some(((id, activity), turn))
    };
    (0..=Id::MAX).filter_map(busy).collect()
}

pub(super) fn stalled(control: &Control, period: Duration) -> Vec<Stalled> {
    let before = busy(control);
    std::thread::sleep(period);
    let describe = |((_, activity), turn): ((Id, Activity), Turn)| Stalled {
        thread_id: activity.thread,
        thread_name: thread::name(activity.thread),
        holds_queue: !matches!(turn, Turn::Absent | Turn::Wait),
    };
    let after = busy(control).into_iter();
    let unchanged = after.filter(|(now, _)| before.iter().any(|(then, _)| then == now));
    unchanged.map(describe).collect()
}
