//! Naming the parts of a model that the conversion never looks at.

use super::model::Model;
use super::remarks::Remarks;
use super::xml::Element;
use crate::output::escape::excerpt;

/// Schedulers that do what the analysis assumes.
const FIXED_PRIORITY: [&str; 2] = ["OSEK", "FixedPriorityPreemptive"];

pub(super) fn note_the_rest<'a>(model: &Model<'a>, remarks: &mut Remarks<'a>) {
    for section in model.sections() {
        for element in section.elements() {
            match (section.tag(), element.tag()) {
                // Read elsewhere, or without bearing on time.
                ("commonElements" | "customProperties" | "stimuliModel", _)
                | ("swModel", "tasks" | "runnables" | "labels" | "events" | "typeDefinitions")
                | ("hwModel", "definitions" | "domains" | "featureCategories")
                | ("osModel", "schedulerDefinitions" | "schedulingParameterDefinitions")
                | ("constraintsModel", "requirements")
                | ("mappingModel", "taskAllocation" | "schedulerAllocation")
                | (_, "customProperties") => {}
                ("hwModel", "structures") => memories(element, remarks),
                ("osModel", "operatingSystems") => schedulers(element, remarks),
                (section, tag) => remarks.omit(element, &describe(section, tag)),
            }
        }
    }
}

fn describe(section: &str, tag: &str) -> String {
    let known = match (section, tag) {
        (_, "isrs") => "interrupts, and the time that they take",
        (_, "eventChains" | "processChains") => "chains",
        (_, "timingConstraints") => "timing constraints",
        (_, "semaphores") => "semaphores, and the blocking that they cause",
        (_, "osOverheads") => {
            "the operating system's overheads; an [overheads] table can stand for them"
        }
        (_, "memoryMapping") => "the mapping to memories",
        ("eventModel", _) => "events",
        ("measurementModel", _) => "measurements",
        _ => return format!("the {} of the {}", excerpt(tag), excerpt(section)),
    };
    known.to_owned()
}

fn memories<'a>(structure: Element<'a>, remarks: &mut Remarks<'a>) {
    for module in structure
        .descendants()
        .filter(|part| part.tag() == "modules")
    {
        if module.kind() != "ProcessingUnit" {
            remarks.omit(
                module,
                "memories, caches and interconnects, and their latencies",
            );
        }
    }
}

fn schedulers<'a>(system: Element<'a>, remarks: &mut Remarks<'a>) {
    for scheduler in system.children("taskSchedulers") {
        let inline = scheduler
            .child("schedulingAlgorithm")
            .map(|algorithm| algorithm.kind().to_owned());
        let algorithm = inline.or(scheduler
            .reference("definition")
            .map(|definition| definition.name));
        if let Some(other) =
            algorithm.filter(|algorithm| !FIXED_PRIORITY.contains(&algorithm.as_str()))
        {
            let what = format!(
                "scheduling by {}; tasks on a CPU have fixed priorities",
                excerpt(&other)
            );
            remarks.omit(scheduler, &what);
        }
        if scheduler.child("parentAssociation").is_some() {
            remarks.omit(scheduler, "hierarchies of schedulers");
        }
        if scheduler.child("computationItems").is_some() {
            remarks.omit(scheduler, "the time that schedulers take");
        }
    }
}
