//! The most that one activation of a task can do, from its activity graph.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use anyhow::Result;

use super::hardware::{Hardware, Speed, Unit};
use super::model::Model;
use super::remarks::Remarks;
use super::units;
use super::xml::{Element, Reference};
use crate::output::escape::excerpt;

/// Of groups, calls and triggers inside each other. It bounds the recursion, and ends a cycle.
const MAX_DEPTH: usize = 100;
/// Items visited and counts added up. It bounds time and memory.
const MAX_STEPS: usize = 10_000_000;

/// Accesses to one label.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub reads: u64,
    pub writes: u64,
}

#[derive(Clone, Default)]
pub(super) struct Demand {
    /// On the unit that it was worked out for.
    ticks: u64,
    /// Work that has been turned into time.
    pub nanos: u64,
    /// By the label's number in the model.
    pub labels: BTreeMap<usize, Counts>,
}

impl Demand {
    fn merge(&mut self, other: &Self, combine: fn(u64, u64) -> u64) {
        self.ticks = combine(self.ticks, other.ticks);
        self.nanos = combine(self.nanos, other.nanos);
        for (&label, counts) in &other.labels {
            let own = self.labels.entry(label).or_default();
            own.reads = combine(own.reads, counts.reads);
            own.writes = combine(own.writes, counts.writes);
        }
    }
}

/// Follows activity graphs.
pub(super) struct Walker<'w, 'a> {
    model: &'w Model<'a>,
    hardware: &'w Hardware<'a>,
    pub remarks: &'w mut Remarks<'a>,
    /// The tasks that each stimulus activates.
    activated: HashMap<Reference, Vec<Element<'a>>>,
    runnables: HashMap<(usize, Speed), Rc<Demand>>,
    /// The tasks that some task has triggered, by name.
    pub triggered: HashMap<String, Rc<Demand>>,
    depth: usize,
    steps: usize,
}

impl<'w, 'a> Walker<'w, 'a> {
    pub fn new(
        model: &'w Model<'a>,
        hardware: &'w Hardware<'a>,
        remarks: &'w mut Remarks<'a>,
    ) -> Self {
        let mut activated = HashMap::<_, Vec<_>>::new();
        for task in model.all("swModel", "tasks") {
            for stimulus in task.references("stimuli") {
                activated.entry(stimulus).or_default().push(task);
            }
        }
        Self {
            model,
            hardware,
            remarks,
            activated,
            runnables: HashMap::new(),
            triggered: HashMap::new(),
            depth: 0,
            steps: 0,
        }
    }

    /// What `task` demands on the slowest of `units`, all in nanoseconds.
    pub fn task(&mut self, task: Element<'a>, units: &[&Unit<'a>]) -> Result<Demand> {
        self.spend(task, units.len())?;
        let mut speeds =
            Result::<Vec<_>>::from_iter(units.iter().map(|unit| unit.speed(self.model)))?;
        speeds.sort_unstable();
        speeds.dedup();
        let mut worst = Demand::default();
        for speed in speeds {
            let mut demand = self.graph(task, speed)?;
            let own = (u128::from(demand.ticks) * 1_000_000_000).div_ceil(speed.hertz.into());
            let nanos = u64::try_from(own + u128::from(demand.nanos)).ok();
            let overflow =
                || task.error("this task's time overflows; the longest is about 584 years");
            demand.nanos = nanos
                .filter(|_| demand.ticks < u64::MAX)
                .ok_or_else(overflow)?;
            demand.ticks = 0;
            worst.merge(&demand, u64::max);
        }
        Ok(worst)
    }

    pub fn spend(&mut self, element: Element<'a>, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps > MAX_STEPS {
            let message = format!("following the calls passes the limit of {MAX_STEPS} steps");
            return Err(element.error(message));
        }
        Ok(())
    }

    fn graph(&mut self, owner: Element<'a>, speed: Speed) -> Result<Demand> {
        match owner.child("activityGraph") {
            Some(graph) => self.sequence(graph, speed),
            None => Ok(Demand::default()),
        }
    }

    /// The sum of the items in `container`.
    fn sequence(&mut self, container: Element<'a>, speed: Speed) -> Result<Demand> {
        if self.depth == MAX_DEPTH {
            return Err(container.error(format!(
                "groups, calls and triggers are nested more than {MAX_DEPTH} deep; a runnable may call \
                 itself, or a task trigger itself"
            )));
        }
        self.depth += 1;
        let mut sum = Demand::default();
        for item in container.children("items") {
            self.spend(item, 1)?;
            self.item(item, speed, &mut sum)?;
        }
        self.depth -= 1;
        Ok(sum)
    }

    fn item(&mut self, item: Element<'a>, speed: Speed, sum: &mut Demand) -> Result<()> {
        let counter = item.child("counter");
        if counter.is_some_and(|counter| {
            counter
                .attribute("prescaler")
                .is_some_and(|every| every != "1")
        }) {
            self.remarks
                .assume("An item that runs only every few activations counts in every job.");
        }
        let part = match item.kind() {
            "Ticks" => {
                sum.ticks = sum.ticks.saturating_add(self.ticks(item, speed)?);
                return Ok(());
            }
            "LabelAccess" => return self.label_access(item, sum),
            "InterProcessTrigger" => return self.trigger(item, sum),
            "RunnableCall" => self.call(item, speed)?,
            "Group" => {
                if item.attribute("interruptible") == Some("false") {
                    self.remarks
                        .omit(item, "that a group cannot be interrupted");
                }
                self.sequence(item, speed)?.into()
            }
            "ModeSwitch" | "Switch" | "ProbabilitySwitch" => self.switch(item, speed)?.into(),
            "WhileLoop" => {
                self.remarks.omit(
                    item,
                    "the repetitions of while loops; each body counts once",
                );
                self.sequence(item, speed)?.into()
            }
            "WaitEvent" => {
                let what =
                    "waits for events, beyond the time of the tasks that the waiting one triggers";
                self.remarks.omit(item, what);
                return Ok(());
            }
            // These take no time of their own.
            "SetEvent" | "ClearEvent" | "SchedulePoint" | "TerminateProcess"
            | "CustomEventTrigger" => {
                return Ok(());
            }
            other => {
                let what = format!(
                    "items of the kind {}, and any time that they take",
                    excerpt(other)
                );
                self.remarks.omit(item, &what);
                self.sequence(item, speed)?.into()
            }
        };
        self.add(item, sum, &part)
    }

    fn add(&mut self, item: Element<'a>, sum: &mut Demand, part: &Demand) -> Result<()> {
        self.spend(item, 1 + part.labels.len())?;
        sum.merge(part, u64::saturating_add);
        Ok(())
    }

    fn call(&mut self, item: Element<'a>, speed: Speed) -> Result<Rc<Demand>> {
        let key = (self.model.follow(item, "runnable")?, speed);
        if !self.runnables.contains_key(&key) {
            let demand = self.graph(self.model.element(key.0), speed)?;
            self.runnables.insert(key, demand.into());
        }
        Ok(Rc::clone(&self.runnables[&key]))
    }

    fn switch(&mut self, item: Element<'a>, speed: Speed) -> Result<Demand> {
        self.remarks.assume("A switch counts with the most time, and the most accesses to each label, of any branch.");
        let mut worst = Demand::default();
        for branch in item
            .children("entries")
            .chain(item.children("defaultEntry"))
        {
            worst.merge(&self.sequence(branch, speed)?, u64::max);
        }
        Ok(worst)
    }

    fn trigger(&mut self, item: Element<'a>, sum: &mut Demand) -> Result<()> {
        self.model.follow(item, "stimulus")?;
        let tasks = item
            .reference("stimulus")
            .and_then(|stimulus| self.activated.get(&stimulus));
        for task in tasks.cloned().unwrap_or_default() {
            let name = task.name();
            if !self.triggered.contains_key(&name) {
                let units = self.hardware.allocation(self.model, task)?.units;
                let what = if units.iter().all(|unit| unit.core.is_none()) {
                    "that tasks on a GPU or an accelerator may wait for each other"
                } else {
                    "the cores and priorities of triggered tasks, and the load that they put there"
                };
                self.remarks.omit(task, what);
                self.remarks.assume(
                    "A triggered task, also one on a GPU, is part of the task that triggers it: its time \
                     on its own processing unit is in that task's wcet, and its accesses are that task's.",
                );
                let demand = self.task(task, &units)?;
                self.triggered.insert(name.clone(), demand.into());
            }
            self.add(item, sum, &Rc::clone(&self.triggered[&name]))?;
        }
        Ok(())
    }

    fn label_access(&mut self, item: Element<'a>, sum: &mut Demand) -> Result<()> {
        let statistic = item
            .child("statistic")
            .and_then(|statistic| statistic.child("value"));
        let times = match statistic {
            Some(value) => units::whole(value, "max")?.or(units::whole(value, "value")?),
            None => None,
        };
        let counts = sum
            .labels
            .entry(self.model.follow(item, "data")?)
            .or_default();
        let count = match item.attribute("access") {
            Some("read") => &mut counts.reads,
            Some("write") => &mut counts.writes,
            _ => {
                self.remarks
                    .assume("An access that is neither a read nor a write counts as a write.");
                &mut counts.writes
            }
        };
        *count = count.saturating_add(times.unwrap_or(1));
        Ok(())
    }

    fn ticks(&mut self, item: Element<'a>, speed: Speed) -> Result<u64> {
        let mut largest = None;
        let mut own = item.child("default");
        for entry in item.children("extended") {
            self.spend(entry, 1)?;
            let value = entry.required("value")?;
            if Some(self.model.follow(entry, "key")?) == speed.definition {
                own = Some(value);
            }
            largest = largest.max(upper_bound(value)?);
        }
        match own {
            Some(value) => upper_bound(value)?.ok_or_else(|| {
                let kind = excerpt(value.kind());
                value.error(format!(
                    "this {kind} has no upper bound; give it an upperBound"
                ))
            }),
            None if largest.is_some() => {
                self.remarks.assume(
                    "Ticks that have no value for a kind of processing unit count there with their \
                     largest value for another kind.",
                );
                Ok(largest.unwrap_or(0))
            }
            None => {
                self.remarks.omit(item, "ticks that have no value");
                Ok(0)
            }
        }
    }
}

fn upper_bound(value: Element<'_>) -> Result<Option<u64>> {
    match value.kind() {
        "DiscreteValueConstant" => Ok(units::whole(value, "value")?.or(Some(0))),
        "DiscreteValueHistogram" => {
            let mut bounds = value
                .children("entries")
                .map(|entry| units::whole(entry, "upperBound"));
            bounds.try_fold(None, |largest, bound| Ok(largest.max(bound?)))
        }
        _ => units::whole(value, "upperBound"),
    }
}
