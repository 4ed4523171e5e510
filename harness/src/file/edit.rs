//! Changing some keys of a file. Every other byte of its text stays, comments and layout included.

use std::collections::BTreeMap;
use std::ops::Range;

use left_rs::analysis::Retry;

use super::fields::Fields;
use super::problems::Problems;
use super::syntax::Value;
use super::tables::Tables;

/// A key to set. Tasks and resources are counted from zero, in the file's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    /// A task's `core`.
    Core(usize, usize),
    /// A task's `priority`.
    Priority(usize, i64),
    /// A task's `retry`.
    Retry(usize, Retry),
    /// Declares a resource local.
    Local(usize),
    /// A resource's `ceiling`.
    Ceiling(usize, i64),
}

/// The text of a file that has been read without errors.
#[derive(Clone, Debug)]
pub struct Text {
    /// With `\n` for every line end.
    pub(super) text: String,
    pub(super) has_crlf: bool,
}

impl Text {
    /// The file with these keys set, and with its own line ends. A new key follows the name.
    /// One that has its value already, or has it by default, stays as it was typed.
    pub fn edited(&self, edits: impl IntoIterator<Item = Edit>) -> String {
        let text = &self.text;
        let tables = Tables::read(text, false, &mut Problems::new(text));
        let (tasks, resources) = (&tables.tasks.tables, &tables.resources.tables);
        // By position, and new keys at one position in the order of the manual.
        let mut splices = BTreeMap::new();
        for edit in edits {
            let (table, key, value) = match edit {
                Edit::Core(task, core) => (&tasks[task], "core", core.to_string()),
                Edit::Priority(task, level) => (&tasks[task], "priority", level.to_string()),
                Edit::Retry(task, retry) => (&tasks[task], "retry", format!("\"{retry}\"")),
                Edit::Local(index) => (&resources[index], "kind", "\"local\"".to_owned()),
                Edit::Ceiling(index, level) => (&resources[index], "ceiling", level.to_string()),
            };
            let is_default = matches!(edit, Edit::Retry(_, Retry::InPlace));
            if table
                .get(key)
                .map_or(is_default, |field| is_written_as(&field.value, &value))
            {
                continue;
            }
            let (range, new) = self.splice(table, key, value);
            let order = table.schema.keys.iter().position(|&known| known == key);
            splices.insert((range.start, order), (range.end, new));
        }
        let (mut edited, mut copied) = (String::with_capacity(text.len()), 0);
        for ((start, _), (end, new)) in splices {
            edited += &text[copied..start];
            edited += &new;
            copied = end;
        }
        edited += &text[copied..];
        if self.has_crlf {
            edited.replace('\n', "\r\n")
        } else {
            edited
        }
    }

    /// What to replace, and by what.
    fn splice(&self, table: &Fields<'_>, key: &str, value: String) -> (Range<usize>, String) {
        if let Some(field) = table.get(key) {
            return (field.span.clone(), value);
        }
        let name = &table.get("name").expect("the file is valid").span;
        if table.inline {
            return (name.end..name.end, format!(", {key} = {value}"));
        }
        let (before, after) = (&self.text[..name.start], &self.text[name.end..]);
        let line = before.rsplit('\n').next().unwrap_or_default();
        let indent = &line[..line.len() - line.trim_start().len()];
        let end = name.end + after.find('\n').unwrap_or(after.len());
        (end..end, format!("\n{indent}{key} = {value}"))
    }
}

/// Whether `plain` is the value's plain spelling.
fn is_written_as(value: &Value<'_>, plain: &str) -> bool {
    match value {
        Value::Text(text) => plain.trim_matches('"') == text,
        Value::Integer(digits, radix) => i64::from_str_radix(digits, *radix) == plain.parse(),
        _ => false,
    }
}
