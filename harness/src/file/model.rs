//! From the file's tables to the description of a task set.
//!
//! A value in error is replaced by one that clashes with nothing, so that the other errors show
//! and no false ones do.

use std::time::Duration;

use left_rs::analysis::{
    Error, ErrorKind, Overheads, ResourceKind, Retry, Task, TaskBuilder, TaskSet, TaskSetBuilder,
};

use super::accesses::{self, ParsedUsage};
use super::fields::Fields;
use super::names::Names;
use super::problems::Problems;
use super::syntax::Value;
use super::tables::{OVERHEADS, Tables};
use crate::time;

pub(crate) const MAX_CORE: usize = 65_535;
pub(crate) const MAX_STATE_BYTES: usize = 1 << 30;
const LONGEST: Duration = Duration::from_nanos(u64::MAX);
const POLICIES: [(&str, Retry); 3] = [
    ("in-place", Retry::InPlace),
    ("requeue", Retry::Requeue),
    ("yield", Retry::Yield),
];

/// The settings of a resource that matter only on real threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResourceOptions {
    /// Bytes of shared state.
    pub size: Option<usize>,
    /// How long a request may hold the others up before it is evicted.
    pub overrun_limit: Option<Duration>,
}

/// Describes the task set. It is valid if `problems` stays empty.
pub(super) fn describe(
    text: &str,
    tables: &Tables<'_>,
    needs_cores: bool,
    problems: &mut Problems,
) -> TaskSetBuilder {
    let (tasks, resources) = (&tables.tasks.tables, &tables.resources.tables);
    if tasks.is_empty() && !tables.incomplete {
        let message = "there is no task; add a [[task]] (`left-rs example` prints a starter file)";
        problems.add(0, message);
    }
    let mut set = TaskSet::builder().overheads(overheads(tables, problems));
    let resource_names = Names::of(resources, problems);
    for (table, &name) in resources.iter().zip(&resource_names.typed) {
        let length = table.require("length", "\"20us\"", problems);
        let length = length.and_then(|field| field.time(problems));
        set = match (length.unwrap_or(LONGEST), kind(table, problems)) {
            (length, Some(kind)) => set.resource_of_kind(name, length, kind),
            (length, None) => set.resource(name, length),
        };
    }

    let named = tasks.iter().zip(Names::of(tasks, problems).typed);
    let mut builders: Vec<_> = named
        .map(|(table, name)| Some(task(name, table, needs_cores, problems)))
        .collect();
    let knows_all = !tables.incomplete && !resource_names.typed.contains(&"");
    accesses::read(text, &resource_names, knows_all, problems, &mut |access| {
        if let Some(slot) = builders.get_mut(access.task) {
            let name = resource_names.typed[access.resource];
            *slot = slot.take().map(|task| with_access(task, name, &access));
        }
    });
    let set = builders
        .into_iter()
        .flatten()
        .fold(set, |set, task| set.task(task));
    for error in set.errors() {
        report(&error, tables, problems);
    }
    set
}

pub(super) fn overheads(tables: &Tables<'_>, problems: &mut Problems) -> Overheads {
    let mut overheads = Overheads::default();
    let slots = [
        &mut overheads.access,
        &mut overheads.release,
        &mut overheads.latency,
        &mut overheads.loan,
        &mut overheads.wrap,
        &mut overheads.replica,
        &mut overheads.self_wrap,
    ];
    for (key, slot) in OVERHEADS.keys.iter().zip(slots) {
        let field = tables.overheads.as_ref().and_then(|table| table.get(key));
        *slot = field
            .and_then(|field| field.time(problems))
            .unwrap_or(*slot);
    }
    overheads
}

pub(super) fn options(table: &Fields<'_>, problems: &mut Problems) -> ResourceOptions {
    let size = table.get("size");
    let size = size.and_then(|field| field.integer(1, MAX_STATE_BYTES, problems));
    let limit = table.get("overrun_limit");
    let overrun_limit = limit.and_then(|field| match field.time(problems)? {
        Duration::ZERO => field.refuse(
            "zero would evict every request; raise it or leave it out",
            problems,
        ),
        limit => Some(limit),
    });
    ResourceOptions {
        size,
        overrun_limit,
    }
}

fn kind(table: &Fields<'_>, problems: &mut Problems) -> Option<ResourceKind> {
    let ceiling_field = table.get("ceiling");
    let ceiling = ceiling_field.and_then(|field| field.integer(i64::MIN, i64::MAX, problems));
    let kinds = [
        ("global", ResourceKind::Global),
        ("local", ResourceKind::Local { ceiling }),
    ];
    let kind = match table.get("kind") {
        Some(field) => Some(field.choice(&kinds, problems)?),
        None if table.has_lost("kind") => return None,
        None => None,
    };
    match (kind, ceiling_field) {
        (None | Some(ResourceKind::Global), Some(field)) => field.refuse(
            "only a local resource has one; write kind = \"local\", or leave the ceiling out",
            problems,
        ),
        _ => kind,
    }
}

fn task(name: &str, table: &Fields<'_>, needs_core: bool, problems: &mut Problems) -> TaskBuilder {
    let period = table.require("period", "\"1ms\"", problems);
    let period = period.and_then(|field| field.time_by(time::parse_period, problems));
    let example = "\"150us\" (\"0us\" if it has only critical sections)";
    let wcet = table.require("wcet", example, problems);
    let wcet = wcet.and_then(|field| field.time(problems));
    if needs_core {
        table.require("core", "0, or let `left-rs plan` choose", problems);
    }
    let mut task = Task::builder(name, period.unwrap_or(LONGEST)).wcet(wcet.unwrap_or(LONGEST));
    for field in &table.fields {
        task = match field.key {
            "core" => set(
                task,
                field.integer(0, MAX_CORE, problems),
                TaskBuilder::core,
            ),
            "deadline" => set(task, field.time(problems), TaskBuilder::deadline),
            "jitter" => set(task, field.time(problems), TaskBuilder::jitter),
            "segment" => set(task, field.time(problems), TaskBuilder::segment),
            "faults" => set(
                task,
                field.integer(0, u32::MAX, problems),
                TaskBuilder::faults,
            ),
            "retry" => set(task, field.choice(&POLICIES, problems), TaskBuilder::retry),
            "priority" => {
                let priority = field.integer(i64::MIN, i64::MAX, problems);
                task.priority(priority.unwrap_or(i64::MIN))
            }
            "uses" | "reads" if !matches!(field.value, Value::Table { .. }) => {
                field.expected::<()>("a table such as { pose = 2 }", problems);
                task
            }
            _ => task,
        };
    }
    task
}

fn set<T>(
    task: TaskBuilder,
    value: Option<T>,
    setter: fn(TaskBuilder, T) -> TaskBuilder,
) -> TaskBuilder {
    value.into_iter().fold(task, setter)
}

fn with_access(task: TaskBuilder, resource: &str, access: &ParsedUsage) -> TaskBuilder {
    match (access.is_read, access.length) {
        (false, None) => task.uses(resource, access.count),
        (false, Some(length)) => task.uses_for(resource, access.count, length),
        (true, None) => task.reads(resource, access.count),
        (true, Some(length)) => task.reads_for(resource, access.count, length),
    }
}

/// Reports an error of the model at its key, unless it follows from one that is known.
fn report(error: &Error, tables: &Tables<'_>, problems: &mut Problems) {
    let key = match error.kind() {
        // The reader has checked these, and knows more about them.
        ErrorKind::Name | ErrorKind::Count if !problems.is_empty() => return,
        ErrorKind::Length => "length",
        ErrorKind::Kind => "kind",
        ErrorKind::Ceiling => "ceiling",
        ErrorKind::Period => "period",
        ErrorKind::Deadline => "deadline",
        ErrorKind::Jitter => "jitter",
        ErrorKind::Wcet => "wcet",
        ErrorKind::Segment => "segment",
        ErrorKind::Priority => "priority",
        ErrorKind::Uses => "uses",
        ErrorKind::Reads => "reads",
        _ => "name",
    };
    let task = error.task().map(|task| &tables.tasks.tables[task]);
    let table = task.or(error
        .resource()
        .map(|index| &tables.resources.tables[index]));
    let Some(table) = table else {
        return problems.add(0, error.to_string());
    };
    // A task seems to have no work if its one access was refused.
    let has_accesses = |key| table.get(key).is_some() || table.has_lost(key);
    let lost_work =
        key == "wcet" && !problems.is_empty() && ["uses", "reads"].into_iter().any(has_accesses);
    if !table.has_lost(key) && !lost_work {
        problems.add(table.offset_of(key), error.to_string());
    }
}
