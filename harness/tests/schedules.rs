//! Schedules that are known from the protocols' rules, replayed in the simulator.

use std::collections::VecDeque;
use std::time::Duration;

use left_rs::analysis::{Protocol, Retry, Task, TaskSet};
use left_rs_harness::output::timeline::{Moment, Timeline};
use left_rs_harness::sim::{Scenario, Section, simulate};

const ACCESS: Section = Section::Critical(0);

/// A task with one job. Of two on a core, the one listed first is more urgent.
#[derive(Clone)]
struct Job {
    core: usize,
    release: u64,
    sections: VecDeque<Section>,
    budget: u32,
    /// Its first executions fault, this many of them.
    faults: u32,
    retry: Retry,
}

fn job(core: usize, release: u64, sections: &[Section]) -> Job {
    Job {
        core,
        release,
        sections: sections.iter().copied().collect(),
        budget: 0,
        faults: 0,
        retry: Retry::InPlace,
    }
}

impl Job {
    fn faulting(self, faults: u32, budget: u32) -> Self {
        Self {
            faults,
            budget,
            ..self
        }
    }

    fn requeueing(self) -> Self {
        Self {
            retry: Retry::Requeue,
            ..self
        }
    }
}

struct Script(Vec<Job>);

impl Scenario for Script {
    fn next_job(&mut self, task: usize, previous: Option<u64>) -> Option<u64> {
        previous.is_none().then_some(self.0[task].release)
    }

    fn next_section(&mut self, task: usize) -> Option<Section> {
        self.0[task].sections.pop_front()
    }

    fn faults(&mut self, task: usize, _: Section) -> bool {
        let left = self.0[task].faults;
        self.0[task].faults = left.saturating_sub(1);
        left > 0
    }
}

fn task_set(length: u64, jobs: &[Job]) -> TaskSet {
    let mut set = TaskSet::builder().resource("x", Duration::from_nanos(length));
    for (index, job) in jobs.iter().enumerate() {
        let work = job.sections.iter().map(|&section| {
            if let Section::Normal(work) = section {
                work
            } else {
                0
            }
        });
        let requests = job
            .sections
            .iter()
            .filter(|&&section| section == ACCESS)
            .count();
        let task = Task::builder(index.to_string(), Duration::from_nanos(10_000))
            .core(job.core)
            .wcet(Duration::from_nanos(work.sum()))
            .faults(job.budget)
            .retry(job.retry);
        set = set.task(task.uses("x", requests as u32));
    }
    set.build().unwrap()
}

/// When each job ends, and when the commits happen.
fn play(protocol: Protocol, length: u64, jobs: &[Job]) -> (Vec<u64>, Vec<u64>) {
    let mut timeline = Timeline::new(0..=u64::MAX, 1_000);
    let observed = simulate(
        &task_set(length, jobs),
        protocol,
        &mut Script(jobs.to_vec()),
        Some(&mut timeline),
    );
    let commits = timeline
        .marks
        .iter()
        .filter(|mark| mark.moment == Moment::Commit);
    (
        observed
            .iter()
            .map(|job| job.worst_release + job.worst_response)
            .collect(),
        commits.map(|mark| mark.time).collect(),
    )
}

fn ends(protocol: Protocol, length: u64, jobs: &[Job]) -> Vec<u64> {
    play(protocol, length, jobs).0
}

fn bound(protocol: Protocol, length: u64, jobs: &[Job], task: usize) -> u128 {
    task_set(length, jobs).analyze(protocol).unwrap().tasks[task]
        .response
        .unwrap()
        .as_nanos()
}

#[test]
fn a_late_joiner_waits_for_the_running_round() {
    let jobs = [job(0, 1, &[ACCESS]).faulting(1, 2), job(1, 2, &[ACCESS])];
    assert_eq!(ends(Protocol::LeftRs, 2, &jobs), [5, 7]);
}

#[test]
fn an_unused_budget_costs_a_neighbour_nothing() {
    let jobs = [job(0, 1, &[ACCESS]).faulting(0, 5), job(1, 1, &[ACCESS])];
    assert_eq!(ends(Protocol::LeftRs, 1, &jobs), [2, 3]);
}

#[test]
fn only_left_rs_overtakes_a_faulting_request() {
    let jobs = [job(0, 1, &[ACCESS]).faulting(5, 5), job(1, 1, &[ACCESS])];
    assert_eq!(ends(Protocol::LeftRs, 1, &jobs), [7, 2]);
    assert_eq!(ends(Protocol::MsrpFtOverheadFree, 1, &jobs), [4, 5]);
    assert_eq!(ends(Protocol::Checkpointing, 1, &jobs), [7, 8]);
}

#[test]
fn one_request_causes_two_waits() {
    let jobs = [
        job(0, 0, &[ACCESS]).faulting(3, 3),
        job(
            1,
            0,
            &[Section::Normal(1), ACCESS, Section::Normal(1), ACCESS],
        ),
    ];
    assert_eq!(
        play(Protocol::LeftRs, 100, &jobs),
        (vec![400, 500], vec![200, 400, 500])
    );
    assert_eq!(bound(Protocol::LeftRsPublished, 100, &jobs, 1), 402);
    assert_eq!(bound(Protocol::LeftRs, 100, &jobs, 1), 502);
}

#[test]
fn a_blocker_waits_inside_arrival_blocking() {
    let jobs = [
        job(0, 2, &[Section::Normal(2), ACCESS]),
        job(0, 1, &[ACCESS]),
        job(1, 0, &[ACCESS]).faulting(1, 1),
        job(2, 301, &[ACCESS]).faulting(1, 1),
    ];
    assert_eq!(ends(Protocol::LeftRs, 100, &jobs), [601, 300, 200, 501]);
    assert_eq!(bound(Protocol::LeftRsPublished, 100, &jobs, 0), 502);
    assert_eq!(bound(Protocol::LeftRs, 100, &jobs, 0), 602);
}

#[test]
fn requeueing_lets_an_urgent_job_in_between_tries() {
    let (urgent, faulty) = (
        job(0, 5, &[Section::Normal(3)]),
        job(0, 0, &[ACCESS]).faulting(2, 2),
    );
    let remote = job(1, 900, &[ACCESS]);
    assert_eq!(
        ends(
            Protocol::LeftRs,
            10,
            &[urgent.clone(), faulty.clone(), remote.clone()]
        ),
        [33, 30, 910]
    );
    let jobs = [urgent, faulty.requeueing(), remote];
    assert_eq!(ends(Protocol::LeftRs, 10, &jobs), [13, 33, 910]);
    assert_eq!(ends(Protocol::Checkpointing, 10, &jobs), [33, 30, 910]);
}

#[test]
fn a_local_ceiling_holds_back_only_the_jobs_under_it() {
    let (above, user) = (
        job(0, 2, &[Section::Normal(1)]),
        job(0, 1, &[Section::Normal(1), ACCESS]),
    );
    let holder = job(0, 0, &[ACCESS]).faulting(1, 1);
    assert_eq!(
        ends(
            Protocol::LeftRs,
            10,
            &[above.clone(), user.clone(), holder.clone()]
        ),
        [3, 32, 21]
    );
    assert_eq!(
        ends(Protocol::LeftRs, 10, &[above, user, holder.requeueing()]),
        [3, 22, 32]
    );
}

#[test]
fn msrp_ft_pays_for_setting_up_replicas() {
    // The helper's first replica takes 7 µs longer, and the holder's own execution 1 µs.
    let jobs = [job(0, 0, &[ACCESS]).faulting(1, 1), job(1, 0, &[ACCESS])];
    assert_eq!(ends(Protocol::MsrpFt, 10_000, &jobs), [17_000, 28_000]);
}

#[test]
fn one_queue_order_exceeds_the_msrp_ft_bound() {
    let jobs = [
        job(0, 0, &[ACCESS]).faulting(3, 3),
        job(1, 0, &[ACCESS]).faulting(2, 2),
        job(2, 0, &[ACCESS]),
    ];
    assert_eq!(
        ends(Protocol::MsrpFtOverheadFree, 100, &jobs),
        [200, 400, 500]
    );
    assert_eq!(bound(Protocol::MsrpFtOverheadFree, 100, &jobs, 2), 400);
}
