//! An analysis as JSON.

use left_rs::analysis::Part;
use serde::Serialize;

use super::analysis::{Analysis, demand, largest_part, throttling_threshold};
use crate::commands::caveat;
use crate::time::nanos;

#[derive(Serialize)]
pub(in crate::commands) struct AnalysisJson<'a> {
    protocol: String,
    schedulable: bool,
    headroom: Option<f64>,
    warning: Option<&'static str>,
    tasks: Vec<TaskJson<'a>>,
    cores: Vec<CoreJson>,
}

#[derive(Serialize)]
struct TaskJson<'a> {
    name: &'a str,
    core: usize,
    priority: i64,
    retry: String,
    deadline_ns: u64,
    response_ns: Option<u64>,
    slack_ns: Option<u64>,
    bound_ns: Option<u64>,
    demand_ns: Option<u64>,
    misses: bool,
    parts: Vec<PartJson<'a>>,
    largest_cause: Option<PartJson<'a>>,
}

#[derive(Serialize)]
struct PartJson<'a> {
    cause: String,
    time_ns: u64,
    task: Option<&'a str>,
    resource: Option<&'a str>,
}

#[derive(Serialize)]
struct CoreJson {
    core: usize,
    load: f64,
    throttled: bool,
}

impl<'a> AnalysisJson<'a> {
    pub fn new(analysis: &Analysis<'a>) -> Self {
        let set = analysis.set;
        let part = |part: &Part| PartJson {
            cause: part.cause.to_string().replace(' ', "-"),
            time_ns: nanos(part.time),
            task: part.task.map(|index| &*set.tasks()[index].name),
            resource: part.resource.map(|index| &*set.resources()[index].name),
        };
        let tasks = analysis.tasks().map(|(task, result)| TaskJson {
            name: &task.name,
            core: task.core,
            priority: task.priority,
            retry: task.retry.to_string(),
            deadline_ns: nanos(task.deadline),
            response_ns: result.response.map(nanos),
            slack_ns: result.response.map(|time| nanos(task.deadline - time)),
            bound_ns: result.bound.map(nanos),
            demand_ns: result.misses.then(|| demand(result)),
            misses: result.misses,
            parts: result.parts.iter().map(part).collect(),
            largest_cause: largest_part(result).map(part),
        });
        let threshold = throttling_threshold();
        let cores = set.loads().into_iter().map(|(core, load)| CoreJson {
            core,
            load,
            throttled: load >= threshold,
        });
        Self {
            protocol: analysis.protocol.to_string(),
            schedulable: analysis.report.schedulable,
            headroom: analysis.headroom,
            warning: caveat(analysis.protocol),
            tasks: tasks.collect(),
            cores: cores.collect(),
        }
    }
}
