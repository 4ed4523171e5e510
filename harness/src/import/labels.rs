//! From labels to resources.

use std::collections::BTreeMap;

use anyhow::Result;

use super::model::Model;
use super::remarks::Remarks;
use super::tasks::Task;
use super::{LabelCost, units};
use crate::file::{MAX_STATE_BYTES, write};
use crate::time::{self, nanos};

/// Makes a resource of each label that one task writes and another uses, and enters the accesses.
pub(super) fn share<'a>(
    model: &Model<'a>,
    tasks: &mut [Task<'a>],
    cost: Option<LabelCost>,
    remarks: &mut Remarks<'a>,
) -> Result<Vec<write::Resource>> {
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
    let mut resources = BTreeMap::new();
    for &label in users.keys() {
        resources.insert(label, resource(model, label, cost, remarks)?);
    }
    for Task { entry, labels, .. } in tasks {
        for (label, counts) in &*labels {
            let Some(resource) = resources.get(label) else {
                continue;
            };
            for (list, count) in [
                (&mut entry.uses, counts.writes),
                (&mut entry.reads, counts.reads),
            ] {
                list.extend((count > 0).then(|| (resource.name.clone(), count)));
            }
        }
    }
    Ok(resources.into_values().collect())
}

fn resource<'a>(
    model: &Model<'a>,
    label: usize,
    cost: LabelCost,
    remarks: &mut Remarks<'a>,
) -> Result<write::Resource> {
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
    Ok(write::Resource {
        name: label.name(),
        length: length
            .map_err(|_| label.error("the time to copy this label overflows"))?
            .max(1),
        size,
    })
}
