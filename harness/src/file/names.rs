//! The names of tasks and resources.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use super::advice;
use super::fields::Fields;
use super::problems::Problems;

pub(crate) const MAX_NAME_CHARACTERS: usize = 1_000;

/// The names of one kind of table.
#[derive(Default)]
pub(super) struct Names<'a> {
    /// As typed, in the file's order. Empty for a table whose name is in error.
    pub typed: Vec<&'a str>,
    /// Each name's index and offset, under a key in which `é` is the same however it is composed.
    by_key: HashMap<String, (usize, usize)>,
}

fn key(name: &str) -> String {
    name.trim().nfc().collect()
}

impl<'a> Names<'a> {
    pub fn of(tables: &'a [Fields<'a>], problems: &mut Problems) -> Self {
        let mut names = Self::default();
        for table in tables {
            let name = names.define(table, problems);
            names.typed.push(name.unwrap_or_default());
        }
        names
    }

    fn define(&mut self, table: &'a Fields<'a>, problems: &mut Problems) -> Option<&'a str> {
        let field = table.require("name", "\"control\"", problems)?;
        let name = field.text(problems)?.trim();
        if name.is_empty() {
            return field.refuse("it is empty; write a name between the quotes", problems);
        }
        if name.chars().count() > MAX_NAME_CHARACTERS {
            let message =
                format!("it is above the limit of {MAX_NAME_CHARACTERS} characters; shorten it");
            return field.refuse(message, problems);
        }
        let place = (self.typed.len(), field.span.start);
        if let Some((_, first)) = self.by_key.insert(key(name), place) {
            let line = problems.line(first);
            let message = format!("\"{name}\" is already used on line {line}; rename one of them");
            field.refuse::<()>(message, problems);
        }
        Some(name)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.by_key.get(&key(name)).map(|&(index, _)| index)
    }

    /// The name that `word` is most likely a slip for.
    pub fn nearest(&self, word: &str) -> Option<&'a str> {
        advice::nearest(word, self.typed.iter().copied())
    }
}
