//! Building and validating a task set.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::{Error, ErrorKind, Overheads, Resource, Retry, Task, TaskSet, Usage};

const MAX_COUNT: usize = 20_000;

/// The description of one task, for [`TaskSetBuilder::task`].
#[derive(Clone, Debug)]
#[must_use]
pub struct TaskBuilder {
    name: String,
    core: usize,
    priority: Option<i64>,
    period: Duration,
    deadline: Option<Duration>,
    wcet: Duration,
    segment: Option<Duration>,
    faults: u32,
    retry: Retry,
    uses: Vec<(String, u32)>,
}

impl Task {
    /// Starts describing a task whose jobs are released at least `period` apart.
    pub fn builder(name: impl Into<String>, period: Duration) -> TaskBuilder {
        TaskBuilder {
            name: name.into(),
            core: 0,
            priority: None,
            period,
            deadline: None,
            wcet: Duration::ZERO,
            segment: None,
            faults: 0,
            retry: Retry::InPlace,
            uses: Vec::new(),
        }
    }
}

impl TaskBuilder {
    /// The CPU it is pinned to. Default 0.
    pub fn core(mut self, core: usize) -> Self {
        self.core = core;
        self
    }

    /// Larger is more urgent. Give every task a priority, or none: then a shorter deadline is
    /// more urgent, and of two equal ones the task that was added first.
    pub fn priority(mut self, priority: i64) -> Self {
        self.priority = Some(priority);
        self
    }

    /// The time from a release by which the job must end. Default: the period.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = Some(deadline);
        self
    }

    /// The longest execution time of a job, without critical sections and faults. Default zero.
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
        self.retry = retry;
        self
    }

    /// Each job makes at most `requests` requests to the resource of this name.
    pub fn uses(mut self, resource: impl Into<String>, requests: u32) -> Self {
        self.uses.push((resource.into(), requests));
        self
    }

    fn resolve(&self, resources: &HashMap<&str, usize>) -> Result<Task, Error> {
        let deadline = self.deadline.unwrap_or(self.period);
        let segment = self.segment.unwrap_or(self.wcet);
        check_range(ErrorKind::Period, "period", self.period)?;
        check_range(ErrorKind::Wcet, "wcet", self.wcet)?;
        check_positive(ErrorKind::Period, "period", self.period)?;
        check_positive(ErrorKind::Deadline, "deadline", deadline)?;
        if deadline > self.period {
            let message = format!(
                "the deadline ({deadline:?}) is above the period ({:?}); make it at most the period",
                self.period
            );
            return Err(Error::new(ErrorKind::Deadline, message));
        }
        if segment > self.wcet {
            let message = format!(
                "the segment ({segment:?}) is longer than the wcet ({:?}) that it is a part of; \
                 shorten it or leave it out",
                self.wcet
            );
            return Err(Error::new(ErrorKind::Segment, message));
        }
        if !self.wcet.is_zero() {
            check_positive(ErrorKind::Segment, "segment", segment)?;
        }
        let uses = self.resolve_uses(resources)?;
        if self.wcet.is_zero() && uses.is_empty() {
            let message = "it has no work at all; give it a wcet above zero or a resource to use";
            return Err(Error::new(ErrorKind::Wcet, message));
        }
        Ok(Task {
            name: self.name.clone(),
            core: self.core,
            priority: self.priority.unwrap_or(0),
            period: self.period,
            deadline,
            wcet: self.wcet,
            segment,
            faults: self.faults,
            retry: self.retry,
            uses,
        })
    }

    fn resolve_uses(&self, resources: &HashMap<&str, usize>) -> Result<Vec<Usage>, Error> {
        let mut uses = Vec::with_capacity(self.uses.len());
        let mut seen = HashSet::new();
        for (name, requests) in &self.uses {
            let refuse = |why| Error::new(ErrorKind::Uses, format!("it uses \"{name}\"{why}"));
            let Some(&resource) = resources.get(name.as_str()) else {
                return Err(refuse(", but there is no such resource; add it"));
            };
            if !seen.insert(resource) {
                return Err(refuse(" twice; give one count for it"));
            }
            if *requests > 0 {
                uses.push(Usage {
                    resource,
                    requests: *requests,
                });
            }
        }
        uses.sort_unstable_by_key(|usage| usage.resource);
        Ok(uses)
    }
}

/// Collects up to 20,000 tasks and as many resources, in any order.
///
/// For an admission test, keep the builder of the running system, and add the candidate to a clone.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TaskSetBuilder {
    tasks: Vec<TaskBuilder>,
    resources: Vec<Resource>,
    overheads: Overheads,
}

impl TaskSet {
    /// Starts an empty task set.
    pub fn builder() -> TaskSetBuilder {
        TaskSetBuilder::default()
    }
}

impl TaskSetBuilder {
    /// Adds a resource. `length` is its longest single execution: copy, body and test.
    pub fn resource(mut self, name: impl Into<String>, length: Duration) -> Self {
        self.resources.push(Resource {
            name: name.into(),
            length,
            global: false,
        });
        self
    }

    /// Adds a task.
    pub fn task(mut self, task: TaskBuilder) -> Self {
        self.tasks.push(task);
        self
    }

    /// Sets the platform's costs.
    pub fn overheads(mut self, overheads: Overheads) -> Self {
        self.overheads = overheads;
        self
    }

    /// Checks the description and fills in the defaults.
    ///
    /// # Errors
    /// The first thing that is wrong with it; [`ErrorKind`] lists the possibilities.
    pub fn build(&self) -> Result<TaskSet, Error> {
        self.check_counts()?;
        let Overheads {
            access,
            release,
            latency,
            wrap,
            replica,
            self_wrap,
        } = self.overheads;
        for overhead in [access, release, latency, wrap, replica, self_wrap] {
            check_range(ErrorKind::Overheads, "overhead", overhead)?;
        }

        let mut resource_names = HashMap::new();
        for (index, Resource { name, length, .. }) in self.resources.iter().enumerate() {
            claim_name(&mut resource_names, name, index)
                .and_then(|()| check_range(ErrorKind::Length, "length", *length))
                .and_then(|()| check_positive(ErrorKind::Length, "length", *length))
                .map_err(|error| error.in_resource(index, name))?;
        }

        let mut task_names = HashMap::new();
        let mut tasks = Vec::with_capacity(self.tasks.len());
        for (index, task) in self.tasks.iter().enumerate() {
            let resolved = claim_name(&mut task_names, &task.name, index)
                .and_then(|()| task.resolve(&resource_names));
            tasks.push(resolved.map_err(|error| error.in_task(index, &task.name))?);
        }
        if self.tasks.iter().any(|task| task.priority.is_some()) {
            self.check_priorities()?;
        } else {
            assign_deadline_monotonic(&mut tasks);
        }

        let mut resources = self.resources.clone();
        let mut first_core = vec![None; resources.len()];
        for task in &tasks {
            for &Usage { resource, .. } in &task.uses {
                resources[resource].global |=
                    *first_core[resource].get_or_insert(task.core) != task.core;
            }
        }
        Ok(TaskSet {
            tasks,
            resources,
            overheads: self.overheads,
        })
    }

    fn check_counts(&self) -> Result<(), Error> {
        if self.tasks.is_empty() {
            return Err(Error::new(
                ErrorKind::Count,
                "there is no task; add at least one",
            ));
        }
        for (count, what) in [
            (self.tasks.len(), "tasks"),
            (self.resources.len(), "resources"),
        ] {
            if count > MAX_COUNT {
                let message = format!("there are {count} {what}, and the limit is {MAX_COUNT}");
                return Err(Error::new(ErrorKind::Count, message));
            }
        }
        Ok(())
    }

    fn check_priorities(&self) -> Result<(), Error> {
        let mut taken = HashMap::new();
        for (index, task) in self.tasks.iter().enumerate() {
            let message = match task.priority {
                None => {
                    "it has no priority, but other tasks have; give one to every task or to none"
                        .into()
                }
                Some(priority) => match taken.insert((task.core, priority), &task.name) {
                    None => continue,
                    Some(other) => format!(
                        "priority {priority} is already used on core {} by \"{other}\"; choose another",
                        task.core
                    ),
                },
            };
            return Err(Error::new(ErrorKind::Priority, message).in_task(index, &task.name));
        }
        Ok(())
    }
}

fn assign_deadline_monotonic(tasks: &mut [Task]) {
    let mut by_urgency: Vec<&mut Task> = tasks.iter_mut().collect();
    by_urgency.sort_by_key(|task| (task.core, task.deadline));
    for core in by_urgency.chunk_by_mut(|a, b| a.core == b.core) {
        for (task, priority) in core.iter_mut().rev().zip(1..) {
            task.priority = priority;
        }
    }
}

fn claim_name<'a>(
    names: &mut HashMap<&'a str, usize>,
    name: &'a str,
    index: usize,
) -> Result<(), Error> {
    if name.is_empty() {
        return Err(Error::new(
            ErrorKind::Name,
            "the name is empty; give it one",
        ));
    }
    match names.insert(name, index) {
        Some(_) => Err(Error::new(
            ErrorKind::Name,
            "the name is used twice; rename one of them",
        )),
        None => Ok(()),
    }
}

fn check_positive(kind: ErrorKind, what: &str, time: Duration) -> Result<(), Error> {
    if time.is_zero() {
        return Err(Error::new(
            kind,
            format!("the {what} is zero; give a time above zero"),
        ));
    }
    Ok(())
}

fn check_range(kind: ErrorKind, what: &str, time: Duration) -> Result<(), Error> {
    if time > Duration::from_nanos(u64::MAX) {
        let message = format!("the {what} overflows; the longest time is about 584 years");
        return Err(Error::new(kind, message));
    }
    Ok(())
}
