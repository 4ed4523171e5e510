//! The task-set model.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

pub use crate::Retry;

/// How long one member holds a round before a waiter that cannot see it run lends it its priority.
pub(crate) const LOAN_AFTER: Duration = Duration::from_micros(100);

/// A protocol, together with the analysis that bounds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// LEFT-RS as this library implements it. The only analysis that looks at [`Retry`].
    #[default]
    LeftRs,
    /// LEFT-RS with the paper's analysis, which **can be too low**. Only for reproducing the paper.
    LeftRsPublished,
    /// A FIFO spin lock whose waiters run replicas of the holder's section, with the cost of
    /// helping. For comparison only: some queue orders exceed this figure.
    MsrpFt,
    /// [`MsrpFt`](Self::MsrpFt) as if helping cost nothing.
    MsrpFtOverheadFree,
    /// A FIFO spin lock whose holder runs again until it passes.
    Checkpointing,
}

impl Protocol {
    /// Whether its waiters lend their priority, and so pay [`Overheads::loan`].
    pub(super) fn lends(self) -> bool {
        matches!(self, Self::LeftRs | Self::LeftRsPublished)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LeftRs => "left-rs",
            Self::LeftRsPublished => "left-rs-published",
            Self::MsrpFt => "msrp-ft",
            Self::MsrpFtOverheadFree => "msrp-ft-of",
            Self::Checkpointing => "checkpointing",
        })
    }
}

/// Costs of the platform. Start from [`Overheads::default`] and set the fields you have measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overheads {
    /// Added to every execution of a critical section. Default zero.
    pub access: Duration,
    /// Processor time added to every job. Default zero.
    pub release: Duration,
    /// The longest delay from a job's release until it is ready to run. Default zero.
    pub latency: Duration,
    /// LEFT-RS only: a waiter lending its priority to a running holder in another process. Added
    /// to every execution of a resource that two or more cores update, if its longest execution,
    /// with `access`, is at least 100 µs. Default zero, which is right within one process.
    pub loan: Duration,
    /// MSRP-FT only: publishing a remote holder's section to its helpers. Default 1 µs.
    pub wrap: Duration,
    /// MSRP-FT only: setting up a replica. Default 6 µs.
    pub replica: Duration,
    /// MSRP-FT only: publishing a request's own section. Default 1 µs.
    pub self_wrap: Duration,
}

impl Default for Overheads {
    fn default() -> Self {
        Self {
            access: Duration::ZERO,
            release: Duration::ZERO,
            latency: Duration::ZERO,
            loan: Duration::ZERO,
            wrap: Duration::from_micros(1),
            replica: Duration::from_micros(6),
            self_wrap: Duration::from_micros(1),
        }
    }
}

/// Which of the library's two types a resource is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ResourceKind {
    /// A [`GlobalResource`](crate::GlobalResource). An access blocks every other task of its
    /// core, even if no other core uses the resource.
    Global,
    /// A [`LocalResource`](crate::LocalResource). All its users share a core, and an access blocks
    /// the tasks up to its ceiling.
    Local {
        /// A priority. `None` stands for that of its most urgent user.
        ceiling: Option<i64>,
    },
}

/// A shared resource in a [`TaskSet`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resource {
    /// Unique among the resources.
    pub name: String,
    /// The longest single execution of a critical section (copy, body and test), for the tasks
    /// that give no length of their own.
    pub length: Duration,
    /// Whether it is declared global, or has no declared kind and is read by some task or used
    /// from two or more cores.
    pub global: bool,
    /// Its kind, if that was declared.
    pub kind: Option<ResourceKind>,
    /// The ceiling of a local resource: as declared, or else its most urgent user's priority.
    pub ceiling: Option<i64>,
}

/// A task's use of one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// An index into [`TaskSet::resources`].
    pub resource: usize,
    /// Requests per job, or reads per job in [`Task::reads`]; at least one.
    pub requests: u32,
    /// The longest of them: the task's own length if it gave one, or else the resource's.
    pub length: Duration,
}

fn find(usages: &[Usage], resource: usize) -> Option<&Usage> {
    let found = usages.binary_search_by_key(&resource, |usage| usage.resource);
    found.ok().map(|position| &usages[position])
}

/// One entry for each resource, in order, with the sum of the counts and the longest length.
pub(super) fn merged(mut usages: Vec<Usage>) -> Vec<Usage> {
    usages.sort_by_key(|usage| usage.resource);
    usages.dedup_by(|next, kept| {
        let same = next.resource == kept.resource;
        if same {
            kept.requests = kept.requests.saturating_add(next.requests);
            kept.length = kept.length.max(next.length);
        }
        same
    });
    usages
}

/// A task in a [`TaskSet`], with every default filled in. Describe one with [`Task::builder`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Task {
    /// Unique among the tasks.
    pub name: String,
    /// The CPU it is pinned to.
    pub core: usize,
    /// Larger is more urgent. Tasks of equal priority do not preempt each other.
    pub priority: i64,
    /// The shortest time between two releases.
    pub period: Duration,
    /// Measured from the release; at most the period.
    pub deadline: Duration,
    /// How late after its release a job may become ready.
    pub jitter: Duration,
    /// The longest execution time of a job, without critical sections, reads and faults.
    pub wcet: Duration,
    /// The longest stretch of `wcet` between two checkpoints.
    pub segment: Duration,
    /// The most faults that one job suffers.
    pub faults: u32,
    /// What it does after a fault in a critical section.
    pub retry: Retry,
    /// Its requests, in the order of [`TaskSet::resources`]. A read of a local resource takes the
    /// lock, so it is counted here.
    pub uses: Vec<Usage>,
    /// Its reads of global resources, which wait for nobody, in the same order.
    pub reads: Vec<Usage>,
}

impl Task {
    /// Its requests to the resource with this index, if it makes any.
    pub fn usage(&self, resource: usize) -> Option<&Usage> {
        find(&self.uses, resource)
    }

    /// Its reads of the resource with this index, if it makes any.
    pub fn read(&self, resource: usize) -> Option<&Usage> {
        find(&self.reads, resource)
    }

    /// The time from becoming ready, at the latest, to the deadline.
    pub(super) fn time_to_run(&self) -> Duration {
        self.deadline.saturating_sub(self.jitter)
    }

    /// The time that one job spends in reads.
    pub fn read_time(&self) -> Duration {
        let times = self.reads.iter();
        times
            .map(|read| read.length.saturating_mul(read.requests))
            .fold(Duration::ZERO, Duration::saturating_add)
    }
}

/// A valid system of tasks and resources. Make one with [`TaskSet::builder`].
///
/// Every time in it fits in a `u64` of nanoseconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskSet {
    pub(super) tasks: Vec<Task>,
    pub(super) resources: Vec<Resource>,
    pub(super) overheads: Overheads,
    /// For each resource, whether it pays [`Overheads::loan`]. Empty if that is zero.
    pub(super) pays_loan: Vec<bool>,
}

impl TaskSet {
    /// The tasks, in the order of adding.
    pub fn tasks(&self) -> &[Task] {
        &self.tasks
    }

    /// The resources, in the order of adding.
    pub fn resources(&self) -> &[Resource] {
        &self.resources
    }

    /// The platform's costs.
    pub fn overheads(&self) -> Overheads {
        self.overheads
    }

    /// The set without the overheads that `protocol` never pays, for its [`loads`](Self::loads) and
    /// lengths: the baselines have no [`Overheads::loan`]. The bounds allow for that by themselves.
    ///
    /// ```
    /// use left_rs::analysis::{Overheads, Protocol, Task, TaskSet};
    /// use std::time::Duration;
    ///
    /// let us = Duration::from_micros;
    /// let mut overheads = Overheads::default();
    /// overheads.loan = us(50);
    /// let task = |name, core| Task::builder(name, us(1_000)).core(core).uses("map", 1);
    /// let set = TaskSet::builder().resource("map", us(200)).overheads(overheads);
    /// let set = set.task(task("a", 0)).task(task("b", 1)).build()?;
    /// assert_eq!(set.loads()[0], (0, 0.25));
    /// assert_eq!(set.for_protocol(Protocol::MsrpFt).loads()[0], (0, 0.2));
    /// # Ok::<(), left_rs::analysis::Error>(())
    /// ```
    pub fn for_protocol(&self, protocol: Protocol) -> Cow<'_, Self> {
        if protocol.lends() || self.overheads.loan.is_zero() {
            return Cow::Borrowed(self);
        }
        let mut set = self.clone();
        set.overheads.loan = Duration::ZERO;
        set.find_loans();
        Cow::Owned(set)
    }

    /// The cores that have a task, in ascending order.
    pub fn cores(&self) -> Vec<usize> {
        let mut cores: Vec<usize> = self.tasks.iter().map(|task| task.core).collect();
        cores.sort_unstable();
        cores.dedup();
        cores
    }

    /// One execution of one of these requests, with [`Overheads::access`], and with
    /// [`Overheads::loan`] if its resource pays that.
    pub fn request_length(&self, usage: &Usage) -> Duration {
        match self.pays_loan.get(usage.resource) {
            Some(true) => self.length_without_loan(usage) + self.overheads.loan,
            _ => self.length_without_loan(usage),
        }
    }

    pub(super) fn length_without_loan(&self, usage: &Usage) -> Duration {
        usage.length + self.overheads.access
    }

    /// The longest that one job of this task executes if it neither faults nor waits: its `wcet`,
    /// reads and requests, and [`Overheads::release`].
    pub fn job_length(&self, task: &Task) -> Duration {
        let requests = task.uses.iter();
        requests
            .map(|usage| self.request_length(usage).saturating_mul(usage.requests))
            .chain([task.wcet, task.read_time(), self.overheads.release])
            .fold(Duration::ZERO, Duration::saturating_add)
    }

    /// The share of its core that this task's own work and fault budget take, without waiting.
    pub fn utilization(&self, task: &Task) -> f64 {
        let sections = task.uses.iter().map(|usage| self.request_length(usage));
        let one_fault = sections.fold(task.segment, Duration::max);
        let busy = self.job_length(task).as_nanos() as f64
            + one_fault.as_nanos() as f64 * f64::from(task.faults);
        busy / task.period.as_nanos() as f64
    }

    /// Each core in use, in ascending order, with the sum of its tasks'
    /// [`utilization`](Self::utilization).
    pub fn loads(&self) -> Vec<(usize, f64)> {
        let mut loads = BTreeMap::new();
        for task in &self.tasks {
            *loads.entry(task.core).or_default() += self.utilization(task);
        }
        loads.into_iter().collect()
    }

    /// Works out from where the tasks are which resources are global, the others' ceilings, and
    /// which pay for loans.
    pub(super) fn classify_resources(&mut self) {
        for resource in &mut self.resources {
            resource.global = resource.kind == Some(ResourceKind::Global);
            resource.ceiling = match resource.kind {
                Some(ResourceKind::Local { ceiling }) => ceiling,
                _ => None,
            };
        }
        let mut first_core = vec![None; self.resources.len()];
        for task in &self.tasks {
            for usage in &task.uses {
                let resource = &mut self.resources[usage.resource];
                resource.global |=
                    *first_core[usage.resource].get_or_insert(task.core) != task.core;
                resource.ceiling = resource.ceiling.max(Some(task.priority));
            }
            for read in &task.reads {
                self.resources[read.resource].global = true;
            }
        }
        for resource in self.resources.iter_mut().filter(|r| r.global) {
            resource.ceiling = None;
        }
        self.find_loans();
    }

    /// A loan needs a long round, and a waiter on another core. A read neither holds nor waits.
    pub(super) fn find_loans(&mut self) {
        if self.overheads.loan.is_zero() {
            return self.pays_loan.clear();
        }
        let mut resources = vec![(None, false, false); self.resources.len()];
        for task in &self.tasks {
            for usage in &task.uses {
                let (first_core, is_contended, is_long) = &mut resources[usage.resource];
                *is_contended |= *first_core.get_or_insert(task.core) != task.core;
                *is_long |= self.length_without_loan(usage) >= LOAN_AFTER;
            }
        }
        let pays = |(_, is_contended, is_long)| is_contended && is_long;
        self.pays_loan = resources.into_iter().map(pays).collect();
    }

    /// Gives each core's tasks priorities from 1 up. A lower `key` is more urgent, and of two
    /// equal ones the earlier task.
    pub(super) fn number_by<K: Ord>(&mut self, key: impl Fn(&Task) -> K) {
        let mut by_urgency: Vec<&mut Task> = self.tasks.iter_mut().collect();
        by_urgency.sort_by_key(|task| (task.core, key(task)));
        for core in by_urgency.chunk_by_mut(|a, b| a.core == b.core) {
            for (task, priority) in core.iter_mut().rev().zip(1..) {
                task.priority = priority;
            }
        }
    }
}
