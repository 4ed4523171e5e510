//! What is wrong with a file, collected so that all of it is reported at once.

use std::fmt;

/// Past this many, the file is something other than a task set, and more would not help.
const MAX_PROBLEMS: usize = 100;

/// Every error of one file, each as `file:line: cause; cure`, in the order of the lines.
#[derive(Debug)]
pub struct FileErrors(pub Vec<String>);

impl fmt::Display for FileErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}

impl std::error::Error for FileErrors {}

struct Problem {
    line: usize,
    is_syntax: bool,
    message: String,
}

/// The problems found so far. Places are given as byte offsets into the text.
pub(super) struct Problems {
    line_ends: Vec<u32>,
    found: Vec<Problem>,
}

impl Problems {
    pub fn new(text: &str) -> Self {
        let ends = text.match_indices('\n').map(|(offset, _)| offset as u32);
        Self {
            line_ends: ends.collect(),
            found: Vec::new(),
        }
    }

    pub fn line(&self, offset: usize) -> usize {
        1 + self
            .line_ends
            .partition_point(|&end| (end as usize) < offset)
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.found.len() > MAX_PROBLEMS
    }

    pub fn add(&mut self, offset: usize, message: impl Into<String>) {
        self.push(self.line(offset), false, message.into());
    }

    /// A syntax error is all that is reported of its line: the rest would only follow from it.
    pub fn add_syntax(&mut self, offset: usize, message: impl FnOnce() -> String) {
        let line = self.line(offset);
        if !self.is_full() && !self.has_syntax_error(line) {
            self.push(line, true, message());
        }
    }

    fn push(&mut self, line: usize, is_syntax: bool, message: String) {
        if !self.is_full() {
            self.found.push(Problem {
                line,
                is_syntax,
                message,
            });
        }
    }

    fn has_syntax_error(&self, line: usize) -> bool {
        let mut found = self.found.iter();
        found.any(|problem| problem.is_syntax && problem.line == line)
    }

    pub fn finish(mut self, source: &str) -> Result<(), FileErrors> {
        if self.is_empty() {
            return Ok(());
        }
        self.found.sort_by_key(|problem| problem.line);
        let shown = self.found.iter().take(MAX_PROBLEMS);
        let mut errors: Vec<_> = shown
            .filter(|problem| problem.is_syntax || !self.has_syntax_error(problem.line))
            .map(|problem| format!("{source}:{}: {}", problem.line, problem.message))
            .collect();
        if self.is_full() {
            errors.push(format!("{source}: stopped after {MAX_PROBLEMS} errors"));
        }
        Err(FileErrors(errors))
    }
}
