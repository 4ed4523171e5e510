//! A timeline as Chrome trace JSON, which Perfetto opens.

use left_rs::analysis::TaskSet;
use serde_json::json;

use super::timeline::{Timeline, cores, describe};

/// One track a core, with a slice for each span and an instant for each mark.
pub fn chrome_json(set: &TaskSet, timeline: &Timeline) -> String {
    // The format counts in microseconds, and Perfetto takes thread 0 for the kernel's idle task.
    let micros = |nanos: u64| nanos as f64 / 1e3;
    let track = |task: usize| set.tasks()[task].core + 1;
    let tracks = cores(set).into_iter().map(|core| {
        json!({ "ph": "M", "name": "thread_name", "pid": 1, "tid": core + 1, "args": { "name": format!("core {core}") } })
    });
    let slices = timeline.spans.iter().map(|span| {
        let label = span.activity.label();
        json!({
            "ph": "X", "name": describe(set, span.task, label, span.resource), "cat": label,
            "pid": 1, "tid": track(span.task), "ts": micros(span.start), "dur": micros(span.end - span.start),
        })
    });
    let instants = timeline.marks.iter().map(|mark| {
        let label = mark.moment.label();
        json!({
            "ph": "i", "name": describe(set, mark.task, label, mark.resource), "cat": label,
            "pid": 1, "tid": track(mark.task), "ts": micros(mark.time), "s": "t",
        })
    });
    let events: Vec<_> = tracks
        .chain(slices)
        .chain(instants)
        .map(|event| event.to_string())
        .collect();
    format!(
        "{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n{}\n]}}\n",
        events.join(",\n")
    )
}
