//! The event loop, and the scheduler of each core.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use left_rs::analysis::{Protocol, Retry, TaskSet};

use super::queue::{Exit, Queue};
use super::{Scenario, Section};
use crate::output::timeline::{Activity, Mark, Moment, Span, Timeline};
use crate::time::nanos;

/// What one task did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// Jobs completed.
    pub jobs: u64,
    /// Jobs that ended after their deadline.
    pub deadline_misses: u64,
    /// Faults suffered.
    pub faults: u64,
    /// The longest time from a release to the end of that job, in nanoseconds.
    pub worst_response: u64,
    /// When that job was released.
    pub worst_release: u64,
}

/// Runs every job of `scenario` to its end, and says what each task did.
///
/// The run must end within `u64` nanoseconds; [`Simulation`](super::Simulation) checks that.
pub fn simulate(
    set: &TaskSet,
    protocol: Protocol,
    scenario: &mut dyn Scenario,
    timeline: Option<&mut Timeline>,
) -> Vec<Observed> {
    let count = set.tasks().len();
    let observed = vec![Observed::default(); count];
    let world = World {
        set,
        protocol,
        now: 0,
        scenario,
        timeline,
        budgets: vec![0; count],
        observed,
    };
    Engine::new(world).run()
}

/// What the scheduler and the queues both need.
pub(super) struct World<'a> {
    pub set: &'a TaskSet,
    pub protocol: Protocol,
    pub now: u64,
    scenario: &'a mut dyn Scenario,
    timeline: Option<&'a mut Timeline>,
    budgets: Vec<u32>,
    observed: Vec<Observed>,
}

impl World<'_> {
    pub fn has_rounds(&self) -> bool {
        matches!(self.protocol, Protocol::LeftRs | Protocol::LeftRsPublished)
    }

    pub fn retry(&self, task: usize) -> Retry {
        if self.protocol == Protocol::LeftRs {
            self.set.tasks()[task].retry
        } else {
            Retry::InPlace
        }
    }

    /// Whether the task's request leaves as soon as a verdict of its own counts.
    pub fn is_final(&self, task: usize) -> bool {
        self.budgets[task] == 0 || self.retry(task) == Retry::Requeue
    }

    /// Draws the length of one execution.
    pub fn execution(&mut self, section: Section) -> u64 {
        match section {
            Section::Normal(length) => length,
            Section::Critical(resource) => self.scenario.length(nanos(
                self.set.resources()[resource].length + self.set.overheads().access,
            )),
        }
    }

    /// Draws a verdict, and charges a fault to the job's budget.
    pub fn faults(&mut self, task: usize, section: Section) -> bool {
        let faults = self.budgets[task] > 0 && self.scenario.faults(task, section);
        self.budgets[task] -= u32::from(faults);
        self.observed[task].faults += u64::from(faults);
        faults
    }

    pub fn span(
        &mut self,
        task: usize,
        resource: Option<usize>,
        activity: Activity,
        start: u64,
        end: u64,
    ) {
        if let Some(timeline) = &mut self.timeline {
            timeline.span(Span {
                task,
                resource,
                activity,
                start,
                end,
            });
        }
    }

    pub fn mark(&mut self, task: usize, resource: Option<usize>, moment: Moment, time: u64) {
        if let Some(timeline) = &mut self.timeline {
            timeline.mark(Mark {
                task,
                resource,
                moment,
                time,
            });
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// This core's execution ends, unless it has been preempted since.
    End(usize),
    /// This resource has executions to judge.
    Settle(usize),
    /// This task's job can run.
    Ready(usize),
}

/// The order in which jobs get a core. At a tie, the holder of a ceiling keeps it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Urgency {
    priority: Reverse<i64>,
    at_own_priority: bool,
    task: usize,
}

#[derive(Clone, Copy)]
struct Job {
    core: usize,
    release: u64,
    urgency: Urgency,
    /// Absent during the release overhead, which cannot fault.
    section: Option<Section>,
    /// The time left in the current execution, and whether it will fault.
    execution: Option<(u64, bool)>,
}

#[derive(Default)]
struct Core {
    ready: BTreeSet<Urgency>,
    /// The task, and when its execution started or resumed.
    running: Option<(usize, u64)>,
    /// Rule 9: nothing preempts a request.
    in_queue: bool,
}

struct Engine<'a> {
    world: World<'a>,
    jobs: Vec<Job>,
    cores: Vec<Core>,
    queues: Vec<Queue>,
    ceilings: Vec<i64>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    changed_cores: Vec<usize>,
    changed_queues: Vec<usize>,
}

impl<'a> Engine<'a> {
    fn new(world: World<'a>) -> Self {
        let set = world.set;
        let numbers = crate::output::timeline::cores(set);
        let mut ceilings = vec![i64::MIN; set.resources().len()];
        let mut jobs = Vec::with_capacity(set.tasks().len());
        for (index, task) in set.tasks().iter().enumerate() {
            for usage in &task.uses {
                ceilings[usage.resource] = task.priority.max(ceilings[usage.resource]);
            }
            let urgency = Urgency {
                priority: Reverse(task.priority),
                at_own_priority: true,
                task: index,
            };
            let core = numbers.partition_point(|&number| number < task.core);
            jobs.push(Job {
                core,
                release: 0,
                urgency,
                section: None,
                execution: None,
            });
        }
        Self {
            world,
            jobs,
            cores: numbers.iter().map(|_| Core::default()).collect(),
            queues: (0..ceilings.len()).map(Queue::new).collect(),
            ceilings,
            events: BinaryHeap::new(),
            changed_cores: Vec::new(),
            changed_queues: Vec::new(),
        }
    }

    fn run(mut self) -> Vec<Observed> {
        (0..self.jobs.len()).for_each(|task| self.next_job(task, None));
        let mut exits = Vec::new();
        while let Some(Reverse((now, event))) = self.events.pop() {
            self.world.now = now;
            match event {
                Event::End(core) => self.end_execution(core),
                Event::Settle(resource) => {
                    self.queues[resource].settle(&mut self.world, &mut exits);
                    self.changed_queues.push(resource);
                    exits
                        .drain(..)
                        .for_each(|(task, exit)| self.leave_queue(task, exit));
                }
                Event::Ready(task) => self.start_job(task),
            }
            if self
                .events
                .peek()
                .is_none_or(|Reverse((next, _))| *next > now)
            {
                self.finish_instant();
            }
        }
        self.world.observed
    }

    /// Cores choose after all of an instant's events, and rounds open last: a request made at the
    /// instant that a round opens is a member. Simultaneous requests queue by core number.
    fn finish_instant(&mut self) {
        self.changed_cores
            .sort_unstable_by_key(|&core| Reverse(core));
        while let Some(core) = self.changed_cores.pop() {
            self.dispatch(core);
        }
        self.changed_queues.sort_unstable();
        self.changed_queues.dedup();
        while let Some(resource) = self.changed_queues.pop() {
            if let Some(time) = self.queues[resource].start(&mut self.world) {
                self.events.push(Reverse((time, Event::Settle(resource))));
            }
        }
    }

    /// A late job delays its successor, so a task has one job at a time and no backlog to store.
    fn next_job(&mut self, task: usize, previous: Option<u64>) {
        let world = &mut self.world;
        if let Some(release) = world.scenario.next_job(task, previous) {
            self.jobs[task].release = release;
            world.mark(task, None, Moment::Release, release);
            let ready = release + world.scenario.length(nanos(world.set.overheads().latency));
            self.events
                .push(Reverse((ready.max(world.now), Event::Ready(task))));
        }
    }

    fn start_job(&mut self, task: usize) {
        self.world.budgets[task] = self.world.set.tasks()[task].faults;
        let job = &mut self.jobs[task];
        self.cores[job.core].ready.insert(job.urgency);
        self.changed_cores.push(job.core);
        match nanos(self.world.set.overheads().release) {
            0 => self.next_section(task),
            overhead => job.execution = Some((overhead, false)),
        }
    }

    fn next_section(&mut self, task: usize) {
        let (job, world) = (&mut self.jobs[task], &mut self.world);
        job.section = world.scenario.next_section(task);
        if job.section.is_some() {
            return;
        }
        self.cores[job.core].ready.remove(&job.urgency);
        let (release, deadline) = (job.release, nanos(world.set.tasks()[task].deadline));
        let response = world.now - release;
        let observed = &mut world.observed[task];
        observed.jobs += 1;
        if response > observed.worst_response {
            (observed.worst_response, observed.worst_release) = (response, release);
        }
        if response > deadline {
            observed.deadline_misses += 1;
            world.mark(task, None, Moment::DeadlineMiss, release + deadline);
        }
        self.next_job(task, Some(release));
    }

    fn dispatch(&mut self, core: usize) {
        let Core {
            ready,
            running,
            in_queue,
        } = &self.cores[core];
        let Some(&Urgency { task, .. }) = ready.first() else {
            return;
        };
        if *in_queue || running.is_some_and(|(current, _)| current == task) {
            return;
        }
        self.pause(core);
        let (
            now,
            Job {
                section, execution, ..
            },
        ) = (self.world.now, self.jobs[task]);
        if let Some(Section::Critical(resource)) = section {
            if self.world.set.resources()[resource].global {
                self.cores[core].in_queue = true;
                self.queues[resource].join(task, now);
                self.changed_queues.push(resource);
                return;
            }
            self.set_ceiling(task, Some(self.ceilings[resource]));
        }
        let fresh = |section| {
            (
                self.world.execution(section),
                self.world.faults(task, section),
            )
        };
        if let Some((left, faults)) = execution.or_else(|| section.map(fresh)) {
            self.jobs[task].execution = Some((left, faults));
            self.cores[core].running = Some((task, now));
            self.events.push(Reverse((now + left, Event::End(core))));
        }
    }

    /// Takes the core from its running job.
    fn pause(&mut self, core: usize) {
        let Some((task, since)) = self.cores[core].running.take() else {
            return;
        };
        let job = &mut self.jobs[task];
        let resource = job.resource();
        if let Some((left, faults)) = &mut job.execution {
            *left -= self.world.now - since;
            let passing = if resource.is_some() {
                Activity::Critical
            } else {
                Activity::Work
            };
            self.world.span(
                task,
                resource,
                if *faults { Activity::Faulted } else { passing },
                since,
                self.world.now,
            );
        }
    }

    fn end_execution(&mut self, core: usize) {
        let now = self.world.now;
        let Some((task, since)) = self.cores[core].running else {
            return;
        };
        let Some((_, faults)) = self.jobs[task]
            .execution
            .filter(|&(left, _)| since + left == now)
        else {
            return;
        };
        self.pause(core);
        self.changed_cores.push(core);
        self.jobs[task].execution = None;
        let resource = self.jobs[task].resource();
        if !faults || self.world.retry(task) == Retry::Requeue {
            self.set_ceiling(task, None);
        }
        if faults {
            self.world.mark(task, resource, Moment::Fault, now);
            return;
        }
        if resource.is_some() {
            self.world.mark(task, resource, Moment::Commit, now);
        }
        self.next_section(task);
    }

    fn leave_queue(&mut self, task: usize, exit: Exit) {
        let core = self.jobs[task].core;
        self.cores[core].in_queue = false;
        self.changed_cores.push(core);
        if exit == Exit::Committed {
            self.next_section(task);
        }
    }

    fn set_ceiling(&mut self, task: usize, ceiling: Option<i64>) {
        let job = &mut self.jobs[task];
        let priority = Reverse(ceiling.unwrap_or(self.world.set.tasks()[task].priority));
        let urgency = Urgency {
            priority,
            at_own_priority: ceiling.is_none(),
            task,
        };
        if urgency != job.urgency {
            let ready = &mut self.cores[job.core].ready;
            ready.remove(&job.urgency);
            ready.insert(urgency);
            job.urgency = urgency;
        }
    }
}

impl Job {
    fn resource(&self) -> Option<usize> {
        match self.section {
            Some(Section::Critical(resource)) => Some(resource),
            _ => None,
        }
    }
}
