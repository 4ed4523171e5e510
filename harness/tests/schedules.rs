//! Schedules that are known from the protocols' rules, replayed in the simulator.

use std::collections::VecDeque;
use std::time::Duration;

use left_rs::analysis::{Protocol, ResourceKind, Retry, Task, TaskSet, TaskSetBuilder};
use left_rs_harness::output::timeline::{Moment, Timeline};
use left_rs_harness::sim::{Scenario, Section, simulate};

const ACCESS: Section = Section::Critical(0);
const READ: Section = Section::Read(0);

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
    /// In place of its position in the list.
    priority: Option<i64>,
    /// In place of the resource's.
    length: Option<u64>,
}

fn job(core: usize, release: u64, sections: &[Section]) -> Job {
    Job {
        core,
        release,
        sections: sections.iter().copied().collect(),
        budget: 0,
        faults: 0,
        retry: Retry::InPlace,
        priority: None,
        length: None,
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

    fn yielding(mut self) -> Self {
        self.retry = Retry::Yield;
        self
    }

    fn priority(mut self, priority: i64) -> Self {
        self.priority = Some(priority);
        self
    }

    fn length(mut self, length: u64) -> Self {
        self.length = Some(length);
        self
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
    let resource = TaskSet::builder().resource("x", Duration::from_nanos(length));
    with_tasks(resource, length, jobs)
}

fn with_tasks(mut set: TaskSetBuilder, length: u64, jobs: &[Job]) -> TaskSet {
    for (index, job) in jobs.iter().enumerate() {
        let work = job.sections.iter().map(|&section| {
            if let Section::Normal(work) = section {
                work
            } else {
                0
            }
        });
        let count = |kind| job.sections.iter().filter(|&&it| it == kind).count() as u32;
        let length = Duration::from_nanos(job.length.unwrap_or(length));
        let task = Task::builder(index.to_string(), Duration::from_nanos(10_000))
            .core(job.core)
            .priority(job.priority.unwrap_or(-(index as i64)))
            .wcet(Duration::from_nanos(work.sum()))
            .faults(job.budget)
            .retry(job.retry);
        set = set.task(
            task.uses_for("x", count(ACCESS), length)
                .reads("x", count(READ)),
        );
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

#[test]
fn a_waiting_yielder_lets_an_urgent_job_run_and_joins_again_at_the_tail() {
    let jobs = |waiter: Job| {
        let urgent = job(0, 5, &[Section::Normal(3)]);
        [urgent, waiter, job(1, 0, &[ACCESS]), job(2, 2, &[ACCESS])]
    };
    let waiter = job(0, 1, &[ACCESS]);
    let ends = |waiter| ends(Protocol::LeftRs, 10, &jobs(waiter));
    assert_eq!(ends(waiter.clone().requeueing()), [23, 20, 10, 30]);
    assert_eq!(ends(waiter.clone().yielding()), [8, 30, 10, 20]);
    // The urgent job has priority 0, and nobody yields to an equal.
    assert_eq!(ends(waiter.yielding().priority(0)), [23, 20, 10, 30]);
}

#[test]
fn a_yielder_that_is_a_member_executes_once_before_it_gives_way() {
    let urgent = job(1, 5, &[Section::Normal(3)]);
    let (yielder, ahead) = (job(1, 0, &[ACCESS]).yielding(), job(0, 0, &[ACCESS]));
    // It commits; or it ends stale, and leaves before the next round can take it in.
    let overtakes = [
        urgent.clone(),
        yielder.clone(),
        ahead.clone().faulting(1, 1),
    ];
    assert_eq!(ends(Protocol::LeftRs, 10, &overtakes), [13, 10, 20]);
    let stale = [urgent, yielder, ahead.faulting(0, 1)];
    assert_eq!(ends(Protocol::LeftRs, 10, &stale), [13, 23, 10]);
}

#[test]
fn a_stale_yielder_does_not_wait_for_the_round_to_close() {
    let member = |core, length| job(core, 0, &[ACCESS]).faulting(0, 1).length(length);
    let urgent = job(2, 1, &[Section::Normal(3)]);
    let jobs = [urgent, member(0, 2), member(1, 50), member(2, 5).yielding()];
    assert_eq!(ends(Protocol::LeftRs, 50, &jobs), [8, 50, 100, 105]);
}

#[test]
fn a_round_lasts_as_long_as_its_slowest_member() {
    let (short, long) = (job(0, 0, &[ACCESS]).length(2), job(1, 0, &[ACCESS]));
    let jobs = [short.clone(), long.clone()];
    assert_eq!(ends(Protocol::LeftRs, 50, &jobs), [2, 52]);
    let jobs = [short.faulting(0, 1), long];
    assert_eq!(
        play(Protocol::LeftRs, 50, &jobs),
        (vec![50, 100], vec![2, 100])
    );
}

#[test]
fn a_read_waits_for_nobody_except_under_a_lock() {
    let jobs = [
        job(0, 0, &[ACCESS]),
        job(1, 1, &[READ]).faulting(1, 1),
        job(2, 2, &[ACCESS]),
    ];
    assert_eq!(ends(Protocol::LeftRs, 10, &jobs), [10, 11, 20]);
    assert_eq!(ends(Protocol::Checkpointing, 10, &jobs), [10, 20, 30]);
}

#[test]
fn jobs_of_equal_priority_run_in_the_order_of_arrival() {
    let work = |release, priority| job(0, release, &[Section::Normal(10)]).priority(priority);
    let jobs = [work(2, 1), work(1, 1), work(0, 1), work(3, 2)];
    assert_eq!(ends(Protocol::LeftRs, 1, &jobs), [40, 30, 20, 13]);
}

#[test]
fn a_declared_kind_decides_whom_an_access_blocks() {
    let jobs = [job(0, 1, &[Section::Normal(1)]), job(0, 0, &[ACCESS])];
    for (kind, response) in [
        (ResourceKind::Local { ceiling: None }, 1),
        (ResourceKind::Local { ceiling: Some(0) }, 10),
        (ResourceKind::Global, 10),
    ] {
        let resource = TaskSet::builder().resource_of_kind("x", Duration::from_nanos(10), kind);
        let set = with_tasks(resource, 10, &jobs);
        let observed = simulate(&set, Protocol::LeftRs, &mut Script(jobs.to_vec()), None);
        assert_eq!(observed[0].worst_response, response, "{kind:?}");
    }
}

#[test]
fn more_cores_than_the_library_has_handles_keep_their_order() {
    let jobs: Vec<_> = (0..300).map(|core| job(core, 0, &[ACCESS])).collect();
    assert_eq!(ends(Protocol::LeftRs, 1, &jobs), Vec::from_iter(1..=300));
}
