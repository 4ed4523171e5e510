//! A task set sorted by core and by resource, with all that does not depend on the window.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::contention::Contender;
use super::model::{Protocol, Retry, Task, TaskSet, Usage, merged};
use super::wide::{Wide, ZERO, wide};
use super::window::nanos;

/// What the analysis assumes about how tasks retry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Policies {
    /// Each task follows its own.
    AsGiven,
    /// Each task has the advantages of all three. No choice of policies gives a lower bound, so a
    /// miss shows that a search is useless.
    BestOfAll,
}

/// What one job of a task costs its own core.
pub(super) struct Job {
    pub period: u64,
    pub jitter: u64,
    pub work: Wide,
    pub faults: Wide,
    /// The resource at which a fault costs most, unless it costs more in a segment.
    pub costliest: Option<usize>,
    pub core: usize,
    /// How many tasks on its core are more urgent.
    pub more_urgent: usize,
    /// How many tasks on its core are at least as urgent, itself included.
    pub as_urgent: usize,
}

pub(super) struct Core {
    /// Most urgent first.
    pub tasks: Vec<usize>,
    /// Each resource in use here, with its group in [`Arrangement::groups`].
    pub resources: Vec<(usize, usize)>,
}

/// How long a task holds its core once its turn has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Blocker {
    pub time: Wide,
    pub task: usize,
}

/// A task that makes requests to a resource.
pub(super) struct User {
    pub task: usize,
    pub requests: u32,
    pub yields: bool,
    /// The worst blocker among this user and those after it that wait for their turn.
    pub waiting_blocker: Blocker,
    /// The same among those that give way.
    pub yielding_blocker: Blocker,
}

/// The users of one resource on one core.
pub(super) struct Group {
    pub core: usize,
    /// Most urgent first.
    pub users: Vec<User>,
    /// Longest first, and of equal ones the most executions.
    pub contenders: Vec<Contender>,
}

pub(super) struct Arrangement<'a> {
    pub set: &'a TaskSet,
    pub protocol: Protocol,
    policies: Policies,
    pub jobs: Vec<Job>,
    pub cores: Vec<Core>,
    /// For each resource, the longest execution of any request.
    pub longest: Vec<Wide>,
    /// For each resource, whether every request is charged the longest.
    uniform: Vec<bool>,
    /// For each resource, a group for each core that makes requests to it.
    pub groups: Vec<Vec<Group>>,
}

impl<'a> Arrangement<'a> {
    pub fn new(set: &'a TaskSet, protocol: Protocol, policies: Policies) -> Self {
        let count = set.resources.len();
        let mut arranged = Self {
            set,
            protocol,
            policies,
            jobs: Vec::with_capacity(set.tasks.len()),
            cores: Vec::new(),
            longest: vec![ZERO; count],
            uniform: vec![protocol != Protocol::LeftRs; count],
            groups: set.resources.iter().map(|_| Vec::new()).collect(),
        };
        set.tasks.iter().for_each(|task| arranged.add_lengths(task));

        let place = |task: usize| (set.tasks[task].core, Reverse(set.tasks[task].priority));
        let mut order: Vec<usize> = (0..set.tasks.len()).collect();
        order.sort_unstable_by_key(|&task| (place(task), task));
        let mut ranks = vec![(0, 0, 0); order.len()];
        for tasks in order.chunk_by(|&a, &b| place(a).0 == place(b).0) {
            let mut above = 0;
            for equals in tasks.chunk_by(|&a, &b| place(a) == place(b)) {
                for &task in equals {
                    ranks[task] = (arranged.cores.len(), above, above + equals.len());
                }
                above += equals.len();
            }
            arranged.add_core(tasks);
        }
        for (task, rank) in set.tasks.iter().zip(ranks) {
            let job = arranged.job(task, rank);
            arranged.jobs.push(job);
        }
        arranged
    }

    /// The steps that arranging `set` counts for.
    pub fn steps(set: &TaskSet) -> u64 {
        let accesses = |task: &Task| 1 + task.uses.len() + task.reads.len();
        (16 * set.tasks.iter().map(accesses).sum::<usize>() + set.resources.len()) as u64
    }

    /// Only LEFT-RS has retry policies.
    fn retry(&self, task: &Task) -> Retry {
        match (self.protocol, self.policies) {
            (Protocol::LeftRs, Policies::AsGiven) => task.retry,
            _ => Retry::InPlace,
        }
    }

    /// The faults per job that other tasks see it suffer without leaving the queue.
    fn faults_in_place(&self, task: &Task) -> u64 {
        let stays = self.policies == Policies::AsGiven && self.retry(task) == Retry::InPlace;
        if stays { task.faults.into() } else { 0 }
    }

    /// Only LEFT-RS has reads that stand in no queue.
    fn requests<'t>(&self, task: &'t Task) -> Cow<'t, [Usage]> {
        if self.protocol == Protocol::LeftRs || task.reads.is_empty() {
            return Cow::Borrowed(&task.uses);
        }
        Cow::Owned(merged([&task.uses[..], &task.reads].concat()))
    }

    fn own_length(&self, usage: &Usage) -> Wide {
        let length = match self.protocol.lends() {
            true => self.set.request_length(usage),
            false => self.set.length_without_loan(usage),
        };
        wide(length.as_nanos())
    }

    fn length(&self, usage: &Usage) -> Wide {
        if self.uniform[usage.resource] {
            self.longest[usage.resource]
        } else {
            self.own_length(usage)
        }
    }

    /// A round lasts as long as its slowest member, and it has several members only behind a
    /// request that may fault and keep its place.
    fn add_lengths(&mut self, task: &Task) {
        let opens_round_to_others = self.faults_in_place(task) > 0;
        for usage in &*self.requests(task) {
            let resource = usage.resource;
            self.longest[resource] = self.longest[resource].max(self.own_length(usage));
            self.uniform[resource] |= opens_round_to_others && self.set.resources[resource].global;
        }
    }

    fn add_core(&mut self, tasks: &[usize]) {
        let core = self.cores.len();
        let mut resources = Vec::new();
        for &task in tasks {
            for usage in &*self.requests(&self.set.tasks[task]) {
                let contender = self.contender(task, usage);
                let user = self.user(&contender, usage);
                let groups = &mut self.groups[usage.resource];
                if groups.last().is_none_or(|group| group.core != core) {
                    resources.push((usage.resource, groups.len()));
                    groups.push(Group {
                        core,
                        users: Vec::new(),
                        contenders: Vec::new(),
                    });
                }
                let last = groups.len() - 1;
                groups[last].users.push(user);
                groups[last].contenders.push(contender);
            }
        }
        for &(resource, group) in &resources {
            let Group {
                users, contenders, ..
            } = &mut self.groups[resource][group];
            let mut worst = [Blocker::default(); 2];
            for user in users.iter_mut().rev() {
                let own = [&mut user.waiting_blocker, &mut user.yielding_blocker];
                for (own, worst) in own.into_iter().zip(&mut worst) {
                    *worst = std::cmp::max_by_key(*worst, *own, |blocker| blocker.time);
                    *own = *worst;
                }
            }
            contenders.sort_unstable_by_key(|it| Reverse((it.length, it.executions)));
        }
        self.cores.push(Core {
            tasks: tasks.to_vec(),
            resources,
        });
    }

    fn contender(&self, index: usize, usage: &Usage) -> Contender {
        let task = &self.set.tasks[index];
        let (requests, faults) = (u64::from(usage.requests), self.faults_in_place(task));
        let requeues = if self.retry(task) == Retry::InPlace {
            0
        } else {
            task.faults
        };
        Contender {
            task: index,
            period: nanos(task.period),
            requests: requests + u64::from(requeues),
            length: self.length(usage),
            executions: faults + 1,
            fault_delay: match self.protocol {
                Protocol::LeftRs => faults.min((faults + requests) / 2),
                _ => faults,
            },
            faults_in_place: faults,
        }
    }

    fn user(&self, contender: &Contender, usage: &Usage) -> User {
        let task = contender.task;
        let yields = self.retry(&self.set.tasks[task]) == Retry::Yield;
        let blocker = Blocker {
            time: wide(contender.executions) * contender.length,
            task,
        };
        let (waiting_blocker, yielding_blocker) = if yields || self.policies == Policies::BestOfAll
        {
            (Blocker::default(), blocker)
        } else {
            (blocker, Blocker::default())
        };
        User {
            task,
            requests: usage.requests,
            yields,
            waiting_blocker,
            yielding_blocker,
        }
    }

    fn job(&self, task: &Task, (core, more_urgent, as_urgent): (usize, usize, usize)) -> Job {
        let mut work = wide((task.wcet + self.set.overheads.release).as_nanos());
        if self.protocol == Protocol::LeftRs {
            work += wide(task.read_time().as_nanos());
        }
        let (mut one_fault, mut costliest) = (wide(task.segment.as_nanos()), None);
        for usage in &*self.requests(task) {
            let mut retry = self.length(usage);
            work += wide(usage.requests) * retry;
            if self.retry(task) != Retry::InPlace && task.faults > 0 {
                retry += self.longest_wait(usage.resource, core);
            }
            if retry > one_fault {
                (one_fault, costliest) = (retry, Some(usage.resource));
            }
        }
        Job {
            period: nanos(task.period),
            jitter: nanos(task.jitter),
            work,
            faults: wide(task.faults) * one_fault,
            costliest,
            core,
            more_urgent,
            as_urgent,
        }
    }

    /// A new request waits for every other core, and perhaps for a round that ends in faults.
    fn longest_wait(&self, resource: usize, core: usize) -> Wide {
        let (mut wait, mut joins_late) = (ZERO, false);
        for group in self.groups[resource].iter().filter(|it| it.core != core) {
            wait += group.contenders[0].length;
            joins_late |= group.contenders[0].executions > 1;
        }
        wait + wide(joins_late) * self.longest[resource]
    }
}
