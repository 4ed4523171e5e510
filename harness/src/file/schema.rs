//! From the file's tables to a task set.

use std::collections::HashMap;

use left_rs::analysis::{Error, ErrorKind, Overheads, Retry, Task, TaskBuilder, TaskSet};
use unicode_normalization::UnicodeNormalization;

use super::fields::{Field, Fields, nearest};
use super::{Problem, ResourceOptions, RetryLine, TaskFile};

const RESOURCE_KEYS: [&str; 4] = ["name", "length", "size", "overrun_limit"];
const TASK_KEYS: [&str; 10] = [
    "name", "core", "period", "deadline", "priority", "wcet", "segment", "faults", "retry", "uses",
];
const OVERHEAD_KEYS: [&str; 6] = [
    "access",
    "release",
    "latency",
    "wrap",
    "replica",
    "self_wrap",
];
const MAX_NAME_CHARACTERS: usize = 1_000;
const MAX_CORE: usize = 65_535;
const MAX_STATE_BYTES: usize = 1 << 30;

pub(super) fn task_file(source: &str, root: &Fields) -> Result<TaskFile, Problem> {
    root.allow(&["task", "resource", "overheads"])?;
    let tables = |key, title| {
        root.get(key)
            .map_or(Ok(Vec::new()), |field| field.tables(title))
    };
    let (resources, tasks) = (
        tables("resource", "[[resource]]")?,
        tables("task", "[[task]]")?,
    );
    if tasks.is_empty() {
        return Err(Problem::at_line(
            1,
            "there is no task; add a [[task]] (`left-rs example` prints a starter file)",
        ));
    }

    let mut set = TaskSet::builder().overheads(overheads(root)?);
    let mut resource_names = Names::default();
    let mut resource_options = Vec::new();
    for fields in &resources {
        fields.allow(&RESOURCE_KEYS)?;
        set = set.resource(
            resource_names.define(fields)?,
            fields.require("length", "\"20us\"")?.time()?,
        );
        resource_options.push(options(fields)?);
    }
    let mut task_names = Names::default();
    for fields in &tasks {
        fields.allow(&TASK_KEYS)?;
        set = set.task(task(task_names.define(fields)?, fields, &resource_names)?);
    }

    let retry_line = |fields: &Fields| match fields.get("retry") {
        Some(field) => RetryLine::Present(field.line()),
        None => RetryLine::After(fields.line_of("name")),
    };
    Ok(TaskFile {
        source: source.to_owned(),
        set: set
            .build()
            .map_err(|error| locate(&error, &tasks, &resources))?,
        resource_options,
        retry_lines: tasks.iter().map(retry_line).collect(),
    })
}

pub(super) fn overheads(root: &Fields) -> Result<Overheads, Problem> {
    let mut overheads = Overheads::default();
    if let Some(field) = root.get("overheads") {
        let fields = field.table("[overheads]")?;
        fields.allow(&OVERHEAD_KEYS)?;
        let Overheads {
            access,
            release,
            latency,
            wrap,
            replica,
            self_wrap,
            ..
        } = &mut overheads;
        for (key, slot) in OVERHEAD_KEYS
            .into_iter()
            .zip([access, release, latency, wrap, replica, self_wrap])
        {
            *slot = fields.get(key).map_or(Ok(*slot), Field::time)?;
        }
    }
    Ok(overheads)
}

fn options(fields: &Fields) -> Result<ResourceOptions, Problem> {
    let positive = |field: Field| match field.time()? {
        limit if limit.is_zero() => {
            Err(field.problem("zero would evict every request; raise it or leave it out"))
        }
        limit => Ok(limit),
    };
    Ok(ResourceOptions {
        size: fields
            .get("size")
            .map(|field| field.integer(1, MAX_STATE_BYTES))
            .transpose()?,
        overrun_limit: fields.get("overrun_limit").map(positive).transpose()?,
    })
}

fn task(name: &str, fields: &Fields, resources: &Names) -> Result<TaskBuilder, Problem> {
    let mut task = Task::builder(name, fields.require("period", "\"1ms\"")?.time()?)
        .core(fields.require("core", "0")?.integer(0, MAX_CORE)?)
        .wcet(
            fields
                .require(
                    "wcet",
                    "\"150us\" (\"0us\" if it has only critical sections)",
                )?
                .time()?,
        );
    if let Some(field) = fields.get("deadline") {
        task = task.deadline(field.time()?);
    }
    if let Some(field) = fields.get("priority") {
        task = task.priority(field.integer(i64::MIN, i64::MAX)?);
    }
    if let Some(field) = fields.get("segment") {
        task = task.segment(field.time()?);
    }
    if let Some(field) = fields.get("faults") {
        task = task.faults(field.integer(0, u32::MAX)?);
    }
    if let Some(field) = fields.get("retry") {
        task = task.retry(retry(field)?);
    }
    if let Some(field) = fields.get("uses") {
        for usage in field.table("a table such as { pose = 2 }")?.iter() {
            task = task.uses(resources.resolve(usage)?, usage.integer(0, u32::MAX)?);
        }
    }
    Ok(task)
}

fn retry(field: Field) -> Result<Retry, Problem> {
    let text = field.text()?;
    match text.to_lowercase().replace(['-', '_', ' '], "").as_str() {
        "inplace" => Ok(Retry::InPlace),
        "requeue" => Ok(Retry::Requeue),
        _ => Err(field.problem(format!(
            "\"{text}\" is not a policy; write \"in-place\" or \"requeue\""
        ))),
    }
}

/// Finds the line behind an error of the model.
fn locate(error: &Error, tasks: &[Fields], resources: &[Fields]) -> Problem {
    let key = match error.kind() {
        ErrorKind::Length => "length",
        ErrorKind::Period => "period",
        ErrorKind::Deadline => "deadline",
        ErrorKind::Wcet => "wcet",
        ErrorKind::Segment => "segment",
        ErrorKind::Priority => "priority",
        ErrorKind::Uses => "uses",
        _ => "name",
    };
    let table = error
        .task()
        .map(|task| &tasks[task])
        .or(error.resource().map(|resource| &resources[resource]));
    Problem {
        line: table.map(|fields| fields.line_of(key)),
        message: error.to_string(),
    }
}

/// Names as typed, with their lines, under a key in which `é` is the same however it is composed.
#[derive(Default)]
struct Names<'a>(HashMap<String, (usize, &'a str)>);

impl<'a> Names<'a> {
    fn key(name: &str) -> String {
        name.trim().nfc().collect()
    }

    fn define(&mut self, fields: &Fields<'a>) -> Result<&'a str, Problem> {
        let field = fields.require("name", "\"control\"")?;
        let name = field.text()?.trim();
        if name.is_empty() {
            return Err(field.problem("it is empty; write a name between the quotes"));
        }
        if name.chars().count() > MAX_NAME_CHARACTERS {
            return Err(field.problem(format!(
                "it is above the limit of {MAX_NAME_CHARACTERS} characters; shorten it"
            )));
        }
        match self.0.insert(Self::key(name), (field.line(), name)) {
            Some((line, _)) => Err(field.problem(format!(
                "\"{name}\" is already used on line {line}; rename one of them"
            ))),
            None => Ok(name),
        }
    }

    fn resolve(&self, usage: Field) -> Result<&'a str, Problem> {
        if let Some(&(_, name)) = self.0.get(&Self::key(usage.key)) {
            return Ok(name);
        }
        let mut in_file_order: Vec<_> = self.0.values().collect();
        in_file_order.sort_unstable();
        let cure = match nearest(usage.key, in_file_order.into_iter().map(|&(_, name)| name)) {
            Some(name) => format!("did you mean \"{name}\"?"),
            None => "add a [[resource]] of that name".to_owned(),
        };
        Err(Problem::at_line(
            usage.line(),
            format!("unknown resource \"{}\"; {cure}", usage.key),
        ))
    }
}
