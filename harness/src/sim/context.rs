//! The clock, the scenario and the records, which the scheduler and the queues share.

use left_rs::analysis::{Protocol, Retry, TaskSet};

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

pub(super) struct Context<'a> {
    pub set: &'a TaskSet,
    pub protocol: Protocol,
    pub now: u64,
    pub scenario: &'a mut dyn Scenario,
    pub observed: Vec<Observed>,
    timeline: Option<&'a mut Timeline>,
    /// What is left of each job's fault budget.
    budgets: Vec<u32>,
}

impl<'a> Context<'a> {
    pub fn new(
        set: &'a TaskSet,
        protocol: Protocol,
        scenario: &'a mut dyn Scenario,
        timeline: Option<&'a mut Timeline>,
    ) -> Self {
        Self {
            set,
            protocol,
            now: 0,
            scenario,
            observed: vec![Observed::default(); set.tasks().len()],
            timeline,
            budgets: vec![0; set.tasks().len()],
        }
    }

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
        self.budgets[task] == 0 || self.retry(task) != Retry::InPlace
    }

    /// The resource in whose queue the section must stand. Under a lock, a read must too.
    pub fn queue_of(&self, section: Section) -> Option<usize> {
        match section {
            Section::Critical(resource) if self.set.resources()[resource].global => Some(resource),
            Section::Read(resource) if !self.has_rounds() => Some(resource),
            _ => None,
        }
    }

    /// Draws the length of one execution.
    pub fn execution(&mut self, task: usize, section: Section) -> u64 {
        let longest = section.longest(self.set, task);
        match section {
            Section::Normal(_) => longest,
            Section::Read(_) if !self.has_rounds() => {
                let access = nanos(self.set.overheads().access);
                self.scenario.length(longest + access)
            }
            _ => self.scenario.length(longest),
        }
    }

    /// Draws a verdict, and charges a fault to the job's budget. A read has no test to fail.
    pub fn faults(&mut self, task: usize, section: Section) -> bool {
        let may_fault = self.budgets[task] > 0 && !matches!(section, Section::Read(_));
        let faults = may_fault && self.scenario.faults(task, section);
        self.budgets[task] -= u32::from(faults);
        self.observed[task].faults += u64::from(faults);
        faults
    }

    pub fn start_job(&mut self, task: usize) {
        self.budgets[task] = self.set.tasks()[task].faults;
    }

    pub fn end_job(&mut self, task: usize, release: u64) {
        let (response, deadline) = (self.now - release, nanos(self.set.tasks()[task].deadline));
        let observed = &mut self.observed[task];
        observed.jobs += 1;
        if response > observed.worst_response {
            (observed.worst_response, observed.worst_release) = (response, release);
        }
        if response > deadline {
            observed.deadline_misses += 1;
            self.mark(task, None, Moment::DeadlineMiss, release + deadline);
        }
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
