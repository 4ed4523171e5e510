//! From labels to resources.

use std::collections::BTreeMap;

use anyhow::Result;
use left_rs::internals::notation::writer::{Table, UsageEntry};

use super::model::Model;
use super::remarks::Remarks;
use super::tasks::Task;
use super::{LabelCost, units};
use crate::file::MAX_STATE_BYTES;
use crate::time::{self, nanos};

/// Makes a resource of each label that one task writes and another uses, and enters the accesses.
pub(super) fn share<'a>(
    model: &Model<'a>,
    tasks: &mut [Task<'a>],
    cost: Option<LabelCost>,
    remarks: &mut Remarks<'a>,
) -> Result<Vec<Table>> {
    let mut users = BTreeMap::<_, (usize, bool)>::new();
    for (&label, counts) in tasks.iter().flat_map(|task| &task.labels) {
        let (count, is_written) = users.entry(label).or_default();
        *count += usize::from(counts.reads > 0 || counts.writes > 0);
        *is_written |= counts.writes > 0;
    }
    users.retain(|_, &mut (count, is_written)| count > 1 && is_written);
    let Some(cost) = cost else {
        for &label in users.keys() {
            remarks.omit(
                model.element(label),
                "labels that tasks share, because of --no-labels",
            );
        }
        return Ok(Vec::new());
    };
    remarks.assume(
        "A label that one task writes and another uses is a resource. Each write is a request, and each \
         read waits for nobody. Other labels take no time beyond the ticks.",
    );
    remarks.assume(&format!(
        "A model has no section lengths. Each access takes {} (--label-cost) and {} per KiB of the label \
         (--label-cost-per-kib), beyond the ticks.",
        time::format(nanos(cost.fixed)),
        time::format(nanos(cost.per_kibibyte))
    ));
    for task in tasks {
        let shared = task.labels.iter().filter(|it| users.contains_key(it.0));
        for (&label, counts) in shared {
            let entry = |count| UsageEntry {
                resource: model.element(label).name(),
                count,
                length: None,
            };
            task.uses
                .extend((counts.writes > 0).then(|| entry(counts.writes)));
            task.reads
                .extend((counts.reads > 0).then(|| entry(counts.reads)));
        }
    }
    let labels = users.into_keys();
    labels
        .map(|it| resource(model, it, cost, remarks))
        .collect()
}

fn resource<'a>(
    model: &Model<'a>,
    label: usize,
    cost: LabelCost,
    remarks: &mut Remarks<'a>,
) -> Result<Table> {
    let label = model.element(label);
    let bytes = label.child("size").map(units::bytes).transpose()?;
    let bytes = bytes.filter(|&bytes| bytes > 0);
    if bytes.is_none() {
        remarks.omit(label, "the cost per KiB of labels that have no size");
    }
    let copy = (u128::from(bytes.unwrap_or(0)) * cost.per_kibibyte.as_nanos()).div_ceil(1 << 10);
    let length = u64::try_from(copy + cost.fixed.as_nanos());
    let size = bytes.filter(|&bytes| bytes <= MAX_STATE_BYTES as u64);
    if size != bytes {
        remarks.omit(label, "sizes above 1 GiB, which only `run` would use");
    }
    let length = length.map_err(|_| label.error("the time to copy this label overflows"))?;
    let mut table = Table::new("[[resource]]");
    table.text("name", &label.name());
    table.time("length", length.max(1)).value("size", size);
    Ok(table)
}
