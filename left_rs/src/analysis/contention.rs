//! How long one core waits for the other cores at one global resource, under each protocol.
//!
//! Queues are FIFO and a core has one request in flight, so each local request meets at most one
//! request of every other core. The worst case pairs the local requests with each core's most
//! expensive ones. Requests are counted and never listed, since there can be billions.

use super::wide::{Wide, ZERO, wide};
use super::{Overheads, Protocol};

/// A task as the other cores see it at one resource.
#[derive(Clone, Copy)]
pub(super) struct Contender {
    pub task: usize,
    pub period: u64,
    /// Requests a job, those after a requeue included.
    pub requests: u64,
    /// The most executions that one request takes.
    pub executions: u64,
    /// The most executions' worth of delay that one job's faults cause to others.
    pub fault_delay: u64,
}

/// Waiting, in nanoseconds.
#[derive(Default)]
pub(super) struct Waiting {
    /// Of the local requests, behind remote ones.
    pub remote: Wide,
    /// Of the local requests, under rule 6.
    pub join: Wide,
    /// Of one more request: that of a less urgent task which blocks at arrival.
    pub arrival: Wide,
}

/// The requests to one resource within one window.
pub(super) struct Contention<'a, Cores, Jobs> {
    /// The contenders of each other core, most executions first.
    pub cores: Cores,
    /// A remote task's jobs in the window.
    pub jobs: Jobs,
    pub local_requests: Wide,
    pub length: Wide,
    pub steps: &'a mut u64,
}

/// Sums over a set of remote requests.
#[derive(Clone, Copy, Default)]
struct Sums {
    requests: Wide,
    /// What the protocol charges for their faults, before the jobs' budgets limit it.
    faults: Wide,
}

impl<'a, Cores, Jobs> Contention<'a, Cores, Jobs>
where
    Cores: Iterator<Item = &'a [Contender]> + Clone,
    Jobs: Fn(&Contender) -> Wide,
{
    pub fn waiting(mut self, protocol: Protocol, overheads: &Overheads) -> Waiting {
        let (local, one) = (self.local_requests, wide(1u8));
        let (remote, join, arrival) = match protocol {
            Protocol::LeftRs => {
                // Each rule-6 wait after the first takes two more faults of the same request.
                let (top, next) = self.worst_requests(|executions| executions / 2);
                let with_next = self.within_budgets((local + one).min(top.faults + next.faults));
                let join = local.min(top.faults).min(with_next);
                (top.requests, join, next.requests + (with_next - join))
            }
            Protocol::LeftRsPublished => {
                let (top, next) = self.worst_requests(|executions| u64::from(executions > 1));
                (
                    top.requests,
                    local.min(top.faults),
                    next.requests + next.faults.min(one),
                )
            }
            Protocol::Checkpointing => {
                let (top, next) = self.worst_requests(|executions| executions - 1);
                let with_next = self.within_budgets(top.faults + next.faults);
                let retries = top.faults.min(with_next);
                (
                    top.requests + retries,
                    ZERO,
                    next.requests + (with_next - retries),
                )
            }
            Protocol::MsrpFt => {
                let each_remote = wide((overheads.wrap + overheads.replica).as_nanos());
                return self.helping(each_remote, wide(overheads.self_wrap.as_nanos()));
            }
            Protocol::MsrpFtOverheadFree => return self.helping(ZERO, ZERO),
        };
        Waiting {
            remote: remote * self.length,
            join: join * self.length,
            arrival: arrival * self.length,
        }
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
                top.requests += met;
                top.faults += met * faults;
                room -= met;
                if requests > met {
                    next.requests += wide(1u8);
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
    fn helping(mut self, each_remote: Wide, own: Wide) -> Waiting {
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
