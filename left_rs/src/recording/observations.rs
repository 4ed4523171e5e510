//! The largest figures that one task has shown. Times are nanoseconds.

use std::sync::{Arc, OnceLock};

use crate::Retry;
use crate::section::Count;

/// For each task. The table is made beforehand, since a job must not allocate.
pub(super) const MAX_RESOURCES: usize = 256;

/// What a task set says about a resource.
#[derive(Debug)]
pub(crate) struct Label {
    /// Empty if it has none.
    pub name: String,
    pub kind: Kind,
}

/// What tells one resource from another.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Identity<'a> {
    Address(*const Label),
    /// A process can open a shared resource more than once.
    Name(&'a str),
}

impl Label {
    pub(super) fn identity(&self) -> Identity<'_> {
        match self.kind {
            Kind::Global { shared: true, .. } => Identity::Name(&self.name),
            _ => Identity::Address(self),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Global {
        overrun_limit: Option<u64>,
        shared: bool,
    },
    Local {
        cpu: usize,
        ceiling: i32,
    },
}

/// What a task set takes from a task's builder.
#[derive(Debug)]
pub(crate) struct TaskParameters {
    pub name: String,
    pub period: Option<u64>,
    pub deadline: Option<u64>,
    pub faults: u32,
    pub retry: Retry,
}

/// Only the task's thread writes it.
#[derive(Debug)]
pub(crate) struct Observations {
    pub(super) parameters: TaskParameters,
    /// One more than the CPU's number, and zero if it is not pinned.
    cpu: Count,
    /// Zero if it has none.
    priority: Count,
    pub(super) jobs: Count,
    last_release: Count,
    /// Zero until there is one.
    shortest_gap: Count,
    pub(super) wcet: Count,
    pub(super) segment: Count,
    /// Filled from the front.
    resources: Box<[Usage]>,
    /// Accesses for which `resources` had no room.
    pub(super) overflowed: Count,
}

#[derive(Debug, Default)]
pub(super) struct Usage {
    label: OnceLock<Arc<Label>>,
    pub requests: Accesses,
    pub reads: Accesses,
}

/// A task's requests to one resource, or its reads of it.
#[derive(Debug, Default)]
pub(super) struct Accesses {
    in_this_job: Count,
    pub per_job: Count,
    pub length: Count,
}

impl Accesses {
    pub fn add(&self, length: u64) {
        self.in_this_job.add(1);
        self.per_job.raise_to(self.in_this_job.get());
        self.length.raise_to(length);
    }
}

impl Observations {
    pub fn new(parameters: TaskParameters) -> Self {
        Self {
            parameters,
            cpu: Count::default(),
            priority: Count::default(),
            jobs: Count::default(),
            last_release: Count::default(),
            shortest_gap: Count::default(),
            wcet: Count::default(),
            segment: Count::default(),
            resources: (0..MAX_RESOURCES).map(|_| Usage::default()).collect(),
            overflowed: Count::default(),
        }
    }

    pub fn place(&self, cpu: Option<usize>, priority: Option<i32>) {
        self.cpu.set(cpu.map_or(0, |cpu| cpu as u64 + 1));
        self.priority.set(priority.unwrap_or(0) as u64);
    }

    pub(super) fn cpu(&self) -> Option<u64> {
        self.cpu.get().checked_sub(1)
    }

    pub(super) fn priority(&self) -> u64 {
        self.priority.get()
    }

    pub(super) fn add_release(&self, release: u64) {
        let last = self.last_release.get();
        if self.parameters.period.is_none() && last != 0 {
            self.add_gap(release.abs_diff(last).max(1));
        }
        self.last_release.set(release);
        for (_, usage) in self.usages() {
            usage.requests.in_this_job.set(0);
            usage.reads.in_this_job.set(0);
        }
    }

    /// Notes a time from one release to the next.
    pub(super) fn add_gap(&self, gap: u64) {
        let shortest = self.shortest_gap().map_or(gap, |known| known.min(gap));
        self.shortest_gap.set(shortest);
    }

    pub(super) fn shortest_gap(&self) -> Option<u64> {
        Some(self.shortest_gap.get()).filter(|&gap| gap > 0)
    }

    /// The index of this resource's entry, which its first use makes.
    pub(super) fn index_of(&self, label: &Arc<Label>) -> Option<usize> {
        let is_its = |usage: &Usage| {
            // No other thread initialises it, so this never blocks.
            usage.label.get_or_init(|| Arc::clone(label)).identity() == label.identity()
        };
        let index = self.resources.iter().position(is_its);
        self.overflowed.add(index.is_none().into());
        index
    }

    pub(super) fn usage(&self, index: usize) -> &Usage {
        &self.resources[index]
    }

    pub(super) fn usages(&self) -> impl Iterator<Item = (&Arc<Label>, &Usage)> {
        let entries = self.resources.iter();
        entries.map_while(|usage| Some((usage.label.get()?, usage)))
    }
}
