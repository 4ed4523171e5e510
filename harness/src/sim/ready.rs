//! One core's ready queue, as under SCHED_FIFO with priority ceilings.

use std::cmp::Reverse;
use std::collections::BTreeSet;

/// A job's place in the queue. The least runs.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    priority: Reverse<i64>,
    /// At a tie, the holder of a ceiling keeps the core.
    at_own_priority: bool,
    /// Jobs of equal priority run in the order in which they became ready.
    arrival: u64,
    task: usize,
}

#[derive(Default)]
pub(super) struct ReadyQueue {
    jobs: BTreeSet<Rank>,
    arrivals: u64,
}

impl ReadyQueue {
    pub fn add(&mut self, task: usize, priority: i64) -> Rank {
        self.arrivals += 1;
        let rank = Rank {
            priority: Reverse(priority),
            at_own_priority: true,
            arrival: self.arrivals,
            task,
        };
        self.jobs.insert(rank);
        rank
    }

    pub fn remove(&mut self, rank: Rank) {
        self.jobs.remove(&rank);
    }

    /// The task that should run.
    pub fn first(&self) -> Option<usize> {
        self.jobs.first().map(|rank| rank.task)
    }

    /// Raises a job to `ceiling`, or without one returns it to its `own` priority.
    pub fn set_ceiling(&mut self, rank: &mut Rank, ceiling: Option<i64>, own: i64) {
        let new = Rank {
            priority: Reverse(ceiling.unwrap_or(own)),
            at_own_priority: ceiling.is_none(),
            ..*rank
        };
        if new != *rank {
            self.jobs.remove(rank);
            self.jobs.insert(new);
            *rank = new;
        }
    }
}
