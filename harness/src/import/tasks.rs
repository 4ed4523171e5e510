//! The model's tasks, with their periods, deadlines, cores and priorities.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use left_rs::internals::notation::writer::{Table, UsageEntry};

use super::activity::{Counts, Walker};
use super::hardware::Hardware;
use super::model::Model;
use super::remarks::Remarks;
use super::units;
use super::xml::Element;
use crate::output::escape::excerpt;
use crate::time;

/// A task before its labels have become resources.
pub(super) struct Task<'a> {
    element: Element<'a>,
    table: Table,
    priority: Option<i64>,
    wcet: u64,
    pub uses: Vec<UsageEntry>,
    pub reads: Vec<UsageEntry>,
    pub labels: BTreeMap<usize, Counts>,
}

/// When a stimulus releases jobs, in nanoseconds.
struct Releases {
    stimulus: String,
    period: u64,
    jitter: u64,
}

pub(super) fn read<'a>(
    model: &Model<'a>,
    hardware: &Hardware<'a>,
    remarks: &mut Remarks<'a>,
) -> Result<Vec<Task<'a>>> {
    remarks.assume(
        "Ticks count at their upper bound, at the default frequency of the processing unit.",
    );
    remarks.assume(
        "No job has faults, since a model has none. Add `faults` and `segment` to tolerate some.",
    );
    let mut deadlines = deadlines(model, remarks)?;
    let mut walker = Walker::new(model, hardware, remarks);
    let (mut tasks, mut without_period) = (Vec::new(), Vec::new());
    for element in model.all("swModel", "tasks") {
        let mut all_releases = Vec::new();
        for stimulus in element.references("stimuli") {
            let stimulus = model.element(model.number(element, &stimulus)?);
            all_releases.extend(releases(stimulus, walker.remarks)?);
        }
        if all_releases.is_empty() {
            without_period.push(element);
            continue;
        }
        let mut allocation = hardware.allocation(model, element)?;
        allocation.units.retain(|unit| unit.core.is_some());
        if allocation.units.is_empty() {
            walker
                .remarks
                .omit(element, "periodic tasks on a GPU or an accelerator");
            continue;
        }
        if let Some("cooperative" | "non_preemptive") = element.attribute("preemption") {
            let what = "that tasks are cooperative or non-preemptive; they count as preemptive";
            walker.remarks.omit(element, what);
        }
        let demand = walker.task(element, &allocation.units)?;
        let cores = Vec::from_iter(allocation.units.iter().filter_map(|unit| unit.core));
        let limit = deadlines.remove(&element.name()).map(|(limit, _)| limit);
        for (index, releases) in all_releases.iter().enumerate() {
            walker.spend(element, demand.labels.len() + cores.len())?;
            let mut name = element.name();
            if index > 0 {
                walker
                    .remarks
                    .assume("A task with several periodic stimuli stands once for each.");
                name += &format!(" ({})", releases.stimulus);
            }
            let mut table = Table::new("[[task]]");
            place(table.text("name", &name), &cores);
            table
                .time("period", releases.period)
                .time("deadline", limit.filter(|&limit| limit < releases.period))
                .time("jitter", Some(releases.jitter).filter(|&jitter| jitter > 0));
            if let Some(limit) = limit.filter(|&limit| limit > releases.period) {
                walker
                    .remarks
                    .omit(element, "deadlines above the period, which is used instead");
                let limit = time::format(limit);
                table.comments.push(format!(
                    "The model's deadline is {limit}, above the period."
                ));
            }
            tasks.push(Task {
                element,
                table,
                priority: allocation.priority,
                wcet: demand.nanos,
                uses: Vec::new(),
                reads: Vec::new(),
                labels: demand.labels.clone(),
            });
        }
    }
    without_period.retain(|task| !walker.triggered.contains_key(&task.name()));
    for task in without_period {
        remarks.omit(task, "tasks that have no period, and that no task triggers");
    }
    let mut unused = Vec::from_iter(deadlines);
    unused.sort_by(|(a, _), (b, _)| a.cmp(b));
    for (_, (_, requirement)) in unused {
        remarks.omit(requirement, "deadlines of what is not a periodic task");
    }
    Ok(tasks)
}

fn place(table: &mut Table, cores: &[usize]) {
    if let [core] = cores {
        table.value("core", Some(core));
        return;
    }
    let cores = Vec::from_iter(cores.iter().map(usize::to_string)).join(", ");
    table.comments.push(format!(
        "The model allows cores {cores}, and the wcet is that of the slowest. `left-rs plan` chooses a \
         core, but does not know of this list."
    ));
}

/// Each process's tightest limit on its response time, by name.
fn deadlines<'a>(
    model: &Model<'a>,
    remarks: &mut Remarks<'a>,
) -> Result<HashMap<String, (u64, Element<'a>)>> {
    let mut deadlines = HashMap::new();
    for requirement in model.all("constraintsModel", "requirements") {
        let limit = requirement.child("limit").filter(|limit| {
            limit.attribute("metric") == Some("ResponseTime")
                && limit.attribute("limitType") != Some("LowerLimit")
        });
        let Some((limit, process)) = limit.zip(requirement.reference("process")) else {
            remarks.omit(
                requirement,
                "requirements other than a task's longest response time",
            );
            continue;
        };
        let time = positive_time(limit.required("limitValue")?, "deadline")?;
        let (tightest, _) = deadlines.entry(process.name).or_insert((time, requirement));
        *tightest = time.min(*tightest);
    }
    Ok(deadlines)
}

fn positive_time(element: Element<'_>, what: &str) -> Result<u64> {
    match units::time_down(element)? {
        0 => Err(element.error(format!("this {what} is zero; give a time above zero"))),
        time => Ok(time),
    }
}

/// `None` for a stimulus that has no period.
fn releases<'a>(stimulus: Element<'a>, remarks: &mut Remarks<'a>) -> Result<Option<Releases>> {
    let period = match stimulus.kind() {
        "PeriodicStimulus" => stimulus.required("recurrence")?,
        "RelativePeriodicStimulus" => {
            remarks.assume(
                "A sporadic task's period is the shortest time between two of its activations.",
            );
            bound(stimulus.required("nextOccurrence")?, "lowerBound")?
        }
        "InterProcessStimulus" => return Ok(None),
        other => {
            remarks.omit(stimulus, &format!("activations by a {}", excerpt(other)));
            return Ok(None);
        }
    };
    let offset = stimulus
        .child("offset")
        .and_then(|offset| offset.attribute("value"));
    if offset.is_some_and(|offset| offset.trim().parse() != Ok(0.0)) {
        remarks.omit(stimulus, "offsets; the bounds hold for any");
    }
    if stimulus.child("executionCondition").is_some() {
        remarks.assume("A stimulus with a condition is always enabled.");
    }
    let jitter = stimulus
        .child("jitter")
        .map(|jitter| spread(jitter, remarks));
    Ok(Some(Releases {
        stimulus: stimulus.name(),
        period: positive_time(period, "period")?,
        jitter: jitter.transpose()?.unwrap_or(0),
    }))
}

/// One end of a distribution of times.
fn bound<'a>(times: Element<'a>, end: &'static str) -> Result<Element<'a>> {
    match times.kind() {
        "TimeConstant" => times.required("value"),
        "TimeHistogram" => {
            let mut ends = Vec::new();
            for entry in times.children("entries") {
                ends.push((units::signed_time(entry.required(end)?)?, entry));
            }
            ends.sort_by_key(|&(time, _)| time);
            let extreme = if end == "lowerBound" {
                ends.first()
            } else {
                ends.last()
            };
            extreme.map_or(times, |&(_, entry)| entry).required(end)
        }
        _ => times.required(end),
    }
}

/// From the earliest that a jittered release can come, or its nominal time, to the latest.
fn spread<'a>(jitter: Element<'a>, remarks: &mut Remarks<'a>) -> Result<u64> {
    let earliest = units::signed_time(bound(jitter, "lowerBound")?)?.min(0);
    let latest = units::signed_time(bound(jitter, "upperBound")?)?;
    remarks.assume(
        "With jitter, a deadline counts from the earliest time at which the job can be activated.",
    );
    Ok((latest - earliest).clamp(0, u64::MAX.into()) as u64)
}

/// Leaves out the tasks that have no work, and gives a priority to all or to none.
pub(super) fn finish<'a>(mut tasks: Vec<Task<'a>>, remarks: &mut Remarks<'a>) -> Vec<Table> {
    tasks.retain(|task| {
        let is_idle = task.wcet == 0 && task.uses.is_empty() && task.reads.is_empty();
        if is_idle {
            remarks.omit(task.element, "tasks that take no time");
        }
        !is_idle
    });
    let lowest = tasks.iter().filter_map(|task| task.priority).min();
    if lowest.is_none() {
        remarks.assume("The model gives no priorities, so a shorter deadline is more urgent.");
    }
    let below_all = lowest.map(|lowest| lowest.saturating_sub(1));
    let tables = tasks.into_iter().map(|task| {
        let mut table = task.table;
        if task.priority.is_none() && below_all.is_some() {
            let comment = "The model gives it no priority, so it is below all others.";
            table.comments.push(comment.to_owned());
        }
        table.value("priority", task.priority.or(below_all));
        table.time("wcet", task.wcet).usages("uses", &task.uses);
        table.usages("reads", &task.reads);
        table
    });
    tables.collect()
}
