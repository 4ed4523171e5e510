//! Sorting a file's entries into its tables. Only known keys are kept, which bounds the memory.

use super::fields::{Field, Fields, Schema};
use super::problems::Problems;
use super::syntax::{self, Entry, Key, Value, Visitor};

/// Of tasks, and of resources.
pub(crate) const MAX_TABLES: usize = 20_000;

const ROOT: Schema = Schema {
    title: "the file",
    keys: &["task", "resource", "overheads"],
};
const RESOURCE: Schema = Schema {
    title: "[[resource]]",
    keys: &["name", "length", "size", "overrun_limit", "kind", "ceiling"],
};
const TASK: Schema = Schema {
    title: "[[task]]",
    keys: &[
        "name", "core", "period", "deadline", "priority", "wcet", "segment", "faults", "retry",
        "jitter", "uses", "reads",
    ],
};
pub(super) const OVERHEADS: Schema = Schema {
    title: "[overheads]",
    keys: &[
        "access",
        "release",
        "latency",
        "loan",
        "wrap",
        "replica",
        "self_wrap",
    ],
};

/// The tables of one kind.
pub(super) struct TableList<'a> {
    schema: &'static Schema,
    pub tables: Vec<Fields<'a>>,
    /// How many there are beyond the limit, and where those start.
    excess: Option<(usize, usize)>,
}

/// A file's tables, without the contents of `uses` and `reads`.
pub(super) struct Tables<'a> {
    pub tasks: TableList<'a>,
    pub resources: TableList<'a>,
    pub overheads: Option<Fields<'a>>,
    /// Whether a whole table may have been lost to an error.
    pub incomplete: bool,
    only_overheads: bool,
    /// The offset of the last key that was refused. What lies under it is ignored.
    refused: Option<usize>,
}

/// Whether `entry` starts a task or a resource. `[task]` is refused, but is read on as one.
pub(super) fn starts_table(entry: &Entry<'_, '_>) -> bool {
    entry.path.len() == 1 && matches!(entry.value, Value::Table { .. })
}

impl<'a> Tables<'a> {
    /// With `only_overheads`, the rest of the file may be any TOML.
    pub fn read(text: &'a str, only_overheads: bool, problems: &mut Problems) -> Self {
        let list = |schema| TableList {
            schema,
            tables: Vec::new(),
            excess: None,
        };
        let mut tables = Self {
            tasks: list(&TASK),
            resources: list(&RESOURCE),
            overheads: None,
            incomplete: false,
            only_overheads,
            refused: None,
        };
        syntax::parse(text, &mut tables, problems);
        for (list, what) in [(&tables.tasks, "tasks"), (&tables.resources, "resources")] {
            if let Some((excess, offset)) = list.excess {
                let count = MAX_TABLES + excess;
                let message = format!("there are {count} {what}, and the limit is {MAX_TABLES}");
                problems.add(offset, message);
                tables.incomplete = true;
            }
        }
        tables
    }

    fn refuse_root(&mut self, key: &Key<'_>, problems: &mut Problems) {
        let home = [&TASK, &RESOURCE, &OVERHEADS]
            .into_iter()
            .find_map(|schema| Some((schema.find(&key.name)?, schema.title)));
        if let Some((name, title)) = home {
            let message = format!("\"{name}\" is outside any table; add a line {title} above it");
            problems.add(key.offset, message);
        } else {
            ROOT.refuse(key, problems);
        }
        self.incomplete = true;
    }

    /// Takes in an entry. Returns the offset of the key under which nothing more is of use.
    fn sort(&mut self, entry: Entry<'a, '_>, problems: &mut Problems) -> Option<usize> {
        let root = &entry.path[0];
        let list = match &*root.name {
            "overheads" => return self.sort_overhead(entry, problems),
            _ if self.only_overheads => return None,
            "task" => &mut self.tasks,
            "resource" => &mut self.resources,
            _ => {
                self.refuse_root(root, problems);
                return Some(root.offset);
            }
        };
        let title = list.schema.title;
        let mut refuse = || {
            let name = &root.name;
            let message = format!("write {title}, with double brackets, above each {name}");
            problems.add(entry.span.start, message);
        };
        if starts_table(&entry) {
            if !entry.is_element {
                refuse();
            }
            list.start(&entry);
            return None;
        }
        match (entry.path.len(), list.tables.last_mut()) {
            (1, _) if matches!(entry.value, Value::Array) && !entry.is_element => None,
            (2.., Some(_)) if list.excess.is_some() => None,
            (2.., Some(table)) => insert(table, entry, problems),
            _ => {
                refuse();
                self.incomplete = true;
                Some(root.offset)
            }
        }
    }

    fn sort_overhead(&mut self, entry: Entry<'a, '_>, problems: &mut Problems) -> Option<usize> {
        let (offset, is_first) = (entry.path[0].offset, self.overheads.is_none());
        let table = self
            .overheads
            .get_or_insert_with(|| Fields::new(&OVERHEADS, offset, false));
        if entry.path.len() > 1 {
            return insert(table, entry, problems);
        }
        if is_first && starts_table(&entry) && !entry.is_element {
            return None;
        }
        let message = "write [overheads] once, with single brackets, above its keys";
        problems.add(offset, message);
        Some(offset)
    }
}

impl TableList<'_> {
    fn start(&mut self, entry: &Entry<'_, '_>) {
        let offset = entry.span.start;
        if self.tables.len() < MAX_TABLES {
            let inline = matches!(entry.value, Value::Table { inline: true });
            self.tables.push(Fields::new(self.schema, offset, inline));
        } else {
            self.excess.get_or_insert((0, offset)).0 += 1;
        }
    }
}

/// Returns as [`Tables::sort`] does.
fn insert<'a>(
    table: &mut Fields<'a>,
    entry: Entry<'a, '_>,
    problems: &mut Problems,
) -> Option<usize> {
    let typed = &entry.path[1];
    let Some(key) = table.schema.find(&typed.name) else {
        table.misspelt.extend(table.schema.refuse(typed, problems));
        return Some(typed.offset);
    };
    let (is_nested, holds_accesses) = (entry.path.len() > 2, matches!(key, "uses" | "reads"));
    if is_nested && holds_accesses {
        return None;
    }
    if let Some(first) = table.get(key) {
        let (line, title) = (problems.line(first.span.start), table.schema.title);
        let message = format!(
            "{key} is already given on line {line}; give each key once, and start each table with {title}"
        );
        problems.add(typed.offset, message);
        return Some(typed.offset);
    }
    let value = match entry.value {
        _ if is_nested => Value::Table { inline: false },
        _ if entry.is_element => Value::Array,
        value => value,
    };
    let has_contents = matches!(value, Value::Table { .. } | Value::Array);
    let span = entry.span;
    table.fields.push(Field { key, value, span });
    has_contents.then_some(typed.offset)
}

impl<'a> Visitor<'a> for Tables<'a> {
    fn entry(&mut self, entry: Entry<'a, '_>, problems: &mut Problems) {
        let mut keys = entry.path.iter().take(2);
        if !keys.any(|key| Some(key.offset) == self.refused) {
            self.refused = self.sort(entry, problems);
        }
    }

    fn skipped(&mut self, path: &[Key<'a>]) {
        let list = match path.first().map(|key| &*key.name) {
            Some("task") => vec![&mut self.tasks],
            Some("resource") => vec![&mut self.resources],
            Some(_) => Vec::new(),
            None => {
                self.incomplete = true;
                vec![&mut self.tasks, &mut self.resources]
            }
        };
        for table in list.into_iter().filter_map(|list| list.tables.last_mut()) {
            table.incomplete = true;
        }
    }
}
