//! The right-hand side of the recurrence: all that can keep a job from ending within a window.

use std::cmp::Reverse;
use std::time::Duration;

use super::contention::{Contender, Contention, Waiting};
use super::wide::{Wide, ZERO, wide};
use super::{Cause, Protocol, Retry, Task, TaskSet};

/// A time of a valid task set, in nanoseconds.
pub(super) fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// One whole job, in the fixed-point numbers of [`Window::Fluid`].
pub(super) const FLUID_UNIT: u128 = 1 << 48;

/// A stretch of time that starts at a job's release.
#[derive(Clone, Copy)]
pub(super) enum Window {
    /// Every job that touches the window counts in full.
    Whole(u64),
    /// Jobs count in fractions, and the demand comes out multiplied by [`FLUID_UNIT`]. It is never
    /// above the true demand, and a shorter window keeps at least its proportional share of it.
    Fluid(u64),
}

impl Window {
    fn unit(self) -> Wide {
        match self {
            Self::Whole(_) => wide(1u8),
            Self::Fluid(_) => wide(FLUID_UNIT),
        }
    }

    /// The jobs of a task that can be released in the window or up to `carry_in` before it.
    #[inline(always)]
    fn jobs(self, period: u64, carry_in: u64) -> Wide {
        match self {
            // This is the innermost step, and dividing a u128 is a slow library call.
            Self::Whole(length) if length <= u64::MAX - carry_in => {
                wide((length + carry_in).div_ceil(period))
            }
            _ => self.wide_jobs(period.into(), carry_in.into()),
        }
    }

    #[cold]
    fn wide_jobs(self, period: u128, carry_in: u128) -> Wide {
        wide(match self {
            Self::Whole(length) => (u128::from(length) + carry_in).div_ceil(period),
            Self::Fluid(length) => (u128::from(length) + carry_in) * FLUID_UNIT / period,
        })
    }
}

/// The task and the resource behind a piece of demand.
pub(super) type Source = (Option<usize>, Option<usize>);

/// What one job of a task costs its own core.
struct Job {
    period: u64,
    work: Wide,
    faults: Wide,
    /// The resource at which a fault costs most, unless it costs more in a segment.
    costliest: Option<usize>,
    core: usize,
    /// How many tasks on its core are more urgent.
    rank: usize,
}

struct Core {
    /// Most urgent first.
    tasks: Vec<usize>,
    /// Each resource in use here, with its group in [`Demand::contenders`].
    resources: Vec<(usize, usize)>,
}

/// The users of one resource on one core.
struct Group {
    core: usize,
    /// Task and requests a job, most urgent first.
    users: Vec<(usize, u32)>,
    /// For each user, the one with the most executions among it and those less urgent.
    worst_blocker: Vec<Contender>,
    /// Most executions first.
    contenders: Vec<Contender>,
}

/// A task set arranged for evaluating the demand, under one protocol and one choice of policies.
pub(super) struct Demand<'a> {
    set: &'a TaskSet,
    protocol: Protocol,
    jobs: Vec<Job>,
    cores: Vec<Core>,
    lengths: Vec<Wide>,
    /// For each resource, a group for each core that uses it.
    contenders: Vec<Vec<Group>>,
}

impl<'a> Demand<'a> {
    pub fn new(set: &'a TaskSet, protocol: Protocol, policies: &[Retry]) -> Self {
        let requeues =
            |task: usize| protocol == Protocol::LeftRs && policies[task] == Retry::Requeue;
        let access = set.overheads.access;
        let mut demand = Self {
            set,
            protocol,
            jobs: Vec::with_capacity(set.tasks.len()),
            cores: Vec::new(),
            lengths: set
                .resources
                .iter()
                .map(|resource| wide((resource.length + access).as_nanos()))
                .collect(),
            contenders: set.resources.iter().map(|_| Vec::new()).collect(),
        };

        let mut order: Vec<usize> = (0..set.tasks.len()).collect();
        order.sort_unstable_by_key(|&task| {
            (set.tasks[task].core, Reverse(set.tasks[task].priority))
        });
        let mut places = vec![(0, 0); order.len()];
        for tasks in order.chunk_by(|&a, &b| set.tasks[a].core == set.tasks[b].core) {
            for (rank, &task) in tasks.iter().enumerate() {
                places[task] = (demand.cores.len(), rank);
            }
            demand.add_core(tasks, requeues);
        }
        for (index, (task, place)) in set.tasks.iter().zip(places).enumerate() {
            let job = demand.job(task, place, requeues(index));
            demand.jobs.push(job);
        }
        demand
    }

    fn add_core(&mut self, tasks: &[usize], requeues: impl Fn(usize) -> bool) {
        let core = self.cores.len();
        let mut resources = Vec::new();
        for &task in tasks {
            let period = nanos(self.set.tasks[task].period);
            let faults = u64::from(self.set.tasks[task].faults);
            for usage in &self.set.tasks[task].uses {
                let groups = &mut self.contenders[usage.resource];
                if groups.last().is_none_or(|group| group.core != core) {
                    resources.push((usage.resource, groups.len()));
                    groups.push(Group {
                        core,
                        users: Vec::new(),
                        worst_blocker: Vec::new(),
                        contenders: Vec::new(),
                    });
                }
                let requests = u64::from(usage.requests);
                let contender = if requeues(task) {
                    Contender {
                        task,
                        period,
                        requests: requests + faults,
                        executions: 1,
                        fault_delay: 0,
                    }
                } else {
                    let fault_delay = match self.protocol {
                        Protocol::LeftRs => faults.min((faults + requests) / 2),
                        _ => faults,
                    };
                    Contender {
                        task,
                        period,
                        requests,
                        executions: faults + 1,
                        fault_delay,
                    }
                };
                let last = groups.len() - 1;
                groups[last].users.push((task, usage.requests));
                groups[last].contenders.push(contender);
            }
        }
        for &(resource, group) in &resources {
            let Group {
                worst_blocker,
                contenders,
                ..
            } = &mut self.contenders[resource][group];
            worst_blocker.clone_from(contenders);
            for user in (1..worst_blocker.len()).rev() {
                if worst_blocker[user].executions > worst_blocker[user - 1].executions {
                    worst_blocker[user - 1] = worst_blocker[user];
                }
            }
            contenders.sort_unstable_by_key(|contender| Reverse(contender.executions));
        }
        self.cores.push(Core {
            tasks: tasks.to_vec(),
            resources,
        });
    }

    fn job(&self, task: &Task, (core, rank): (usize, usize), requeues: bool) -> Job {
        let mut work = wide((task.wcet + self.set.overheads.release).as_nanos());
        let (mut one_fault, mut costliest) = (wide(task.segment.as_nanos()), None);
        for usage in &task.uses {
            let mut retry = self.lengths[usage.resource];
            work += wide(usage.requests) * retry;
            if requeues {
                // A new request waits for every other core again, and perhaps under rule 6.
                let groups = &self.contenders[usage.resource];
                let joins_late = groups
                    .iter()
                    .any(|group| group.core != core && group.contenders[0].executions > 1);
                retry = retry * wide(groups.len() as u64 + u64::from(joins_late));
            }
            if retry > one_fault {
                (one_fault, costliest) = (retry, Some(usage.resource));
            }
        }
        Job {
            period: nanos(task.period),
            work,
            faults: wide(task.faults) * one_fault,
            costliest,
            core,
            rank,
        }
    }

    /// Hands each piece of the demand on `task` to `add`, given the other tasks' `responses`.
    /// Returns the number of steps that it took.
    pub fn visit(
        &self,
        task: usize,
        window: Window,
        responses: &[u64],
        mut add: impl FnMut(Cause, Wide, Source),
    ) -> u64 {
        let (own, unit) = (&self.jobs[task], window.unit());
        let core = &self.cores[own.core];
        let mut steps = (8 + own.rank + core.resources.len()) as u64;

        add(Cause::OwnWork, own.work * unit, (Some(task), None));
        add(
            Cause::Faults,
            own.faults * unit,
            (Some(task), own.costliest),
        );
        add(
            Cause::Latency,
            wide(self.set.overheads.latency.as_nanos()) * unit,
            (None, None),
        );
        for &urgent in &core.tasks[..own.rank] {
            let job = &self.jobs[urgent];
            add(
                Cause::Preemption,
                window.jobs(job.period, 0) * (job.work + job.faults),
                (Some(urgent), None),
            );
        }

        let mut blocking = (ZERO, (None, None));
        for &(resource, group) in &core.resources {
            let groups = &self.contenders[resource];
            let here = &groups[group];
            let at_least_as_urgent = here
                .users
                .partition_point(|&(user, _)| self.jobs[user].rank <= own.rank);
            steps += at_least_as_urgent as u64;
            let mut local_requests = ZERO;
            for &(user, requests) in &here.users[..at_least_as_urgent] {
                let jobs = if user == task {
                    unit
                } else {
                    window.jobs(self.jobs[user].period, 0)
                };
                local_requests += jobs * wide(requests);
            }

            let length = self.lengths[resource];
            let global = groups.len() > 1;
            let mut waiting = Waiting::default();
            if global {
                let others = groups.iter().filter(|group| group.core != own.core);
                let contention = Contention {
                    cores: others.map(|group| group.contenders.as_slice()),
                    jobs: |remote: &Contender| window.jobs(remote.period, responses[remote.task]),
                    local_requests,
                    length,
                    steps: &mut steps,
                };
                waiting = contention.waiting(self.protocol, &self.set.overheads);
                add(Cause::RemoteWaiting, waiting.remote, (None, Some(resource)));
                add(Cause::JoinWaiting, waiting.join, (None, Some(resource)));
            }

            // A local resource blocks only the tasks at or below its ceiling.
            let blocks = global || at_least_as_urgent > 0;
            if let Some(blocker) = here
                .worst_blocker
                .get(at_least_as_urgent)
                .filter(|_| blocks)
            {
                let mut time = wide(blocker.executions) * length * unit;
                // The blocker's own wait does not scale with the window, so a fluid one omits it.
                if let Window::Whole(_) = window {
                    time += waiting.arrival;
                }
                if time > blocking.0 {
                    blocking = (time, (Some(blocker.task), Some(resource)));
                }
            }
        }
        add(Cause::ArrivalBlocking, blocking.0, blocking.1);
        steps
    }
}
