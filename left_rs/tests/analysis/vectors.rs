//! The analyses against bounds that other programs computed.

use std::time::Duration;

use left_rs::analysis::{Protocol, ResourceKind, Retry, Task, TaskSet, TaskSetBuilder};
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

fn entries<'a>(object: &'a Value, key: &str) -> impl Iterator<Item = (&'a String, u32)> {
    let entries = object[key].as_object().into_iter().flatten();
    entries.map(|(resource, count)| (resource, count.as_u64().unwrap() as u32))
}

fn description(vector: &Value) -> TaskSetBuilder {
    let mut set = TaskSet::builder();
    for (index, length) in vector["resources"].as_array().unwrap().iter().enumerate() {
        let name = index.to_string();
        set = match vector["global"].as_array() {
            Some(global) if global.contains(&name.as_str().into()) => {
                set.resource_of_kind(name, micros(length), ResourceKind::Global)
            }
            _ => set.resource(name, micros(length)),
        };
    }
    for (index, entry) in vector["tasks"].as_array().unwrap().iter().enumerate() {
        let mut task = Task::builder(index.to_string(), micros(&entry["period"]))
            .core(entry["core"].as_u64().unwrap() as usize)
            .priority(entry["priority"].as_i64().unwrap())
            .deadline(micros(&entry["deadline"]))
            .jitter(entry.get("jitter").map_or(Duration::ZERO, micros))
            .wcet(micros(&entry["wcet"]))
            .segment(micros(entry.get("segment").unwrap_or(&entry["wcet"])))
            .faults(entry["faults"].as_u64().unwrap_or(0) as u32);
        task = match entry["retry"].as_str() {
            Some("requeue") => task.retry(Retry::Requeue),
            Some("yield") => task.retry(Retry::Yield),
            _ => task,
        };
        for (resource, requests) in entries(entry, "accesses") {
            task = match entry["lengths"].get(resource) {
                Some(length) => task.uses_for(resource, requests, micros(length)),
                None => task.uses(resource, requests),
            };
        }
        for (resource, reads) in entries(entry, "reads") {
            task = task.reads(resource, reads);
        }
        set = set.task(task);
    }
    set
}

fn task_set(vector: &Value) -> TaskSet {
    description(vector).build().unwrap()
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
    for (vector, line) in vectors(include_str!("../vectors/bounds.jsonl"), 60) {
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
    for (vector, line) in vectors(include_str!("../vectors/msrp.jsonl"), 40) {
        let set = task_set(&vector);
        for protocol in PROTOCOLS
            .into_iter()
            .filter(|&protocol| protocol != Protocol::MsrpFt)
        {
            check(&set, protocol, &vector["response"], line);
        }
    }
}

#[test]
fn real_systems_equal_their_vectors() {
    for (vector, line) in vectors(include_str!("../vectors/rich.jsonl"), 60) {
        let set = task_set(&vector);
        let report = set.analyze(Protocol::LeftRs).unwrap();
        let expected = vector["bound"].as_array().unwrap();
        assert_eq!(report.schedulable, !expected.contains(&Value::Null));
        for ((task, result), bound) in set.tasks().iter().zip(&report.tasks).zip(expected) {
            let bound = bound.is_u64().then(|| micros(bound));
            assert_eq!(result.bound, bound, "line {line}, task {}", task.name);
            let sum: Duration = result.parts.iter().map(|part| part.time).sum();
            assert_eq!(result.misses, bound.is_none());
            assert!(bound.map_or(sum > task.deadline, |bound| sum == bound));
        }
    }
}

fn hard_systems() -> impl Iterator<Item = (Value, usize)> {
    vectors(include_str!("../vectors/plan.jsonl"), 30)
}

#[test]
fn tuning_saves_every_system_that_the_reference_saves() {
    for (vector, line) in hard_systems() {
        let tuned = task_set(&vector).tune().unwrap();
        assert!(tuned.is_some() || vector["tuned"] == false, "line {line}");
        assert!(tuned.is_none_or(|set| set.is_schedulable(Protocol::LeftRs) == Ok(true)));
    }
}

fn check_plans(systems: impl Iterator<Item = (Value, usize)>) {
    for (vector, line) in systems {
        let cores: Vec<_> = (0..vector["cores"].as_u64().unwrap() as usize).collect();
        let free = description(&vector).without_cores().without_priorities();
        let start = std::time::Instant::now();
        let plan = free.plan(Protocol::LeftRs, &cores).unwrap();
        println!(
            "line {line}: headroom {:.3?} after {:.1?}",
            plan.headroom,
            start.elapsed()
        );
        assert!(
            plan.schedulable || vector["planned"] == false,
            "line {line}"
        );
        assert!(plan.set.tasks().iter().all(|task| task.core < cores.len()));
    }
}

#[test]
fn planning_saves_a_system_that_tuning_does_not() {
    check_plans(
        hard_systems()
            .filter(|(vector, _)| vector["tuned"] == false)
            .take(1),
    );
}

#[test]
#[ignore = "thirty searches, which take a minute or two"]
fn planning_saves_every_system_that_the_reference_saves() {
    check_plans(hard_systems());
}
