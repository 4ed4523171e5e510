//! Describing a task set.

use std::time::Duration;

use super::{Overheads, Resource, ResourceKind, Retry, Task, TaskSet};

/// A task's requests to a resource, or its reads of one, as they were described.
#[derive(Clone, Debug)]
pub(super) struct DeclaredUsage {
    pub resource: String,
    pub count: u32,
    pub length: Option<Duration>,
}

impl DeclaredUsage {
    fn new(resource: impl Into<String>, count: u32, length: Option<Duration>) -> Self {
        Self {
            resource: resource.into(),
            count,
            length,
        }
    }
}

/// The description of one task, for [`TaskSetBuilder::task`].
#[derive(Clone, Debug)]
#[must_use]
pub struct TaskBuilder {
    pub(super) name: String,
    pub(super) core: Option<usize>,
    pub(super) priority: Option<i64>,
    pub(super) period: Duration,
    pub(super) deadline: Option<Duration>,
    pub(super) jitter: Duration,
    pub(super) wcet: Duration,
    pub(super) segment: Option<Duration>,
    pub(super) faults: u32,
    pub(super) retry: Option<Retry>,
    pub(super) uses: Vec<DeclaredUsage>,
    pub(super) reads: Vec<DeclaredUsage>,
}

impl Task {
    /// Starts describing a task whose jobs are released at least `period` apart.
    pub fn builder(name: impl Into<String>, period: Duration) -> TaskBuilder {
        TaskBuilder {
            name: name.into(),
            core: None,
            priority: None,
            period,
            deadline: None,
            wcet: Duration::ZERO,
            segment: None,
            faults: 0,
            retry: None,
            jitter: Duration::ZERO,
            reads: Vec::new(),
            uses: Vec::new(),
        }
    }
}

impl TaskBuilder {
    /// The CPU it is pinned to. Default 0, or what [`TaskSetBuilder::plan`] chooses.
    pub fn core(mut self, core: usize) -> Self {
        self.core = Some(core);
        self
    }

    /// Larger is more urgent, and priorities may be equal. Give every task a priority, or none:
    /// then a shorter deadline is more urgent, and of two equal ones the task that was added first.
    pub fn priority(mut self, priority: i64) -> Self {
        self.priority = Some(priority);
        self
    }

    /// The time from a release by which the job must end. Default: the period.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = Some(deadline);
        self
    }

    /// How late after its release a job may become ready. Default zero.
    pub fn jitter(mut self, jitter: Duration) -> Self {
        self.jitter = jitter;
        self
    }

    /// The longest execution time of a job, without critical sections, reads and faults. Default
    /// zero.
    pub fn wcet(mut self, wcet: Duration) -> Self {
        self.wcet = wcet;
        self
    }

    /// The longest stretch between two checkpoints, which a fault repeats. Default: all of `wcet`.
    pub fn segment(mut self, segment: Duration) -> Self {
        self.segment = Some(segment);
        self
    }

    /// The most faults that one job suffers, over all its sections. Default 0.
    pub fn faults(mut self, faults: u32) -> Self {
        self.faults = faults;
        self
    }

    /// What it does after a fault in a critical section. Default [`Retry::InPlace`].
    pub fn retry(mut self, retry: Retry) -> Self {
        self.retry = Some(retry);
        self
    }

    /// Each job makes at most `requests` requests to the resource of this name.
    pub fn uses(mut self, resource: impl Into<String>, requests: u32) -> Self {
        self.uses.push(DeclaredUsage::new(resource, requests, None));
        self
    }

    /// As [`uses`](Self::uses), where this task's sections have a length of their own.
    pub fn uses_for(
        mut self,
        resource: impl Into<String>,
        requests: u32,
        length: Duration,
    ) -> Self {
        self.uses
            .push(DeclaredUsage::new(resource, requests, Some(length)));
        self
    }

    /// Each job reads the resource of this name at most `reads` times, each time for the
    /// resource's length. A read waits for nobody, unless the resource is declared local: then it
    /// takes the lock, and counts as a request.
    pub fn reads(mut self, resource: impl Into<String>, reads: u32) -> Self {
        self.reads.push(DeclaredUsage::new(resource, reads, None));
        self
    }

    /// As [`reads`](Self::reads), where this task's reads have a length of their own.
    pub fn reads_for(mut self, resource: impl Into<String>, reads: u32, length: Duration) -> Self {
        self.reads
            .push(DeclaredUsage::new(resource, reads, Some(length)));
        self
    }
}

/// Collects up to 20,000 tasks and as many resources, in any order.
///
/// For an admission test, keep the builder of the running system, and add the candidate to a clone.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TaskSetBuilder {
    pub(super) tasks: Vec<TaskBuilder>,
    pub(super) resources: Vec<Resource>,
    pub(super) overheads: Overheads,
}

impl TaskSet {
    /// Starts an empty task set.
    pub fn builder() -> TaskSetBuilder {
        TaskSetBuilder::default()
    }
}

impl TaskSetBuilder {
    /// Adds a resource. `length` is its longest single execution: copy, body and test.
    ///
    /// It counts as global if some task reads it or tasks on two cores use it, and as local
    /// otherwise.
    pub fn resource(self, name: impl Into<String>, length: Duration) -> Self {
        self.add_resource(name.into(), length, None)
    }

    /// Adds a resource whose type in the program is known.
    ///
    /// ```
    /// use left_rs::analysis::{ResourceKind, Task, TaskSet};
    /// use std::time::Duration;
    ///
    /// let us = Duration::from_micros;
    /// let set = TaskSet::builder()
    ///     .resource_of_kind("log", us(5), ResourceKind::Global)
    ///     .task(Task::builder("writer", us(1_000)).uses("log", 1))
    ///     .build()?;
    /// assert!(set.resources()[0].global);
    /// # Ok::<(), left_rs::analysis::Error>(())
    /// ```
    pub fn resource_of_kind(
        self,
        name: impl Into<String>,
        length: Duration,
        kind: ResourceKind,
    ) -> Self {
        self.add_resource(name.into(), length, Some(kind))
    }

    fn add_resource(mut self, name: String, length: Duration, kind: Option<ResourceKind>) -> Self {
        self.resources.push(Resource {
            name,
            length,
            kind,
            global: false,
            ceiling: None,
        });
        self
    }

    /// Adds a task.
    pub fn task(mut self, task: TaskBuilder) -> Self {
        self.tasks.push(task);
        self
    }

    /// Forgets the cores of the tasks added so far, so that [`plan`](Self::plan) chooses them.
    pub fn without_cores(mut self) -> Self {
        self.tasks.iter_mut().for_each(|task| task.core = None);
        self
    }

    /// Forgets the priorities of the tasks added so far.
    pub fn without_priorities(mut self) -> Self {
        self.tasks.iter_mut().for_each(|task| task.priority = None);
        self
    }

    /// Forgets the retry policies of the tasks added so far.
    pub fn without_policies(mut self) -> Self {
        self.tasks.iter_mut().for_each(|task| task.retry = None);
        self
    }

    /// Sets the platform's costs.
    pub fn overheads(mut self, overheads: Overheads) -> Self {
        self.overheads = overheads;
        self
    }
}
