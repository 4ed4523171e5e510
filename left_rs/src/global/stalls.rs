//! Who is stalled: an onlooker compares what the handles were doing at two moments.

use std::time::Duration;

use super::accesses::Accesses;
use crate::os::thread;
use crate::protocol::Control;
use crate::protocol::queue::{Id, Turn};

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

/// An access that is not waiting for others.
struct Busy {
    id: Id,
    /// Its counts of requests and of waits.
    progress: (u64, u64),
    thread_id: u32,
    holds_queue: bool,
}

fn busy(accesses: &Accesses, control: &Control) -> Vec<Busy> {
    let queue = control.snapshot();
    let busy = |id| {
        let task = accesses.task(id)?;
        let progress = (control.region().requests(id), accesses.waits(id));
        let turn = queue.turn(id);
        // One whose wait is over and who has not noticed is stuck too.
        let waits = progress.1 % 2 == 1 && !matches!(turn, Turn::First | Turn::Stale);
        (!waits).then(|| Busy {
            id,
            progress,
            thread_id: task.thread(),
            holds_queue: !matches!(turn, Turn::Absent | Turn::Wait),
        })
    };
    (0..=Id::MAX).filter_map(busy).collect()
}

pub(super) fn stalled(accesses: &Accesses, control: &Control, period: Duration) -> Vec<Stalled> {
    let before = busy(accesses, control);
    std::thread::sleep(period);
    let unchanged = |now: &Busy| {
        let same = |then: &Busy| (then.id, then.progress) == (now.id, now.progress);
        before.iter().any(same)
    };
    let describe = |now: Busy| Stalled {
        thread_id: now.thread_id,
        thread_name: thread::name(now.thread_id),
        holds_queue: now.holds_queue,
    };
    let after = busy(accesses, control).into_iter();
    after.filter(unchanged).map(describe).collect()
}
