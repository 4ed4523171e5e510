//! The writer of task-set files. It owns their syntax and layout, and its callers choose the keys.

use std::fmt::{self, Display, Formatter, Write};

use super::{escaped, key, quoted, quoted_time};

const LINE_WIDTH: usize = 110;

/// The text of a file, with `comments` as the paragraphs at the top.
pub fn file(comments: &[String], tables: impl IntoIterator<Item = Table>) -> String {
    let mut text = String::new();
    paragraphs(&mut text, comments).expect("a string takes any text");
    text.extend(tables.into_iter().map(|table| format!("\n{table}")));
    text
}

/// One resource in a task's `uses` or `reads`.
pub struct UsageEntry {
    /// Its name.
    pub resource: String,
    /// Per job.
    pub count: u64,
    /// The task's own length, in nanoseconds.
    pub length: Option<u64>,
}

/// A table, with its keys in the order of adding. A key whose value is `None` is left out.
pub struct Table {
    /// The paragraphs above it.
    pub comments: Vec<String>,
    lines: Vec<String>,
}

impl Table {
    /// `header` has its brackets, as in `[[task]]`.
    pub fn new(header: &str) -> Self {
        let (comments, lines) = (Vec::new(), vec![header.to_owned()]);
        Self { comments, lines }
    }

    /// Adds a number, or whatever else is TOML as it prints.
    pub fn value(&mut self, key: &str, value: Option<impl Display>) -> &mut Self {
        self.lines.extend(value.map(|it| format!("{key} = {it}")));
        self
    }

    /// Adds a string.
    pub fn text(&mut self, key: &str, text: &str) -> &mut Self {
        self.value(key, Some(quoted(text)))
    }

    /// Adds a time in nanoseconds.
    pub fn time(&mut self, key: &str, time: impl Into<Option<u64>>) -> &mut Self {
        self.value(key, time.into().map(quoted_time))
    }

    /// Adds `uses` or `reads`: on one line if they are a few bare counts, or else a line each.
    pub fn usages(&mut self, table: &str, entries: &[UsageEntry]) -> &mut Self {
        let pairs = Vec::from_iter(entries.iter().map(|entry| {
            let (name, count) = (key(&entry.resource), entry.count);
            match entry.length.map(quoted_time) {
                Some(length) => format!("{name} = {{ count = {count}, length = {length} }}"),
                None => format!("{name} = {count}"),
            }
        }));
        let line = format!("{table} = {{ {} }}", pairs.join(", "));
        let are_bare = entries.iter().all(|entry| entry.length.is_none());
        if !pairs.is_empty() && are_bare && line.len() <= LINE_WIDTH {
            self.lines.push(line);
        } else {
            self.lines
                .extend(pairs.iter().map(|it| format!("{table}.{it}")));
        }
        self
    }

    /// Adds a comment on a line of its own.
    pub fn comment(&mut self, text: &str) -> &mut Self {
        self.lines.push(format!("# {}", escaped(text)));
        self
    }

    /// Adds a comment at the end of the last line.
    pub fn trailing_comment(&mut self, text: &str) -> &mut Self {
        let last = self.lines.len() - 1;
        self.lines[last] += &format!(" # {}", escaped(text));
        self
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        paragraphs(f, &self.comments)?;
        self.lines.iter().try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// Wraps each paragraph. One that starts with a dash is indented as an item of a list.
fn paragraphs(out: &mut impl Write, paragraphs: &[String]) -> fmt::Result {
    for paragraph in paragraphs {
        let indent = if paragraph.starts_with("- ") {
            "#  "
        } else {
            "#"
        };
        let mut line = String::from("#");
        for word in escaped(paragraph).split_whitespace() {
            if line.len() + word.len() >= LINE_WIDTH && line.len() > indent.len() {
                writeln!(out, "{}", std::mem::replace(&mut line, indent.to_owned()))?;
            }
            write!(line, " {word}")?;
        }
        writeln!(out, "{line}")?;
    }
    Ok(())
}
