//! Checking a description and turning it into a task set.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::builder::{DeclaredUsage, TaskBuilder, TaskSetBuilder};
use super::error::{Error, ErrorKind};
use super::model::{Overheads, Resource, ResourceKind, Retry, Task, TaskSet, Usage, merged};

const MAX_COUNT: usize = 20_000;

impl TaskSetBuilder {
    /// Checks the description and fills in the defaults.
    ///
    /// # Errors
    /// The first thing that is wrong with it; [`ErrorKind`] lists the possibilities.
    pub fn build(&self) -> Result<TaskSet, Error> {
        self.resolve(Some(0)).map_err(|mut all| all.swap_remove(0))
    }

    /// Everything that is wrong with the description, wherever the tasks without a core may go.
    ///
    /// ```
    /// use left_rs::analysis::{Task, TaskSet};
    /// use std::time::Duration;
    ///
    /// let task = Task::builder("control", Duration::ZERO).uses("pose", 1);
    /// assert_eq!(TaskSet::builder().task(task).errors().len(), 2);
    /// ```
    pub fn errors(&self) -> Vec<Error> {
        self.resolve(None).err().unwrap_or_default()
    }

    /// With no `default_core`, a task without a core is on core 0 but clashes with nobody.
    pub(super) fn resolve(&self, default_core: Option<usize>) -> Result<TaskSet, Vec<Error>> {
        self.check_counts().map_err(|error| vec![error])?;
        let mut errors = Vec::new();
        errors.extend(check_overheads(self.overheads).err());

        let mut resource_names = HashMap::new();
        for (index, Resource { name, length, .. }) in self.resources.iter().enumerate() {
            let checks = [
                claim_name(&mut resource_names, name, index),
                check_time(ErrorKind::Length, "length", *length),
            ];
            let failed = checks.into_iter().filter_map(Result::err);
            errors.extend(failed.map(|error| error.in_resource(index, name)));
        }

        let mut task_names = HashMap::new();
        let mut tasks = Vec::with_capacity(self.tasks.len());
        for (index, task) in self.tasks.iter().enumerate() {
            let mut own = Vec::new();
            own.extend(claim_name(&mut task_names, &task.name, index).err());
            tasks.push(task.resolve(&self.resources, &resource_names, &mut own));
            errors.extend(own.into_iter().map(|e| e.in_task(index, &task.name)));
        }
        errors.extend(self.check_priorities().err());
        errors.extend(self.check_local_resources(&tasks, default_core));
        if !errors.is_empty() {
            return Err(errors);
        }

        let mut set = TaskSet {
            tasks,
            resources: self.resources.clone(),
            overheads: self.overheads,
            pays_loan: Vec::new(),
        };
        if !self.has_priorities() {
            set.number_by(|task| task.deadline);
        }
        set.classify_resources();
        Ok(set)
    }

    pub(super) fn has_priorities(&self) -> bool {
        self.tasks.iter().any(|task| task.priority.is_some())
    }

    fn check_counts(&self) -> Result<(), Error> {
        if self.tasks.is_empty() {
            let message = "there is no task; add at least one";
            return Err(Error::new(ErrorKind::Count, message));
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
        match self.tasks.iter().position(|task| task.priority.is_none()) {
            Some(index) if self.has_priorities() => {
                let message =
                    "it has no priority, but other tasks have; give one to every task or to none";
                Err(Error::new(ErrorKind::Priority, message)
                    .in_task(index, &self.tasks[index].name))
            }
            _ => Ok(()),
        }
    }

    /// The first fault of each resource that is declared local.
    fn check_local_resources(&self, tasks: &[Task], default_core: Option<usize>) -> Vec<Error> {
        let has_priorities = self.has_priorities();
        let mut first_users = vec![None; self.resources.len()];
        let mut errors = vec![None; self.resources.len()];
        for (described, task) in self.tasks.iter().zip(tasks) {
            for &Usage { resource, .. } in &task.uses {
                let Some(ResourceKind::Local { ceiling }) = self.resources[resource].kind else {
                    continue;
                };
                let mut refuse = |kind, message: String| {
                    let name = &self.resources[resource].name;
                    errors[resource].get_or_insert_with(|| {
                        Error::new(kind, message).in_resource(resource, name)
                    });
                };
                let name = &task.name;
                if let Some(core) = described.core.or(default_core) {
                    let (other, other_core) = *first_users[resource].get_or_insert((name, core));
                    if other_core != core {
                        let message = format!(
                            "it is local, but \"{other}\" uses it on core {other_core} and \"{name}\" \
                             on core {core}; make it global, or put them on one core"
                        );
                        refuse(ErrorKind::Kind, message);
                    }
                }
                match (ceiling, described.priority) {
                    (Some(ceiling), Some(priority)) if ceiling < priority => {
                        let message = format!(
                            "its ceiling ({ceiling}) is below the priority of its user \"{name}\" \
                             ({priority}); raise it or leave it out"
                        );
                        refuse(ErrorKind::Ceiling, message);
                    }
                    (Some(_), None) if !has_priorities => {
                        let message = "it has a ceiling, but the tasks have no priorities; give \
                                       them priorities or leave the ceiling out";
                        refuse(ErrorKind::Ceiling, message.into());
                    }
                    _ => {}
                }
            }
        }
        errors.into_iter().flatten().collect()
    }
}

impl TaskBuilder {
    /// The task with its defaults. It is valid only if nothing was added to `errors`.
    fn resolve(
        &self,
        resources: &[Resource],
        names: &HashMap<&str, usize>,
        errors: &mut Vec<Error>,
    ) -> Task {
        let mut list = |kind, accesses| resolve_accesses(kind, accesses, resources, names, errors);
        let (mut uses, reads) = (
            list(ErrorKind::Uses, &self.uses),
            list(ErrorKind::Reads, &self.reads),
        );
        let (locking, reads): (Vec<_>, _) = reads.into_iter().partition(|read| {
            matches!(
                resources[read.resource].kind,
                Some(ResourceKind::Local { .. })
            )
        });
        uses.extend(locking);
        let task = Task {
            name: self.name.clone(),
            core: self.core.unwrap_or(0),
            priority: self.priority.unwrap_or(0),
            period: self.period,
            deadline: self.deadline.unwrap_or(self.period),
            jitter: self.jitter,
            wcet: self.wcet,
            segment: self.segment.unwrap_or(self.wcet),
            faults: self.faults,
            retry: self.retry.unwrap_or(Retry::InPlace),
            uses: merged(uses),
            reads,
        };
        let checks = [
            check_time(ErrorKind::Period, "period", self.period),
            check_range(ErrorKind::Wcet, "wcet", self.wcet),
            check_range(ErrorKind::Jitter, "jitter", self.jitter),
            self.check_deadline(),
            self.check_segment(task.read_time()),
            self.check_work(),
        ];
        errors.extend(checks.into_iter().filter_map(Result::err));
        task
    }

    fn check_deadline(&self) -> Result<(), Error> {
        let Some(deadline) = self.deadline else {
            return Ok(());
        };
        if deadline > self.period && !self.period.is_zero() {
            let message = format!(
                "the deadline ({deadline:?}) is above the period ({:?}); make it at most the period",
                self.period
            );
            return Err(Error::new(ErrorKind::Deadline, message));
        }
        check_time(ErrorKind::Deadline, "deadline", deadline)
    }

    /// A segment may contain reads.
    fn check_segment(&self, read_time: Duration) -> Result<(), Error> {
        match self.segment {
            Some(segment) if segment > self.wcet.saturating_add(read_time) => {
                let message = format!(
                    "the segment ({segment:?}) is longer than the wcet ({:?}) that it is a part of; \
                     shorten it or leave it out",
                    self.wcet
                );
                Err(Error::new(ErrorKind::Segment, message))
            }
            Some(segment) if !(segment.is_zero() && self.wcet.is_zero()) => {
                check_time(ErrorKind::Segment, "segment", segment)
            }
            _ => Ok(()),
        }
    }

    fn check_work(&self) -> Result<(), Error> {
        let mut accesses = self.uses.iter().chain(&self.reads);
        if self.wcet.is_zero() && accesses.all(|access| access.count == 0) {
            let message = "it has no work at all; give it a wcet above zero or a resource to use";
            return Err(Error::new(ErrorKind::Wcet, message));
        }
        Ok(())
    }
}

/// A task's requests or reads, as `kind` says, in the order of the resources.
fn resolve_accesses(
    kind: ErrorKind,
    accesses: &[DeclaredUsage],
    resources: &[Resource],
    names: &HashMap<&str, usize>,
    errors: &mut Vec<Error>,
) -> Vec<Usage> {
    let verb = if kind == ErrorKind::Reads {
        "reads"
    } else {
        "uses"
    };
    let mut usages = Vec::with_capacity(accesses.len());
    let mut seen = HashSet::new();
    for access in accesses {
        let name = &access.resource;
        let refusal = |why| Error::new(kind, format!("it {verb} \"{name}\"{why}"));
        let Some(&resource) = names.get(name.as_str()) else {
            errors.push(refusal(", but there is no such resource; add it"));
            continue;
        };
        if !seen.insert(resource) {
            errors.push(refusal(" twice; give one count for it"));
        }
        if let Some(length) = access.length {
            let what = format!("length for \"{name}\"");
            errors.extend(check_time(ErrorKind::Length, &what, length).err());
        }
        if access.count > 0 {
            usages.push(Usage {
                resource,
                requests: access.count,
                length: access.length.unwrap_or(resources[resource].length),
            });
        }
    }
    usages.sort_unstable_by_key(|usage| usage.resource);
    usages
}

fn claim_name<'a>(
    names: &mut HashMap<&'a str, usize>,
    name: &'a str,
    index: usize,
) -> Result<(), Error> {
    let message = if name.is_empty() {
        "the name is empty; give it one"
    } else if names.insert(name, index).is_some() {
        "the name is used twice; rename one of them"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Name, message))
}

fn check_overheads(overheads: Overheads) -> Result<(), Error> {
    let Overheads {
        access,
        release,
        latency,
        loan,
        wrap,
        replica,
        self_wrap,
    } = overheads;
    [access, release, latency, loan, wrap, replica, self_wrap]
        .into_iter()
        .try_for_each(|overhead| check_range(ErrorKind::Overheads, "overhead", overhead))
}

/// For a time that must be above zero.
fn check_time(kind: ErrorKind, what: &str, time: Duration) -> Result<(), Error> {
    if time.is_zero() {
        let message = format!("the {what} is zero; give a time above zero");
        return Err(Error::new(kind, message));
    }
    check_range(kind, what, time)
}

fn check_range(kind: ErrorKind, what: &str, time: Duration) -> Result<(), Error> {
    if time > Duration::from_nanos(u64::MAX) {
        let message = format!("the {what} overflows; the longest time is about 584 years");
        return Err(Error::new(kind, message));
    }
    Ok(())
}
