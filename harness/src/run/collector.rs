//! Drains the threads' events on an ordinary thread, and keeps a bounded part of them.

use std::collections::VecDeque;

use left_rs::analysis::TaskSet;
use rtrb::{Consumer, Producer, RingBuffer};

use super::event::{Event, Kind};
use crate::output::timeline::JobSpan;

/// Shared out among the tasks' rings.
const RING_EVENTS: usize = 1 << 16;
const SMALLEST_RING: usize = 512;
const RECENT_EVENTS: usize = 1 << 15;
/// Around each task's worst job. The worst of all is drawn, and keeps as many as are recent.
const WINDOW_EVENTS: usize = 4_000;
/// How many events a trace keeps from the start of the run.
pub const TRACE_EVENTS: usize = 200_000;

/// A task's worst job, and what all cores did around it.
pub struct Window {
    pub job: JobSpan,
    pub events: Vec<Event>,
    /// Whether events from before the job's end did not fit.
    pub cut: bool,
    pub capacity: usize,
}

impl Window {
    fn shrink(&mut self) {
        self.capacity = WINDOW_EVENTS;
        self.cut |= self.events.len() > WINDOW_EVENTS;
        self.events.truncate(WINDOW_EVENTS);
        self.events.shrink_to(WINDOW_EVENTS);
    }

    fn offer(&mut self, event: Event) {
        let range = self.job.surroundings();
        if event.end >= *range.start() && event.start <= *range.end() {
            if self.events.len() < self.capacity {
                self.events.push(event);
            } else {
                self.cut |= event.start <= self.job.end();
            }
        }
    }
}

pub struct Collector<'a> {
    set: &'a TaskSet,
    rings: Vec<Consumer<Event>>,
    recent: VecDeque<Event>,
    /// The latest end among the events that have left `recent`.
    forgotten: Option<u64>,
    pub windows: Vec<Option<Window>>,
    pub trace: Option<Vec<Event>>,
}

impl<'a> Collector<'a> {
    /// Also returns each task's end of its ring.
    pub fn new(set: &'a TaskSet, trace: bool) -> (Self, Vec<Producer<Event>>) {
        let tasks = set.tasks().len();
        let ring = |_| RingBuffer::new((RING_EVENTS / tasks).max(SMALLEST_RING));
        let (producers, rings) = (0..tasks).map(ring).unzip();
        let collector = Self {
            set,
            rings,
            recent: VecDeque::with_capacity(RECENT_EVENTS),
            forgotten: None,
            windows: (0..tasks).map(|_| None).collect(),
            trace: trace.then(|| Vec::with_capacity(TRACE_EVENTS)),
        };
        (collector, producers)
    }

    pub fn drain(&mut self) {
        for task in 0..self.rings.len() {
            let mut worst = self.windows[task].as_ref().map(|old| old.job.response);
            let mut job = None;
            // Only what is there now, or a busy task would keep us here.
            for _ in 0..self.rings[task].slots() {
                let event = self.rings[task].pop().expect("the slot was counted");
                self.keep(event);
                if event.kind == Kind::Job && Some(event.end - event.start) > worst {
                    (worst, job) = (Some(event.end - event.start), Some(event));
                }
            }
            if let Some(job) = job {
                self.open_window(JobSpan::new(self.set, task, job.start, job.end - job.start));
            }
        }
    }

    fn open_window(&mut self, job: JobSpan) {
        let mut others = self.windows.iter().flatten();
        let is_worst = others.all(|other| other.job.share() <= job.share());
        if is_worst {
            self.windows.iter_mut().flatten().for_each(Window::shrink);
        }
        let mut window = Window {
            job,
            events: Vec::new(),
            cut: self.forgotten > Some(job.release),
            capacity: if is_worst {
                RECENT_EVENTS
            } else {
                WINDOW_EVENTS
            },
        };
        self.recent.iter().for_each(|&event| window.offer(event));
        self.windows[job.task] = Some(window);
    }

    fn keep(&mut self, event: Event) {
        if self.recent.len() == RECENT_EVENTS {
            self.forgotten = self
                .forgotten
                .max(self.recent.pop_front().map(|event| event.end));
        }
        self.recent.push_back(event);
        self.windows
            .iter_mut()
            .flatten()
            .for_each(|window| window.offer(event));
        if let Some(trace) = self
            .trace
            .as_mut()
            .filter(|trace| trace.len() < TRACE_EVENTS)
        {
            trace.push(event);
        }
    }
}
