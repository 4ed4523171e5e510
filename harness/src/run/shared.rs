//! What the threads of a run share, and what each keeps for itself.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rtrb::Producer;

use super::Settings;
use super::event::{Event, Kind};

thread_local! {
    static CURRENT: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The task whose job the calling thread is in, if it is in one.
pub fn current_task() -> Option<usize> {
    CURRENT.get()
}

pub fn set_current_task(task: Option<usize>) {
    CURRENT.set(task);
}

/// What belongs to an executing thread. Under MSRP-FT that need not be the section's owner.
pub struct ThreadState {
    pub task: usize,
    pub random: ChaCha8Rng,
    events: Producer<Event>,
    /// Whether its current execution was stalled on purpose.
    pub stalled: bool,
    pub injected: u64,
    pub stalls: u64,
    pub replicas: u64,
    pub dropped_events: u64,
}

impl ThreadState {
    fn new(task: usize, seed: u64, events: Producer<Event>) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(task as u64);
        Self {
            task,
            random,
            events,
            stalled: false,
            injected: 0,
            stalls: 0,
            replicas: 0,
            dropped_events: 0,
        }
    }

    /// Wait-free: with the ring full, the event is dropped.
    pub fn record(&mut self, start: u64, end: u64, kind: Kind) {
        let event = Event {
            task: self.task,
            start,
            end,
            kind,
        };
        self.dropped_events += u64::from(self.events.push(event).is_err());
    }
}

/// What all threads of a run share.
pub struct RunState {
    pub settings: Settings,
    /// During the run only its own thread locks an entry, so nobody ever waits.
    threads: Vec<CachePadded<Mutex<ThreadState>>>,
    /// When unfinished jobs are given up. Relaxed throughout: nothing is read through it.
    pub halt_at: AtomicU64,
}

impl RunState {
    /// `rings` has each task's end of its ring of events.
    pub fn new(settings: Settings, rings: Vec<Producer<Event>>, halt_at: u64) -> Self {
        let thread = |(task, ring)| Mutex::new(ThreadState::new(task, settings.seed, ring)).into();
        Self {
            settings,
            threads: rings.into_iter().enumerate().map(thread).collect(),
            halt_at: halt_at.into(),
        }
    }

    pub fn thread(&self, task: usize) -> MutexGuard<'_, ThreadState> {
        self.threads[task].lock().expect("no job has panicked")
    }

    pub fn current_thread(&self) -> MutexGuard<'_, ThreadState> {
        self.thread(current_task().expect("sections run inside jobs"))
    }
}
