//! A timeline as Chrome trace JSON, which Perfetto opens.

use std::collections::BTreeMap;

use left_rs::analysis::TaskSet;
use serde::Serialize;

use super::timeline::{Timeline, describe, track_of};

/// The names are the format's. Its times are microseconds.
#[derive(Serialize)]
struct Event {
    name: String,
    pid: u32,
    tid: usize,
    #[serde(flatten)]
    phase: Phase,
}

#[derive(Serialize)]
#[serde(tag = "ph")]
enum Phase {
    #[serde(rename = "M")]
    Metadata { args: TrackName },
    #[serde(rename = "X")]
    Slice {
        cat: &'static str,
        ts: f64,
        dur: f64,
    },
    #[serde(rename = "i")]
    Instant { cat: &'static str, ts: f64, s: char },
}

#[derive(Serialize)]
struct TrackName {
    name: String,
}

/// One track per core or unpinned task, with a slice for each span and an instant for each mark.
pub fn chrome_json(set: &TaskSet, timeline: &Timeline) -> String {
    let micros = |nanos: u64| nanos as f64 / 1e3;
    let event = |track: usize, name, phase| Event {
        name,
        pid: 1,
        // Perfetto takes thread 0 for the kernel's idle task.
        tid: track + 1,
        phase,
    };
    let track = track_of(set, timeline.pinned);
    let names = set.tasks().iter().enumerate().map(|(index, task)| {
        let core = timeline.core_of(set, index);
        let name = core.map_or_else(|| task.name.clone(), |core| format!("core {core}"));
        (track(index), name)
    });
    let tracks = BTreeMap::from_iter(names).into_iter().map(|(track, name)| {
        let args = TrackName { name };
        event(track, "thread_name".to_owned(), Phase::Metadata { args })
    });
    let slices = timeline.spans.iter().map(|span| {
        let cat = span.activity.label();
        let (ts, dur) = (micros(span.start), micros(span.end - span.start));
        let name = describe(set, span.task, cat, span.resource);
        event(track(span.task), name, Phase::Slice { cat, ts, dur })
    });
    let instants = timeline.marks.iter().map(|mark| {
        let (cat, ts) = (mark.moment.label(), micros(mark.time));
        let name = describe(set, mark.task, cat, mark.resource);
        event(track(mark.task), name, Phase::Instant { cat, ts, s: 't' })
    });
    let mut json = String::from("{\"displayTimeUnit\":\"ns\",\"traceEvents\":[");
    for (index, event) in tracks.chain(slices).chain(instants).enumerate() {
        json += if index == 0 { "\n" } else { ",\n" };
        json += &serde_json::to_string(&event).expect("every key is a string");
    }
    json + "\n]}\n"
}
