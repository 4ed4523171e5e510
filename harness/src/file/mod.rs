//! The task-set file.

mod accesses;
mod advice;
pub(crate) mod decode;
mod edit;
mod fields;
mod model;
mod names;
mod problems;
mod syntax;
mod tables;

use std::path::Path;

use anyhow::{Context, Result};
use left_rs::analysis::{Overheads, TaskSet, TaskSetBuilder};

pub use edit::{Edit, Text};
pub(crate) use model::MAX_CORE;
pub(crate) use model::MAX_STATE_BYTES;
pub use model::ResourceOptions;
pub use problems::FileErrors;

use crate::output;
use fields::Fields;
use problems::Problems;
use syntax::Value;
use tables::Tables;

/// The largest file that is read.
pub const MAX_MEBIBYTES: u64 = 16;

/// A task set, with what its file says beyond the model.
#[derive(Clone, Debug)]
pub struct TaskFile {
    /// The file's name, for messages.
    pub source: String,
    /// The tasks and resources, in the file's order.
    pub set: TaskSet,
    /// The same, with only those cores, priorities and policies that the file gives.
    pub builder: TaskSetBuilder,
    /// For printing it with changes.
    pub text: Text,
    /// One entry for each resource.
    pub resource_options: Vec<ResourceOptions>,
    /// One entry for each task.
    pub retry_lines: Vec<RetryLine>,
}

/// A valid file in which tasks may lack a `core`. The fields are those of [`TaskFile`].
#[derive(Clone, Debug)]
pub struct UnplacedFile {
    /// The file's name, for messages.
    pub source: String,
    /// With only those cores, priorities and policies that the file gives.
    pub builder: TaskSetBuilder,
    /// For printing it with changes.
    pub text: Text,
    resource_options: Vec<ResourceOptions>,
    retry_lines: Vec<RetryLine>,
}

/// Where a task's retry policy is written, or could be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryLine {
    /// On this line.
    Present(usize),
    /// Nowhere; it can follow this line.
    After(usize),
}

impl TaskFile {
    /// Reads the file at `path`, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        let (source, bytes) = decode::load(path, MAX_MEBIBYTES)?;
        Self::parse(&source, &bytes)
    }

    /// Reads a file's contents. Each error starts with `source` and the line.
    pub fn parse(source: &str, bytes: &[u8]) -> Result<Self> {
        let file = interpret(source, bytes, true)?;
        Ok(Self {
            set: file.builder.build().with_context(|| source.to_owned())?,
            source: file.source,
            builder: file.builder,
            text: file.text,
            resource_options: file.resource_options,
            retry_lines: file.retry_lines,
        })
    }
}

impl UnplacedFile {
    /// As [`TaskFile::read`].
    pub fn read(path: &Path) -> Result<Self> {
        let (source, bytes) = decode::load(path, MAX_MEBIBYTES)?;
        Self::parse(&source, &bytes)
    }

    /// As [`TaskFile::parse`].
    pub fn parse(source: &str, bytes: &[u8]) -> Result<Self> {
        interpret(source, bytes, false)
    }
}

/// Reads the `[overheads]` table of a file that need have nothing else.
pub fn read_overheads(path: &Path) -> Result<Overheads> {
    let (source, bytes) = decode::load(path, MAX_MEBIBYTES)?;
    let text = decode::decode(&source, &bytes)?.text;
    let mut problems = Problems::new(&text);
    let tables = Tables::read(&text, true, &mut problems);
    if tables.overheads.is_none() && problems.is_empty() {
        problems.add(0, "there is no [overheads] table; add one");
    }
    let overheads = model::overheads(&tables, &mut problems);
    problems.finish(&source)?;
    Ok(overheads)
}

fn interpret(source: &str, bytes: &[u8], needs_cores: bool) -> Result<UnplacedFile> {
    let decoded = decode::decode(source, bytes)?;
    let text = &decoded.text;
    let mut problems = Problems::new(text);
    let tables = Tables::read(text, false, &mut problems);
    let (tasks, resources) = (&tables.tasks.tables, &tables.resources.tables);
    let options = |table| model::options(table, &mut problems);
    let resource_options = resources.iter().map(options).collect();
    let builder = model::describe(text, &tables, needs_cores, &mut problems);
    let retry_line = |table: &Fields<'_>| match table.get("retry") {
        Some(field) => RetryLine::Present(problems.line(field.span.start)),
        None => RetryLine::After(problems.line(table.offset_of("name"))),
    };
    let retry_lines = tasks.iter().map(retry_line).collect();
    problems.finish(source)?;
    if decoded.guessed && tasks.iter().chain(resources).any(has_foreign_name) {
        output::warn(&format!(
            "{source} is not UTF-8, and was read as Windows-1252. If its names look wrong, save it as UTF-8."
        ));
    }
    Ok(UnplacedFile {
        source: source.to_owned(),
        builder,
        resource_options,
        retry_lines,
        text: Text {
            text: decoded.text,
            has_crlf: decoded.has_crlf,
        },
    })
}

/// Names are the only place where the wrong code page could change a result.
fn has_foreign_name(table: &Fields<'_>) -> bool {
    let name = table.get("name").map(|field| &field.value);
    matches!(name, Some(Value::Text(name)) if !name.is_ascii())
}
