//! The right-hand side of the recurrence: all that can keep a job from ending within a window.

use super::arrangement::{Arrangement, Blocker, Group, Policies};
use super::contention::{Contender, Contention};
use super::model::{Protocol, TaskSet};
use super::report::Cause;
use super::wasted::WastedWaits;
use super::wide::{ENDLESS, Wide, ZERO, wide};
use super::window::Window;

/// The task and the resource behind a piece of demand.
pub(super) type Source = (Option<usize>, Option<usize>);

/// A task's response as other cores see it. `None` if it has no bound, so that any number of its
/// jobs can fall into a window.
pub(super) type Response = Option<u64>;

/// One way of being blocked at the release.
#[derive(Clone, Copy)]
struct Blocking {
    time: Wide,
    task: usize,
    resource: usize,
    /// Whether the blocker waits for its turn, and so meets one request of each other core.
    waits: bool,
}

/// Evaluates the demand on the tasks of one set, under one protocol.
pub(super) struct Demand<'a> {
    arranged: Arrangement<'a>,
    /// Within one evaluation: how many jobs each task on the core has in the window.
    jobs: Vec<Wide>,
    /// For each rank on the core, the jobs of all the tasks before it.
    jobs_above: Vec<Wide>,
    blockings: Vec<Blocking>,
    wasted: WastedWaits,
    steps: u64,
}

impl<'a> Demand<'a> {
    pub fn new(set: &'a TaskSet, protocol: Protocol, policies: Policies) -> Self {
        Self {
            arranged: Arrangement::new(set, protocol, policies),
            jobs: vec![ZERO; set.tasks.len()],
            jobs_above: Vec::new(),
            blockings: Vec::new(),
            wasted: WastedWaits::default(),
            steps: 0,
        }
    }

    /// The demand on `task`, and the number of steps that it took.
    pub fn total(&mut self, task: usize, window: Window, responses: &[Response]) -> (Wide, u64) {
        let mut total = ZERO;
        let steps = self.visit(task, window, responses, |_, time, _| total += time);
        (total, steps)
    }

    /// Hands each piece of the demand on `task` to `add`, given the other tasks' `responses`.
    /// Returns the number of steps that it took.
    pub fn visit(
        &mut self,
        task: usize,
        window: Window,
        responses: &[Response],
        mut add: impl FnMut(Cause, Wide, Source),
    ) -> u64 {
        let (own, unit) = (&self.arranged.jobs[task], window.unit());
        let (core, resources) = (own.core, self.arranged.cores[own.core].resources.len());
        self.steps = (7 + own.as_urgent + resources) as u64;

        let latency = wide(self.arranged.set.overheads.latency.as_nanos());
        add(Cause::OwnWork, own.work * unit, (Some(task), None));
        add(
            Cause::Faults,
            own.faults * unit,
            (Some(task), own.costliest),
        );
        add(Cause::Latency, latency * unit, (None, None));
        self.preemption(task, window, &mut add);

        self.blockings.clear();
        self.wasted.clear();
        for position in 0..resources {
            let place = self.arranged.cores[core].resources[position];
            self.at_resource(task, place, window, responses, &mut add);
        }
        self.blocking_and_wasted_waits(&mut add);
        self.steps
    }

    /// Also counts the jobs of the tasks that are at least as urgent as `task`.
    fn preemption(
        &mut self,
        task: usize,
        window: Window,
        add: &mut impl FnMut(Cause, Wide, Source),
    ) {
        let Arrangement { jobs, cores, .. } = &self.arranged;
        let own = &jobs[task];
        let mut above = ZERO;
        self.jobs_above.clear();
        for &other in &cores[own.core].tasks[..own.as_urgent] {
            let job = &jobs[other];
            let mut count = window.unit();
            if other != task {
                count = window.jobs(job.period, job.jitter);
                add(
                    Cause::Preemption,
                    count * (job.work + job.faults),
                    (Some(other), None),
                );
            }
            self.jobs[other] = count;
            self.jobs_above.push(above);
            above += count;
        }
    }

    /// Adds the waiting at one resource, and notes its blockers and wasted waits.
    fn at_resource(
        &mut self,
        task: usize,
        (resource, group): (usize, usize),
        window: Window,
        responses: &[Response],
        add: &mut impl FnMut(Cause, Wide, Source),
    ) {
        let Arrangement {
            set,
            protocol,
            jobs,
            longest,
            groups,
            ..
        } = &self.arranged;
        let Group { core, users, .. } = &groups[resource][group];
        let as_urgent =
            users.partition_point(|user| jobs[user.task].as_urgent <= jobs[task].as_urgent);
        self.steps += as_urgent as u64;
        let (mut local_requests, mut preemptions) = (ZERO, ZERO);
        for user in &users[..as_urgent] {
            local_requests += self.jobs[user.task] * wide(user.requests);
            if user.yields {
                preemptions = self.jobs_above[jobs[user.task].more_urgent];
            }
        }

        let described = &set.resources[resource];
        let mut arrival = ZERO;
        if described.global {
            let others = groups[resource].iter().filter(|group| group.core != *core);
            let mut contention = Contention {
                cores: others.map(|group| group.contenders.as_slice()),
                jobs: |remote: &Contender| {
                    responses[remote.task]
                        .map_or(ENDLESS, |carry_in| window.jobs(remote.period, carry_in))
                },
                local_requests,
                length: longest[resource],
                steps: &mut self.steps,
            };
            let waiting = contention.waiting(*protocol, &set.overheads);
            add(Cause::RemoteWaiting, waiting.remote, (None, Some(resource)));
            add(Cause::JoinWaiting, waiting.join, (None, Some(resource)));
            // These two do not scale with the window, so a fluid one omits them.
            if let Window::Whole(_) = window {
                arrival = waiting.arrival;
                if preemptions > ZERO {
                    self.wasted.add(resource, preemptions, |costs| {
                        contention.wasted_waits(preemptions, costs)
                    });
                }
            }
        }

        // A local resource blocks only the tasks at or below its ceiling.
        let blocks = described.global || described.ceiling >= Some(set.tasks[task].priority);
        if let Some(user) = users.get(as_urgent).filter(|_| blocks) {
            for (Blocker { time, task }, waits) in
                [(user.waiting_blocker, true), (user.yielding_blocker, false)]
            {
                if time > ZERO {
                    let time = time * window.unit() + if waits { arrival } else { ZERO };
                    self.blockings.push(Blocking {
                        time,
                        task,
                        resource,
                        waits,
                    });
                }
            }
        }
    }

    /// The two draw on the same remote requests, so they are maximised together. That also keeps
    /// the demand growing with the window.
    fn blocking_and_wasted_waits(&mut self, add: &mut impl FnMut(Cause, Wide, Source)) {
        let unblocked = self.wasted.total(&mut self.steps);
        let (mut blocked, mut source, mut wasted) = (ZERO, (None, None), unblocked);
        for blocking in &self.blockings {
            if blocking.time + unblocked.0 <= blocked + wasted.0 {
                continue;
            }
            let behind = blocking.waits.then(|| {
                self.wasted
                    .total_behind_blocker(blocking.resource, &mut self.steps)
            });
            let beside = behind.flatten().unwrap_or(unblocked);
            if blocking.time + beside.0 > blocked + wasted.0 {
                (blocked, wasted) = (blocking.time, beside);
                source = (Some(blocking.task), Some(blocking.resource));
            }
        }
        add(Cause::ArrivalBlocking, blocked, source);
        add(Cause::WastedWaits, wasted.0, (None, wasted.1));
    }
}
