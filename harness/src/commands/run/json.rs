//! A run's results, for scripts. The fields' names are fixed.

use serde::Serialize;

use super::View;
use crate::time::nanos;

#[derive(Serialize)]
struct RunJson<'a> {
    protocol: String,
    duration_ns: u64,
    seed: u64,
    fault_rate: f64,
    realtime: bool,
    interrupted: bool,
    commits: u64,
    reads: u64,
    faults_injected: u64,
    faults_detected: u64,
    faults_discarded: u64,
    corrupt_commits: u64,
    corrupt_reads: u64,
    lost_updates: u64,
    yields: u64,
    stalls: u64,
    evictions: u64,
    failed_accesses: u64,
    replicas: u64,
    rounds_within_bound: Option<bool>,
    notes: &'a [String],
    tasks: Vec<TaskJson<'a>>,
}

#[derive(Serialize)]
struct TaskJson<'a> {
    name: &'a str,
    priority: Option<i32>,
    jobs: u64,
    faults: u64,
    deadline_misses: u64,
    unfinished_jobs: u64,
    deadline_ns: u64,
    p50_latency_ns: u64,
    p99_latency_ns: u64,
    worst_latency_ns: u64,
    p50_response_ns: u64,
    p99_response_ns: u64,
    worst_response_ns: u64,
    bound_ns: Option<u64>,
    worst_rounds: Option<u64>,
    rounds_bound: Option<u64>,
}

impl View<'_> {
    pub(super) fn json(&self) -> impl Serialize {
        let results = &self.results;
        let rows = self.rows().enumerate();
        let tasks = rows.map(|(index, (task, measured, bound))| TaskJson {
            name: &task.name,
            priority: self.priorities.get(index).copied(),
            jobs: measured.response.count(),
            faults: measured.faults_detected,
            deadline_misses: measured.deadline_misses,
            unfinished_jobs: measured.unfinished_jobs,
            deadline_ns: nanos(task.deadline),
            p50_latency_ns: measured.latency.quantile(0.5),
            p99_latency_ns: measured.latency.quantile(0.99),
            worst_latency_ns: measured.latency.max(),
            p50_response_ns: measured.response.quantile(0.5),
            p99_response_ns: measured.response.quantile(0.99),
            worst_response_ns: measured.response.max(),
            bound_ns: bound,
            worst_rounds: measured.rounds.map(|rounds| rounds.worst),
            rounds_bound: measured.rounds.map(|rounds| rounds.bound),
        });
        RunJson {
            protocol: self.args.protocol.to_string(),
            duration_ns: results.duration,
            seed: self.args.seed,
            fault_rate: self.args.fault_rate,
            realtime: results.realtime,
            interrupted: results.interrupted,
            commits: results.total(|task| task.commits),
            reads: results.total(|task| task.reads),
            faults_injected: results.total(|task| task.faults_injected),
            faults_detected: results.total(|task| task.faults_detected),
            faults_discarded: results.total(|task| task.faults_discarded),
            corrupt_commits: results.corrupt_commits,
            corrupt_reads: results.total(|task| task.corrupt_reads),
            lost_updates: results.lost_updates,
            yields: results.total(|task| task.yields),
            stalls: results.total(|task| task.stalls),
            evictions: results.total(|task| task.evictions),
            failed_accesses: results.total(|task| task.failed_accesses),
            replicas: results.total(|task| task.replicas),
            rounds_within_bound: self.rounds_within_bound(),
            notes: &self.notes,
            tasks: tasks.collect(),
        }
    }
}
