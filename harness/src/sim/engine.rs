//! The event loop, which takes each job through its sections.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use left_rs::analysis::{Protocol, Retry, TaskSet};

use super::context::{Context, Observed};
use super::lock::Lock;
use super::queue::{Exit, ResourceQueue};
use super::ready::{Rank, ReadyQueue};
use super::rounds::Rounds;
use super::{Scenario, Section};
use crate::output::timeline::{Activity, Moment, Timeline};
use crate::time::nanos;

/// Runs every job of `scenario` to its end, and says what each task did.
///
/// The run must end within `u64` nanoseconds; [`Simulation`](super::Simulation) checks that.
pub fn simulate(
    set: &TaskSet,
    protocol: Protocol,
    scenario: &mut dyn Scenario,
    timeline: Option<&mut Timeline>,
) -> Vec<Observed> {
    let set = set.for_protocol(protocol);
    Engine::new(Context::new(&set, protocol, scenario, timeline)).run()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// This core's execution ends, unless it has been preempted since.
    EndOnCore(usize),
    /// An execution ends in this resource's queue.
    EndInQueue(usize),
    /// This task's job can run.
    Ready(usize),
}

#[derive(Clone, Copy, Default)]
struct Job {
    core: usize,
    release: u64,
    rank: Rank,
    /// Absent during the release overhead, which cannot fault.
    section: Option<Section>,
    /// The time left in the current execution, and whether it will fault.
    execution: Option<(u64, bool)>,
}

#[derive(Default)]
struct Core {
    ready: ReadyQueue,
    /// The task, and when its execution started or resumed.
    running: Option<(usize, u64)>,
    /// The task that stands in a queue, and the resource. Nothing preempts it unless it yields.
    request: Option<(usize, usize)>,
}

struct Engine<'a> {
    context: Context<'a>,
    jobs: Vec<Job>,
    cores: Vec<Core>,
    queues: Vec<Box<dyn ResourceQueue>>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    changed_cores: Vec<usize>,
    changed_queues: Vec<usize>,
}

impl<'a> Engine<'a> {
    fn new(context: Context<'a>) -> Self {
        let (set, numbers) = (context.set, context.set.cores());
        let jobs = set.tasks().iter().map(|task| Job {
            core: numbers.partition_point(|&number| number < task.core),
            ..Job::default()
        });
        let queue = |resource| -> Box<dyn ResourceQueue> {
            match context.has_rounds() {
                true => Box::new(Rounds::new(resource)),
                false => Box::new(Lock::new(resource)),
            }
        };
        Self {
            jobs: jobs.collect(),
            cores: numbers.iter().map(|_| Core::default()).collect(),
            queues: (0..set.resources().len()).map(queue).collect(),
            events: BinaryHeap::new(),
            changed_cores: Vec::new(),
            changed_queues: Vec::new(),
            context,
        }
    }

    fn run(mut self) -> Vec<Observed> {
        (0..self.jobs.len()).for_each(|task| self.next_job(task, None));
        let mut exits = Vec::new();
        while let Some(Reverse((now, event))) = self.events.pop() {
            self.context.now = now;
            match event {
                Event::EndOnCore(core) => self.end_execution(core),
                Event::EndInQueue(resource) => {
                    self.queues[resource].end_executions(&mut self.context, &mut exits);
                    self.changed_queues.push(resource);
                    exits.drain(..).for_each(|exit| self.leave_queue(exit));
                }
                Event::Ready(task) => self.start_job(task),
            }
            let next = self.events.peek();
            if next.is_none_or(|Reverse((time, _))| *time > now) {
                self.finish_instant();
            }
        }
        self.context.observed
    }

    /// Cores choose after all of an instant's events, and executions in a queue start last.
    /// Simultaneous requests queue by core number.
    fn finish_instant(&mut self) {
        self.changed_cores
            .sort_unstable_by_key(|&core| Reverse(core));
        while let Some(core) = self.changed_cores.pop() {
            self.dispatch(core);
        }
        self.changed_queues.sort_unstable();
        self.changed_queues.dedup();
        while let Some(resource) = self.changed_queues.pop() {
            if let Some(end) = self.queues[resource].start_executions(&mut self.context) {
                self.events
                    .push(Reverse((end, Event::EndInQueue(resource))));
            }
        }
    }

    /// A late job delays its successor, so a task has one job at a time and no backlog to store.
    fn next_job(&mut self, task: usize, previous: Option<u64>) {
        let context = &mut self.context;
        if let Some(release) = context.scenario.next_job(task, previous) {
            self.jobs[task].release = release;
            context.mark(task, None, Moment::Release, release);
            let latency = nanos(context.set.overheads().latency);
            let ready = release + context.scenario.jitter(task) + context.scenario.length(latency);
            self.events
                .push(Reverse((ready.max(context.now), Event::Ready(task))));
        }
    }

    fn start_job(&mut self, task: usize) {
        self.context.start_job(task);
        let priority = self.priority(task);
        let job = &mut self.jobs[task];
        job.rank = self.cores[job.core].ready.add(task, priority);
        self.changed_cores.push(job.core);
        match nanos(self.context.set.overheads().release) {
            0 => self.next_section(task),
            overhead => job.execution = Some((overhead, false)),
        }
    }

    fn next_section(&mut self, task: usize) {
        let job = &mut self.jobs[task];
        job.section = self.context.scenario.next_section(task);
        if job.section.is_none() {
            let release = job.release;
            self.cores[job.core].ready.remove(job.rank);
            self.context.end_job(task, release);
            self.next_job(task, Some(release));
        }
    }

    fn priority(&self, task: usize) -> i64 {
        self.context.set.tasks()[task].priority
    }

    /// Gives the core to its most urgent job, if it can be had.
    fn dispatch(&mut self, core: usize) {
        let Some(task) = self.cores[core].ready.first() else {
            return;
        };
        let running = self.cores[core].running;
        if running.is_some_and(|(current, _)| current == task) || !self.pass_gate(core, task) {
            return;
        }
        self.preempt(core);
        let (now, job) = (self.context.now, self.jobs[task]);
        if let Some(section) = job.section {
            if let Some(resource) = self.context.queue_of(section) {
                self.cores[core].request = Some((task, resource));
                self.queues[resource].join(task, section, now);
                self.changed_queues.push(resource);
                return;
            }
            if let Section::Critical(resource) = section {
                self.set_ceiling(task, self.context.set.resources()[resource].ceiling);
            }
        }
        let begin = |section| {
            let length = self.context.execution(task, section);
            (length, self.context.faults(task, section))
        };
        if let Some((left, faults)) = job.execution.or_else(|| job.section.map(begin)) {
            self.jobs[task].execution = Some((left, faults));
            self.cores[core].running = Some((task, now));
            self.events
                .push(Reverse((now + left, Event::EndOnCore(core))));
        }
    }

    /// Whether the core has no request in a queue, or that request gives way to `task`.
    fn pass_gate(&mut self, core: usize, task: usize) -> bool {
        let Some((holder, resource)) = self.cores[core].request else {
            return true;
        };
        let yields = self.context.retry(holder) == Retry::Yield
            && self.priority(task) > self.priority(holder)
            && self.queues[resource].give_way(holder, &mut self.context);
        if yields {
            self.cores[core].request = None;
            self.changed_queues.push(resource);
        }
        yields
    }

    /// Takes the core from its running job.
    fn preempt(&mut self, core: usize) {
        let Some((task, since)) = self.cores[core].running.take() else {
            return;
        };
        let (now, job) = (self.context.now, &mut self.jobs[task]);
        if let Some((left, faults)) = &mut job.execution {
            *left -= now - since;
            let activity = match job.section {
                _ if *faults => Activity::Faulted,
                Some(Section::Critical(_)) => Activity::Critical,
                Some(Section::Read(_)) => Activity::Read,
                _ => Activity::Work,
            };
            let resource = job.section.and_then(Section::resource);
            self.context.span(task, resource, activity, since, now);
        }
    }

    fn end_execution(&mut self, core: usize) {
        let Some((task, since)) = self.cores[core].running else {
            return;
        };
        let (now, job) = (self.context.now, self.jobs[task]);
        let Some((_, faults)) = job.execution.filter(|&(left, _)| since + left == now) else {
            return;
        };
        self.preempt(core);
        self.changed_cores.push(core);
        self.jobs[task].execution = None;
        if !faults || self.context.retry(task) != Retry::InPlace {
            self.set_ceiling(task, None);
        }
        let resource = job.section.and_then(Section::resource);
        if faults {
            return self.context.mark(task, resource, Moment::Fault, now);
        }
        if let Some(Section::Critical(_)) = job.section {
            self.context.mark(task, resource, Moment::Commit, now);
        }
        self.next_section(task);
    }

    fn leave_queue(&mut self, Exit { task, committed }: Exit) {
        let core = self.jobs[task].core;
        self.cores[core].request = None;
        self.changed_cores.push(core);
        if committed {
            self.next_section(task);
        }
    }

    fn set_ceiling(&mut self, task: usize, ceiling: Option<i64>) {
        let own = self.priority(task);
        let job = &mut self.jobs[task];
        let ready = &mut self.cores[job.core].ready;
        ready.set_ceiling(&mut job.rank, ceiling, own);
    }
}
