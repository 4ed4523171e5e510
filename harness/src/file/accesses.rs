//! The contents of `uses` and `reads`.
//!
//! They are read in a pass of their own, once the resources are known. So a name is resolved at
//! once and not stored, and `imu.pose = 2` can be told from `map.count = 2`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::fields::{Field, Schema};
use super::names::Names;
use super::problems::Problems;
use super::syntax::{self, Entry, Key, Value, Visitor};
use super::tables::starts_table;
use crate::output::escape::excerpt;
use crate::time;

const DETAILS: Schema = Schema {
    title: "a resource's entry",
    keys: &["count", "length"],
};

/// What one task does with one resource.
pub(super) struct ParsedUsage {
    pub task: usize,
    pub resource: usize,
    pub is_read: bool,
    pub count: u32,
    pub length: Option<Duration>,
}

/// An access whose keys may not all have been seen yet. An inner `None` is a value in error.
struct Draft {
    offset: usize,
    is_table: bool,
    count: Option<Option<u32>>,
    length: Option<Option<Duration>>,
}

struct Reader<'r> {
    resources: &'r Names<'r>,
    /// False if a resource may have been lost to an error.
    knows_all: bool,
    tasks_seen: usize,
    /// Of the current task, by whether they are reads, and by resource.
    drafts: BTreeMap<(bool, usize), Draft>,
    /// The offset of the last name that was refused.
    refused: Option<usize>,
    found: &'r mut dyn FnMut(ParsedUsage),
}

/// Hands every access of the file to `found`.
pub(super) fn read(
    text: &str,
    resources: &Names<'_>,
    knows_all: bool,
    problems: &mut Problems,
    found: &mut dyn FnMut(ParsedUsage),
) {
    let mut reader = Reader {
        resources,
        knows_all,
        tasks_seen: 0,
        drafts: BTreeMap::new(),
        refused: None,
        found,
    };
    syntax::parse(text, &mut reader, problems);
    reader.finish_task(problems);
}

fn dotted(keys: &[Key<'_>]) -> String {
    let parts: Vec<&str> = keys.iter().map(|key| &*key.name).collect();
    parts.join(".")
}

impl Reader<'_> {
    fn finish_task(&mut self, problems: &mut Problems) {
        for ((is_read, resource), draft) in std::mem::take(&mut self.drafts) {
            if draft.count.is_none() {
                let name = self.resources.typed[resource];
                let message = format!("\"{name}\" has no count; add one, as in {{ count = 1 }}");
                problems.add(draft.offset, message);
            }
            (self.found)(ParsedUsage {
                task: self.tasks_seen - 1,
                resource,
                is_read,
                count: draft.count.flatten().unwrap_or(1),
                length: draft.length.flatten(),
            });
        }
    }

    /// The resource that `keys` name, and the key after its name if there is one.
    fn resolve<'k, 'a>(
        &self,
        is_read: bool,
        keys: &'k [Key<'a>],
    ) -> Option<(usize, Option<&'k Key<'a>>)> {
        let (last, before) = keys.split_last()?;
        let whole = self.resources.find(&dotted(keys));
        let parent = (!before.is_empty()).then(|| self.resources.find(&dotted(before)));
        let is_open = |parent| {
            let draft = self.drafts.get(&(is_read, parent));
            draft.is_some_and(|draft| draft.is_table)
        };
        match (whole, parent.flatten()) {
            (_, Some(parent)) if whole.is_none() || is_open(parent) => Some((parent, Some(last))),
            _ => Some((whole?, None)),
        }
    }

    fn refuse_name(&mut self, keys: &[Key<'_>], problems: &mut Problems) {
        let keys = match keys {
            [name @ .., last] if !name.is_empty() && DETAILS.find(&last.name).is_some() => name,
            _ => keys,
        };
        let (name, offset) = (dotted(keys), keys[keys.len() - 1].offset);
        self.refused = Some(offset);
        let cure = match self.resources.nearest(&name) {
            Some(near) => format!("did you mean \"{near}\"?"),
            None if self.knows_all => "add a [[resource]] of that name".to_owned(),
            None => return,
        };
        let message = format!("unknown resource \"{}\"; {cure}", excerpt(&name));
        problems.add(offset, message);
    }

    fn access(&mut self, is_read: bool, entry: Entry<'_, '_>, problems: &mut Problems) {
        let keys = &entry.path[2..];
        let Some((resource, detail)) = self.resolve(is_read, keys) else {
            return self.refuse_name(keys, problems);
        };
        let offset = keys[keys.len() - 1].offset;
        let is_new = !self.drafts.contains_key(&(is_read, resource));
        let draft = self.drafts.entry((is_read, resource)).or_insert(Draft {
            offset,
            is_table: false,
            count: None,
            length: None,
        });
        let is_table = matches!(entry.value, Value::Table { .. }) && !entry.is_element;
        if detail.is_none() && is_new && is_table {
            draft.is_table = true;
            return;
        }
        self.refused = Some(offset);
        let key = match detail.map(|typed| (typed, DETAILS.find(&typed.name))) {
            None => "count",
            Some((_, Some(key))) => key,
            Some((typed, None)) => {
                if DETAILS.refuse(typed, problems) != Some("length") {
                    draft.count.get_or_insert(None);
                }
                return;
            }
        };
        let (value, span) = (entry.value, entry.span);
        let field = Field { key, value, span };
        let is_repeated = if key == "count" {
            let count = field.integer(0, u32::MAX, problems);
            draft.count.replace(count).is_some()
        } else {
            let length = field.time_by(time::parse_positive, problems);
            draft.length.replace(length).is_some()
        };
        if is_repeated {
            let name = self.resources.typed[resource];
            field.refuse::<()>(format!("\"{name}\" has two; give each key once"), problems);
        }
    }
}

impl<'a> Visitor<'a> for Reader<'_> {
    fn entry(&mut self, entry: Entry<'a, '_>, problems: &mut Problems) {
        if entry.path[0].name != "task" {
            return;
        }
        if starts_table(&entry) {
            self.finish_task(problems);
            self.tasks_seen += 1;
        }
        let is_refused = |key: &Key<'_>| Some(key.offset) == self.refused;
        if self.tasks_seen > 0 && entry.path.len() > 2 && !entry.path.iter().any(is_refused) {
            match &*entry.path[1].name {
                "uses" => self.access(false, entry, problems),
                "reads" => self.access(true, entry, problems),
                _ => {}
            }
        }
    }
}
