//! The processing units, and which of them each task may use.

use std::collections::HashMap;

use anyhow::Result;

use super::model::Model;
use super::remarks::Remarks;
use super::units;
use super::xml::{Element, Reference};
use crate::output::escape::excerpt;

/// All that the time of a runnable depends on.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Speed {
    /// The number of the unit's definition in the model.
    pub definition: Option<usize>,
    pub hertz: u64,
}

pub(super) struct Unit<'a> {
    pub element: Element<'a>,
    /// `None` for a GPU or an accelerator.
    pub core: Option<usize>,
    definition: Option<usize>,
}

/// Where a task runs, and how urgently.
pub(super) struct Allocation<'h, 'a> {
    pub units: Vec<&'h Unit<'a>>,
    pub priority: Option<i64>,
}

pub(super) struct Hardware<'a> {
    units: Vec<Unit<'a>>,
    /// By the number of the unit in the model.
    by_number: HashMap<usize, usize>,
    /// By the names of the tasks, and of the schedulers.
    allocations: HashMap<String, Element<'a>>,
    schedulers: HashMap<String, Element<'a>>,
}

impl<'a> Hardware<'a> {
    pub fn read(model: &Model<'a>, remarks: &mut Remarks<'a>) -> Result<Self> {
        let (mut units, mut by_number, mut cores) = (Vec::new(), HashMap::new(), 0..);
        let parts = || {
            model
                .all("hwModel", "structures")
                .flat_map(Element::descendants)
        };
        for element in
            parts().filter(|part| part.tag() == "modules" && part.kind() == "ProcessingUnit")
        {
            let definition = element.reference("definition");
            let definition = definition
                .map(|name| model.number(element, &name))
                .transpose()?;
            let kind = definition.and_then(|number| model.element(number).attribute("puType"));
            let is_cpu = !matches!(kind, Some("GPU" | "Accelerator"));
            let own = Reference {
                name: element.name(),
                kind: element.kind().to_owned(),
            };
            by_number.insert(model.number(element, &own)?, units.len());
            units.push(Unit {
                element,
                core: if is_cpu { cores.next() } else { None },
                definition,
            });
        }
        for ecu in parts()
            .filter(|part| part.attribute("structureType") == Some("ECU"))
            .skip(1)
        {
            remarks.omit(
                ecu,
                "the borders between ECUs; all CPUs count as one machine's",
            );
        }
        let mut by_name = |tag, attribute| {
            let mut found = HashMap::new();
            for element in model.all("mappingModel", tag) {
                let name = element.reference(attribute).map(|target| target.name);
                if let Some(earlier) = name.and_then(|name| found.insert(name, element)) {
                    remarks.omit(earlier, &format!("all but the last {tag} of a {attribute}"));
                }
            }
            found
        };
        Ok(Self {
            units,
            by_number,
            allocations: by_name("taskAllocation", "task"),
            schedulers: by_name("schedulerAllocation", "scheduler"),
        })
    }

    /// A line for each CPU.
    pub fn cores(&self) -> Vec<String> {
        let line = |unit: &Unit<'_>| {
            Some(format!(
                "core {} is \"{}\"",
                unit.core?,
                unit.element.name()
            ))
        };
        self.units.iter().filter_map(line).collect()
    }

    /// A task may use the units of its affinity, or else its scheduler's, or else every CPU.
    pub fn allocation(&self, model: &Model<'a>, task: Element<'a>) -> Result<Allocation<'_, 'a>> {
        let allocation = self.allocations.get(&task.name()).copied();
        let scheduler = allocation.and_then(|allocation| allocation.reference("scheduler"));
        let scheduler =
            scheduler.and_then(|scheduler| self.schedulers.get(&scheduler.name).copied());
        let mut indices = Vec::new();
        for (element, attribute) in [(allocation, "affinity"), (scheduler, "responsibility")] {
            let Some(element) = element.filter(|_| indices.is_empty()) else {
                continue;
            };
            for unit in element.references(attribute) {
                indices.extend(self.by_number.get(&model.number(element, &unit)?).copied());
            }
        }
        indices.sort_unstable();
        indices.dedup();
        let mut units = Vec::from_iter(indices.into_iter().map(|index| &self.units[index]));
        if units.is_empty() {
            units.extend(self.units.iter().filter(|unit| unit.core.is_some()));
        }
        if units.is_empty() {
            return Err(task.error(
                "the model has no CPU, so ticks cannot be turned into time; if it is split over \
                 several files, name them all",
            ));
        }
        let priority = allocation.map(priority).transpose()?.flatten();
        Ok(Allocation { units, priority })
    }
}

impl<'a> Unit<'a> {
    pub fn speed(&self, model: &Model<'a>) -> Result<Speed> {
        let domain = model.element(model.follow(self.element, "frequencyDomain")?);
        Ok(Speed {
            definition: self.definition,
            hertz: units::hertz(domain.required("defaultValue")?)?,
        })
    }
}

/// An attribute up to version 1, and an entry of a map from version 2.
fn priority(allocation: Element<'_>) -> Result<Option<i64>> {
    let mut parameters = allocation.children("schedulingParameters");
    let text = parameters.find_map(|entry| {
        let is_priority = entry
            .reference("key")
            .is_some_and(|key| key.name == "priority");
        let value = entry.child("value").filter(|_| is_priority);
        entry
            .attribute("priority")
            .or(value.map(|value| value.attribute("value").unwrap_or("0")))
    });
    let parse = |text: &str| {
        let refusal = |_| {
            allocation.error(format!(
                "the priority \"{}\" is not a whole number",
                excerpt(text)
            ))
        };
        text.trim().parse().map_err(refusal)
    };
    text.map(parse).transpose()
}
