//! The body and the acceptance test of every section, with the faults and stalls put into them.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rtrb::Producer;

use super::Settings;
use super::block::Block;
use super::event::{Event, Kind, SectionId};
use crate::time::{self, nanos};

/// A stalled thread looks this often whether the run is over.
const STALL_SLICE: u64 = 20_000_000;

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
pub struct Lane {
    task: usize,
    random: ChaCha8Rng,
    events: Producer<Event>,
    stalled: bool,
    pub injected: u64,
    pub stalls: u64,
    pub replicas: u64,
    pub dropped_events: u64,
}

impl Lane {
    pub fn new(task: usize, seed: u64, events: Producer<Event>) -> Self {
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
pub struct Stage {
    pub settings: Settings,
    /// During the run only its own thread locks a lane, so nobody ever waits.
    pub lanes: Vec<CachePadded<Mutex<Lane>>>,
    /// When unfinished jobs are given up. Relaxed throughout: nothing is read through it.
    pub halt_at: AtomicU64,
}

/// The stage, once the time of the first releases is known.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub stage: &'a Stage,
    pub start: Instant,
}

impl Scene<'_> {
    pub fn time(&self, instant: Instant) -> u64 {
        nanos(instant.saturating_duration_since(self.start))
    }

    pub fn now(&self) -> u64 {
        self.time(Instant::now())
    }

    pub fn is_halted(&self) -> bool {
        self.now() >= self.stage.halt_at.load(Relaxed)
    }

    /// The calling thread's.
    pub fn lane(&self) -> MutexGuard<'_, Lane> {
        let task = current_task().expect("sections run inside jobs");
        self.stage.lanes[task].lock().expect("no job has panicked")
    }

    /// Spins until the thread's processor time is `until`, so preemption does not shorten the work.
    fn burn(&self, until: u64) {
        loop {
            // Reading processor time is a system call, so most of the spin watches the wall clock.
            let before = self.now();
            let left = until.saturating_sub(time::thread_cpu());
            if left == 0 || self.is_halted() {
                return;
            }
            while self.now()
                < before
                    .saturating_add(left)
                    .min(self.stage.halt_at.load(Relaxed))
            {}
        }
    }

    fn stall(&self) {
        let until = self.now().saturating_add(nanos(self.stage.settings.stall));
        while self.now() < until && !self.is_halted() {
            let left = until.saturating_sub(self.now());
            std::thread::sleep(Duration::from_nanos(left.min(STALL_SLICE)));
        }
    }
}

/// One segment or access, over all its executions on any thread.
///
/// The atomics are relaxed throughout. The owner reads them after the access, and the protocol
/// orders every helper's last write before that.
pub struct Section<'a> {
    scene: Scene<'a>,
    id: SectionId,
    resource: Option<usize>,
    global: bool,
    length: u64,
    /// The faults that may still be injected. Replicas draw on it together, so it is never overspent.
    allowance: AtomicU32,
    /// Executions with no fault.
    pub clean: AtomicU64,
    /// Executions with one.
    pub damaged: AtomicU64,
}

impl<'a> Section<'a> {
    pub fn new(
        scene: Scene<'a>,
        id: SectionId,
        resource: Option<usize>,
        global: bool,
        length: u64,
        budget: u32,
    ) -> Self {
        Self {
            scene,
            id,
            resource,
            global,
            length,
            allowance: budget.into(),
            clean: 0.into(),
            damaged: 0.into(),
        }
    }

    pub fn body(&self, copy: &mut Block) {
        let (settings, mut lane) = (&self.scene.stage.settings, self.scene.lane());
        copy.advance();
        lane.replicas += u64::from(lane.task != self.id.owner);
        if lane.random.random_bool(settings.fault_rate) && self.take_allowance() {
            copy.flip(lane.random.random());
            lane.injected += 1;
            self.damaged.fetch_add(1, Relaxed);
        } else {
            self.clean.fetch_add(1, Relaxed);
        }
        lane.stalled = self.global && lane.random.random_bool(settings.stall_rate);
        if lane.stalled {
            lane.stalls += 1;
            self.scene.stall();
        }
    }

    fn take_allowance(&self) -> bool {
        self.allowance
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .is_ok()
    }

    /// Checks the copy, and then burns what the copy, the body and the check have left of the length.
    pub fn test(&self, copy: &Block) -> bool {
        let passed = !self.scene.stage.settings.acceptance_test || copy.matches_checksum();
        self.scene.burn(copy.began.cpu.saturating_add(self.length));
        let mut lane = self.scene.lane();
        let kind = Kind::Execution {
            section: self.id,
            resource: self.resource,
            length: self.length,
            passed,
            stalled: lane.stalled,
        };
        lane.record(self.scene.time(copy.began.wall), self.scene.now(), kind);
        passed
    }
}
