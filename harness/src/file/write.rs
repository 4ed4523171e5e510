//! Writing new task-set files. [`Text`](super::Text) changes one that exists.

use std::fmt::{self, Write};

use left_rs::internals::notation::{key, quoted, quoted_time};

use crate::output::escape;

const LINE_WIDTH: usize = 110;

/// A file to write. Times are nanoseconds, and whatever is `None` or empty is left out.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    /// The paragraphs at the top.
    pub comments: Vec<String>,
    /// The `[[resource]]` tables.
    pub resources: Vec<Resource>,
    /// The `[[task]]` tables.
    pub tasks: Vec<Task>,
}

/// The fields are the file's keys.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs)]
pub struct Resource {
    pub name: String,
    pub length: u64,
    pub size: Option<u64>,
}

/// The fields are the file's keys, and the paragraphs above them.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs)]
pub struct Task {
    pub comments: Vec<String>,
    pub name: String,
    pub core: Option<usize>,
    pub period: u64,
    pub deadline: Option<u64>,
    pub jitter: Option<u64>,
    pub priority: Option<i64>,
    pub wcet: u64,
    pub uses: Vec<(String, u64)>,
    pub reads: Vec<(String, u64)>,
}

impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        comments(f, &self.comments)?;
        for task in &self.tasks {
            writeln!(f)?;
            comments(f, &task.comments)?;
            writeln!(f, "[[task]]\nname = {}", quoted(&task.name))?;
            entry(f, "core", task.core)?;
            entry(f, "period", Some(quoted_time(task.period)))?;
            entry(f, "deadline", task.deadline.map(quoted_time))?;
            entry(f, "jitter", task.jitter.map(quoted_time))?;
            entry(f, "priority", task.priority)?;
            entry(f, "wcet", Some(quoted_time(task.wcet)))?;
            accesses(f, "uses", &task.uses)?;
            accesses(f, "reads", &task.reads)?;
        }
        for resource in &self.resources {
            writeln!(f, "\n[[resource]]\nname = {}", quoted(&resource.name))?;
            entry(f, "length", Some(quoted_time(resource.length)))?;
            entry(f, "size", resource.size)?;
        }
        Ok(())
    }
}

/// An `[overheads]` table. A key without a time becomes a comment with the reason.
pub fn overheads(comment: &str, entries: &[(&str, Result<u64, &str>)]) -> String {
    let lines = entries.iter().map(|(key, time)| match time {
        Ok(time) => format!("{key} = {}\n", quoted_time(*time)),
        Err(reason) => format!("# {key} {reason}\n"),
    });
    format!("# {comment}\n[overheads]\n{}", String::from_iter(lines))
}

fn entry(out: &mut impl Write, key: &str, value: Option<impl fmt::Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(out, "{key} = {value}"))
}

/// On one line if that is short, and otherwise a line for each resource.
fn accesses(out: &mut impl Write, table: &str, counts: &[(String, u64)]) -> fmt::Result {
    let pairs = counts
        .iter()
        .map(|(name, count)| format!("{} = {count}", key(name)));
    let pairs = Vec::from_iter(pairs);
    let line = format!("{table} = {{ {} }}", pairs.join(", "));
    if !pairs.is_empty() && line.len() <= LINE_WIDTH {
        return writeln!(out, "{line}");
    }
    pairs
        .iter()
        .try_for_each(|pair| writeln!(out, "{table}.{pair}"))
}

/// Wraps each paragraph. One that starts with a dash is indented as an item of a list.
fn comments(out: &mut impl Write, paragraphs: &[String]) -> fmt::Result {
    for paragraph in paragraphs {
        let indent = if paragraph.starts_with("- ") {
            "#  "
        } else {
            "#"
        };
        let mut line = String::from("#");
        for word in escape::terminal(paragraph).split_whitespace() {
            if line.len() + word.len() >= LINE_WIDTH && line.len() > indent.len() {
                writeln!(out, "{}", std::mem::replace(&mut line, indent.to_owned()))?;
            }
            write!(line, " {word}")?;
        }
        writeln!(out, "{line}")?;
    }
    Ok(())
}
