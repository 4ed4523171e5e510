//! The analyses against bounds that other programs computed.

use std::time::Duration;

use left_rs::analysis::{Protocol, Retry, Task, TaskSet};
use serde_json::Value;

const PROTOCOLS: [Protocol; 5] = [
    Protocol::LeftRs,
    Protocol::LeftRsPublished,
    Protocol::MsrpFt,
    Protocol::MsrpFtOverheadFree,
    Protocol::Checkpointing,
];

fn micros(value: &Value) -> Duration {
    Duration::from_micros(value.as_u64().unwrap())
}

fn task_set(vector: &Value) -> TaskSet {
    let mut set = TaskSet::builder();
    for (index, length) in vector["resources"].as_array().unwrap().iter().enumerate() {
        set = set.resource(index.to_string(), micros(length));
    }
    for (index, entry) in vector["tasks"].as_array().unwrap().iter().enumerate() {
        let mut task = Task::builder(index.to_string(), micros(&entry["period"]))
            .core(entry["core"].as_u64().unwrap() as usize)
            .priority(entry["priority"].as_i64().unwrap())
            .deadline(micros(&entry["deadline"]))
            .wcet(micros(&entry["wcet"]))
            .segment(micros(entry.get("segment").unwrap_or(&entry["wcet"])))
            .faults(entry["faults"].as_u64().unwrap_or(0) as u32);
        if entry["retry"] == "requeue" {
            task = task.retry(Retry::Requeue);
        }
        for (resource, requests) in entry["accesses"].as_object().unwrap() {
            task = task.uses(resource, requests.as_u64().unwrap() as u32);
        }
        set = set.task(task);
    }
    set.build().unwrap()
}

fn check(set: &TaskSet, protocol: Protocol, expected: &Value, line: usize) {
    let expected: Option<Vec<_>> = expected
        .as_array()
        .map(|bounds| bounds.iter().map(micros).collect());
    let report = set.analyze(protocol).unwrap();
    let bounds: Option<Vec<_>> = report.tasks.iter().map(|task| task.response).collect();
    assert_eq!(bounds, expected, "line {line}, {protocol}");
    assert_eq!(report.schedulable, expected.is_some());
    assert_eq!(set.is_schedulable(protocol), Ok(expected.is_some()));
    for (task, result) in set.tasks().iter().zip(&report.tasks) {
        let sum: Duration = result.parts.iter().map(|part| part.time).sum();
        assert_eq!(result.response, report.schedulable.then_some(sum));
        assert_eq!(
            result.misses,
            sum > task.deadline,
            "line {line}, {protocol}"
        );
    }
}

fn vectors(text: &str, count: usize) -> impl Iterator<Item = (Value, usize)> {
    assert_eq!(text.lines().count(), count);
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .zip(1..)
}

#[test]
fn every_protocol_equals_its_vectors() {
    for (vector, line) in vectors(include_str!("vectors/bounds.jsonl"), 60) {
        let set = task_set(&vector);
        for protocol in PROTOCOLS {
            check(
                &set,
                protocol,
                vector["response"].get(protocol.to_string()).unwrap(),
                line,
            );
        }
    }
}

#[test]
fn without_faults_the_analyses_equal_holistic_msrp() {
    for (vector, line) in vectors(include_str!("vectors/msrp.jsonl"), 40) {
        let set = task_set(&vector);
        for protocol in PROTOCOLS
            .into_iter()
            .filter(|&protocol| protocol != Protocol::MsrpFt)
        {
            check(&set, protocol, &vector["response"], line);
        }
    }
}
