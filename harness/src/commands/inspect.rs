//! `left-rs inspect`.

use anyhow::Result;
use left_rs::{SetupError, SharedInfo, SlotInfo};
use serde::Serialize;

use super::Outcome;
use crate::output::{self, Table};
use crate::time;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The resource to show; without it, all are listed
    name: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Listing {
    resources: Vec<Entry>,
}

/// One file that cannot be read must not hide the others.
#[derive(Serialize)]
#[serde(untagged)]
enum Entry {
    Resource(Resource),
    Unreadable { name: String, error: String },
}

#[derive(Serialize)]
struct Resource {
    name: String,
    format_version: u32,
    size: usize,
    alignment: usize,
    schema: String,
    /// In octal, as `chmod` takes it.
    mode: String,
    owner: u32,
    overrun_limit_ns: u64,
    rejoin_limit: u32,
    max_writers: usize,
    max_readers: usize,
    commit_number: u64,
    free_buffers: usize,
    queue: Vec<usize>,
    writers: Vec<Slot>,
    readers: Vec<Slot>,
}

#[derive(Serialize)]
struct Slot {
    slot: usize,
    pid: u32,
    alive: bool,
}

impl Resource {
    fn new(name: String, info: SharedInfo) -> Self {
        let slots = |slots: Vec<SlotInfo>| {
            let slot = |slot: SlotInfo| Slot {
                slot: slot.index,
                pid: slot.process_id,
                alive: slot.alive,
            };
            slots.into_iter().map(slot).collect()
        };
        Self {
            name,
            format_version: info.format_version,
            size: info.size,
            alignment: info.alignment,
            schema: info.schema,
            mode: format!("{:04o}", info.mode),
            owner: info.owner,
            overrun_limit_ns: time::nanos(info.overrun_limit),
            rejoin_limit: info.rejoin_limit,
            max_writers: info.max_writers,
            max_readers: info.max_readers,
            commit_number: info.commit_number,
            free_buffers: info.free_buffers,
            queue: info.queue,
            writers: slots(info.writers),
            readers: slots(info.readers),
        }
    }

    /// How many writers' and readers' slots living processes hold.
    fn occupancy(&self) -> [String; 2] {
        let kinds = [
            (&self.writers, self.max_writers),
            (&self.readers, self.max_readers),
        ];
        kinds.map(|(slots, room)| {
            format!(
                "{} of {room}",
                slots.iter().filter(|slot| slot.alive).count()
            )
        })
    }

    fn text(&self) -> String {
        let or_else = |text: String, other: &str| if text.is_empty() { other.into() } else { text };
        let queue: Vec<_> = self
            .queue
            .iter()
            .map(|slot| format!("writer {slot}"))
            .collect();
        let [writers, readers] = self.occupancy();
        let mut facts = Table::new(["name", &self.name]).prose();
        for (fact, value) in [
            (
                "size",
                format!("{} bytes, aligned to {}", self.size, self.alignment),
            ),
            ("schema", or_else(self.schema.clone(), "none")),
            ("format version", self.format_version.to_string()),
            ("owner", format!("user {}, mode {}", self.owner, self.mode)),
            ("overrun limit", time::format(self.overrun_limit_ns)),
            ("rejoin limit", self.rejoin_limit.to_string()),
            ("writers", writers),
            ("readers", readers),
            ("free buffers", self.free_buffers.to_string()),
            ("commit number", self.commit_number.to_string()),
            ("queue", or_else(queue.join(", "), "empty")),
        ] {
            facts.row([fact, &value]);
        }
        if self.writers.is_empty() && self.readers.is_empty() {
            return facts.text();
        }
        let mut table = Table::new(["slot", "process", ""]).prose();
        for (kind, slots) in [("writer", &self.writers), ("reader", &self.readers)] {
            for Slot { slot, pid, alive } in slots {
                let life = if *alive {
                    "alive"
                } else {
                    "dead; the slot can be taken again"
                };
                table.row([&format!("{kind} {slot}"), &pid.to_string(), life]);
            }
        }
        format!("{}\n{}", facts.text(), table.text())
    }
}

impl Listing {
    fn read() -> Result<Self> {
        let entry = |name: String| match left_rs::inspect_shared(&name) {
            Ok(info) => Some(Entry::Resource(Resource::new(name, info))),
            // It was removed just now.
            Err(SetupError::NoSuchResource { .. }) => None,
            Err(error) => Some(Entry::Unreadable {
                name,
                error: error.to_string(),
            }),
        };
        let resources = left_rs::list_shared()?
            .into_iter()
            .filter_map(entry)
            .collect();
        Ok(Self { resources })
    }

    fn text(&self) -> String {
        if self.resources.is_empty() {
            return "There are no shared resources.\n".into();
        }
        let mut table = Table::new(["name", "bytes", "commit number", "writers", "readers"]);
        let mut errors = Vec::new();
        for entry in &self.resources {
            match entry {
                Entry::Resource(resource) => {
                    let Resource {
                        name,
                        size,
                        commit_number,
                        ..
                    } = resource;
                    let cells = [name.clone(), size.to_string(), commit_number.to_string()];
                    table.row(cells.into_iter().chain(resource.occupancy()));
                }
                Entry::Unreadable { name, error } => {
                    table.row([name, "?", "?", "?", "?"]);
                    errors.extend([String::new(), format!("{name}: {error}")]);
                }
            }
        }
        table.text() + &output::lines(&errors)
    }
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let text = if let Some(name) = &args.name {
        let resource = Resource::new(name.clone(), left_rs::inspect_shared(name)?);
        if args.json {
            return Ok(Outcome::json(&resource, true));
        }
        resource.text()
    } else {
        let listing = Listing::read()?;
        if args.json {
            return Ok(Outcome::json(&listing, true));
        }
        listing.text()
    };
    Ok(Outcome { text, passed: true })
}
