//! Who is stalled. Each handle notes which thread is inside it, and an onlooker compares notes.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::os::thread;
use crate::protocol::Shared;

/// A thread that is stuck in an update, from [`GlobalResource::stalled`](crate::GlobalResource::stalled).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stalled {
    /// The kernel's id of the thread, as `ps -L` and debuggers show it.
    pub thread_id: u32,
    /// The kernel's name for it: for a spawned task, the first 15 bytes of the task's name.
    pub thread_name: Option<String>,
    /// True if the queue is waiting for it. False if it is outside the queue: it was evicted, or
    /// is waiting at its core's gate.
    pub holds_queue: bool,
}

/// A count of accesses in the high half and, during an access, its thread's id in the low half.
/// Relaxed throughout: it is only ever shown to people.
#[derive(Default)]
pub(super) struct Visit(CachePadded<AtomicU64>);

pub(super) struct Visiting<'a>(&'a Visit, u64);

impl Visit {
    #[inline]
    pub fn begin(&self, thread: u32) -> Visiting<'_> {
        let count = self.0.load(Relaxed).wrapping_add(1 << 32);
        self.0.store(count + u64::from(thread), Relaxed);
        Visiting(self, count)
    }
}

impl Drop for Visiting<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(self.1, Relaxed);
    }
}

/// The visits of a resource's handles, by id.
#[derive(Default)]
pub(super) struct Register(Mutex<BTreeMap<u8, Arc<Visit>>>);

impl Register {
    fn visits(&self) -> MutexGuard<'_, BTreeMap<u8, Arc<Visit>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn visit_of(&self, id: u8) -> Arc<Visit> {
        Arc::clone(self.visits().entry(id).or_default())
    }

    /// Each visit under way that is not waiting its turn, and whether it holds the queue.
    fn busy<T>(&self, shared: &Shared<T>) -> Vec<(u8, u64, bool)> {
        let (queued, holder) = shared.queued();
        let visits = self.visits();
        let visits = visits
            .iter()
            .map(|(&id, v)| (id, v.0.load(Relaxed), holder == Some(id)));
        visits
            .filter(|&(id, visit, holds)| visit as u32 != 0 && (holds || !queued.contains(&id)))
            .collect()
    }

    pub fn stalled<T>(&self, shared: &Shared<T>, period: Duration) -> Vec<Stalled> {
        let before = self.busy(shared);
        std::thread::sleep(period);
        let mut busy = self.busy(shared);
        busy.retain(|now| before.iter().any(|then| (then.0, then.1) == (now.0, now.1)));
        let describe = |(_, visit, holds_queue)| Stalled {
            thread_id: visit as u32,
            thread_name: thread::name(visit as u32),
            holds_queue,
        };
        busy.into_iter().map(describe).collect()
    }
}
