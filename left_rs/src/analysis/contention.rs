//! How long one core waits for the other cores at one global resource, under each protocol.
//!
//! Queues are FIFO and a core has one request in flight, so each local request meets at most one
//! request of every other core. The worst case pairs the local requests with each core's most
//! expensive ones. Requests are counted and never listed, since there can be billions.

use super::model::{Overheads, Protocol};
use super::wasted::Costs;
use super::wide::{Wide, ZERO, wide};

/// A task as the other cores see it at one resource.
#[derive(Clone, Copy)]
pub(super) struct Contender {
    pub task: usize,
    pub period: u64,
    /// Requests per job, those after a requeue included.
    pub requests: u64,
    /// The length of one execution.
    pub length: Wide,
    /// The most executions that one request takes.
    pub executions: u64,
    /// The most executions' worth of delay that one job's faults cause to others.
    pub fault_delay: u64,
    /// The faults per job after which it keeps its place.
    pub faults_in_place: u64,
}

/// Waiting, in nanoseconds.
#[derive(Default)]
pub(super) struct Waiting {
    /// Of the local requests, behind remote ones.
    pub remote: Wide,
    /// Of the local requests, for a round that was running when they joined.
    pub join: Wide,
    /// Of one more request: that of a less urgent task which blocks at arrival.
    pub arrival: Wide,
}

/// The requests to one resource within one window.
pub(super) struct Contention<'a, Cores, Jobs> {
    /// The contenders of each other core, longest first, and of equal ones the most executions.
    pub cores: Cores,
    /// A remote task's jobs in the window.
    pub jobs: Jobs,
    pub local_requests: Wide,
    /// The longest execution of any task.
    pub length: Wide,
    pub steps: &'a mut u64,
}

/// Sums over a set of remote requests.
#[derive(Clone, Copy, Default)]
struct Sums {
    /// One execution of each.
    time: Wide,
    /// What the protocol charges for their faults, before the jobs' budgets limit it.
    faults: Wide,
}

impl<'a, Cores, Jobs> Contention<'a, Cores, Jobs>
where
    Cores: Iterator<Item = &'a [Contender]> + Clone,
    Jobs: Fn(&Contender) -> Wide,
{
    pub fn waiting(&mut self, protocol: Protocol, overheads: &Overheads) -> Waiting {
        let (local, length, one) = (self.local_requests, self.length, wide(1u8));
        match protocol {
            Protocol::LeftRs => {
                // A request makes a late joiner wait once, and again for every two further faults.
                let (top, next) = self.worst_requests(|executions| executions / 2);
                let with_next = self.within_budgets((local + one).min(top.faults + next.faults));
                let join = local.min(top.faults).min(with_next);
                Waiting {
                    remote: top.time,
                    join: join * length,
                    arrival: next.time + (with_next - join) * length,
                }
            }
            Protocol::LeftRsPublished => {
                let (top, next) = self.worst_requests(|executions| u64::from(executions > 1));
                Waiting {
                    remote: top.time,
                    join: local.min(top.faults) * length,
                    arrival: next.time + next.faults.min(one) * length,
                }
            }
            Protocol::Checkpointing => {
                let (top, next) = self.worst_requests(|executions| executions - 1);
                let with_next = self.within_budgets(top.faults + next.faults);
                let retries = top.faults.min(with_next);
                Waiting {
                    remote: top.time + retries * length,
                    join: ZERO,
                    arrival: next.time + (with_next - retries) * length,
                }
            }
            Protocol::MsrpFt => {
                let each_remote = wide((overheads.wrap + overheads.replica).as_nanos());
                self.helping(each_remote, wide(overheads.self_wrap.as_nanos()))
            }
            Protocol::MsrpFtOverheadFree => self.helping(ZERO, ZERO),
        }
    }

    /// Describes what the first `count` wasted waits cost. Each meets the next request of every
    /// core that the local requests have left, and one round more while remote faults last.
    pub fn wasted_waits(&mut self, count: Wide, costs: &mut Costs) {
        let mut faults = ZERO;
        for core in self.cores.clone() {
            let mut listed = ZERO;
            for (position, contender) in core.iter().enumerate() {
                listed += self.requests_of(contender);
                // A blocker may take one more request from each core.
                let left = listed - self.local_requests;
                if left > count {
                    costs.add_requests(count + wide(1u8), contender.length);
                    break;
                }
                let next = core.get(position + 1).map_or(ZERO, |next| next.length);
                costs.add_requests(left, contender.length - next);
            }
            for contender in core.iter().filter(|it| it.faults_in_place > 0) {
                *self.steps += 2;
                faults += (self.jobs)(contender) * wide(contender.faults_in_place);
            }
        }
        costs.add_rounds(faults, self.length);
    }

    #[inline(always)]
    fn requests_of(&mut self, contender: &Contender) -> Wide {
        *self.steps += 2;
        (self.jobs)(contender) * wide(contender.requests)
    }

    /// The remote requests that the local ones meet, and those that one more would meet.
    fn worst_requests(&mut self, charge: impl Fn(u64) -> u64) -> (Sums, Sums) {
        let (mut top, mut next) = (Sums::default(), Sums::default());
        for core in self.cores.clone() {
            let mut room = self.local_requests;
            for contender in core {
                let requests = self.requests_of(contender);
                let faults = wide(charge(contender.executions));
                let met = requests.min(room);
                top.time += met * contender.length;
                top.faults += met * faults;
                room -= met;
                if requests > met {
                    next.time += contender.length;
                    next.faults += faults;
                    break;
                }
            }
        }
        (top, next)
    }

    /// As much of `delay` as the remote jobs' fault budgets can pay for.
    fn within_budgets(&mut self, delay: Wide) -> Wide {
        let mut affordable = ZERO;
        for contender in self.cores.clone().flatten() {
            if affordable >= delay {
                break;
            }
            *self.steps += 2;
            affordable += (self.jobs)(contender) * wide(contender.fault_delay);
        }
        affordable.min(delay)
    }

    /// MSRP-FT: walks through the local requests, taking at once all that meet the same queue.
    fn helping(&mut self, each_remote: Wide, own: Wide) -> Waiting {
        // For each core: executions a request, requests left of that kind, and the cheaper kinds.
        let mut queue: Vec<(u64, Wide, &[Contender])> =
            self.cores.clone().map(|core| (0, ZERO, core)).collect();
        let mut waiting = Waiting::default();
        let mut local = self.local_requests;
        loop {
            queue.retain_mut(|(executions, left, rest)| {
                while let Some((first, others)) = rest.split_first() {
                    if *left > local || (*left > ZERO && first.executions != *executions) {
                        break;
                    }
                    *left += self.requests_of(first);
                    (*executions, *rest) = (first.executions, others);
                }
                *left > ZERO
            });
            queue.sort_unstable_by_key(|&(executions, ..)| std::cmp::Reverse(executions));
            *self.steps += 2 * queue.len() as u64;

            let rounds: u64 = queue
                .iter()
                .zip(2..)
                .map(|(entry, replicas)| entry.0.div_ceil(replicas))
                .sum();
            let cost = wide(rounds) * self.length + wide(queue.len() as u64) * each_remote + own;
            if local == ZERO {
                waiting.arrival = cost;
                return waiting;
            }
            let alike = queue.iter().map(|entry| entry.1).fold(local, Wide::min);
            waiting.remote += alike * cost;
            local -= alike;
            queue.iter_mut().for_each(|entry| entry.1 -= alike);
        }
    }
}
