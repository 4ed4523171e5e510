//! The task-set file.

mod decode;
mod fields;
mod schema;
mod syntax;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use left_rs::analysis::{Overheads, TaskSet};

use fields::Fields;

const MAX_MEBIBYTES: u64 = 16;

/// A task set, with what its file says beyond the model.
#[derive(Clone, Debug)]
pub struct TaskFile {
    /// The file's name, for messages.
    pub source: String,
    /// The tasks and resources, in the file's order.
    pub set: TaskSet,
    /// One entry a resource.
    pub resource_options: Vec<ResourceOptions>,
    /// One entry a task.
    pub retry_lines: Vec<RetryLine>,
}

/// The settings of a resource that matter only on real threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResourceOptions {
    /// Bytes of shared state.
    pub size: Option<usize>,
    /// How long a request may hold the others up before it is evicted.
    pub overrun_limit: Option<Duration>,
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
        let (source, bytes) = load(path)?;
        Self::parse(&source, &bytes)
    }

    /// Reads a file's contents. Errors start with `source` and the line.
    pub fn parse(source: &str, bytes: &[u8]) -> Result<Self> {
        interpret(source, bytes, |root| schema::task_file(source, root))
    }
}

/// Reads the `[overheads]` table of a file that need have nothing else.
pub fn read_overheads(path: &Path) -> Result<Overheads> {
    let (source, bytes) = load(path)?;
    interpret(&source, &bytes, |root| match root.get("overheads") {
        Some(_) => schema::overheads(root),
        None => Err(Problem::at_line(
            1,
            "there is no [overheads] table; add one",
        )),
    })
}

fn load(path: &Path) -> Result<(String, Vec<u8>)> {
    let limit = MAX_MEBIBYTES << 20;
    let mut bytes = Vec::new();
    let (source, result) = if path == Path::new("-") {
        (
            "<stdin>".to_owned(),
            io::stdin().take(limit + 1).read_to_end(&mut bytes),
        )
    } else {
        (
            path.display().to_string(),
            File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)),
        )
    };
    result.with_context(|| format!("cannot read {source}"))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{source}: the file is above the limit of {MAX_MEBIBYTES} MiB"
    );
    Ok((source, bytes))
}

fn interpret<T>(
    source: &str,
    bytes: &[u8],
    read: impl FnOnce(&Fields) -> Result<T, Problem>,
) -> Result<T> {
    let result = decode::decode(bytes).and_then(|text| {
        let lines = Lines::new(&text);
        read(&Fields::root(&syntax::parse(&text, &lines)?, &lines))
    });
    result.map_err(|Problem { line, message }| match line {
        Some(line) => anyhow!("{source}:{line}: {message}"),
        None => anyhow!("{source}: {message}"),
    })
}

/// What is wrong with a file, and the cure.
struct Problem {
    line: Option<usize>,
    message: String,
}

impl Problem {
    fn at_line(line: usize, message: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            message: message.into(),
        }
    }
}

/// The offsets of a text's line ends.
struct Lines(Vec<usize>);

impl Lines {
    fn new(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(offset, _)| offset).collect())
    }

    fn at(&self, offset: usize) -> usize {
        1 + self.0.partition_point(|&end| end < offset)
    }
}
