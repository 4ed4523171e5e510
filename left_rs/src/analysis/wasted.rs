//! The waits that yielding tasks give up and must make again.
//!
//! Each job that preempts a yielder can waste one wait, at one resource. At a resource the first
//! wasted wait costs most, since the other cores run out of requests. The worst case takes the
//! costliest waits over all resources. There can be billions, so they are kept as runs of one cost.

use std::cmp::Reverse;
use std::ops::Range;

use super::wide::{Wide, ZERO, wide};

/// An amount that each of a resource's first `waits` wasted waits costs.
#[derive(Clone, Copy)]
struct Term {
    waits: Wide,
    cost: Wide,
    /// Whether it stands for remote requests, of which a blocker takes the first.
    is_requests: bool,
}

/// The terms of all resources.
#[derive(Default)]
pub(super) struct Costs(Vec<Term>);

impl Costs {
    /// Remote requests add `cost` to each of the first `waits`.
    pub fn add_requests(&mut self, waits: Wide, cost: Wide) {
        self.add(Term {
            waits,
            cost,
            is_requests: true,
        });
    }

    /// A round that ends in faults adds `cost` to each of the first `waits`.
    pub fn add_rounds(&mut self, waits: Wide, cost: Wide) {
        self.add(Term {
            waits,
            cost,
            is_requests: false,
        });
    }

    fn add(&mut self, term: Term) {
        if term.waits > ZERO && term.cost > ZERO {
            self.0.push(term);
        }
    }
}

/// Waits at one resource that all cost the same.
#[derive(Clone, Copy)]
struct Run {
    cost: Wide,
    waits: Wide,
    resource: usize,
}

/// The wasted waits within one window. It is reused, so that the solver's loop does not allocate.
#[derive(Default)]
pub(super) struct WastedWaits {
    costs: Costs,
    /// Each resource, the most waits that can be wasted there, and its terms.
    resources: Vec<(usize, Wide, Range<usize>)>,
    /// Costliest first, without a blocker. Filled by `total`.
    runs: Vec<Run>,
    terms: Vec<Term>,
    changed_runs: Vec<Run>,
}

impl WastedWaits {
    pub fn clear(&mut self) {
        self.costs.0.clear();
        self.resources.clear();
    }

    /// Up to `count` waits can be wasted at `resource`, at the costs that `describe` gives.
    pub fn add(&mut self, resource: usize, count: Wide, describe: impl FnOnce(&mut Costs)) {
        let start = self.costs.0.len();
        describe(&mut self.costs);
        self.resources
            .push((resource, count, start..self.costs.0.len()));
    }

    /// The cost of the costliest waits, and the resource of the costliest of all.
    pub fn total(&mut self, steps: &mut u64) -> (Wide, Option<usize>) {
        self.runs.clear();
        for (resource, count, terms) in &self.resources {
            list_runs(
                *resource,
                *count,
                &mut self.costs.0[terms.clone()],
                &mut self.runs,
            );
        }
        *steps += 4 * self.costs.0.len() as u64;
        let count = self.count();
        costliest(&mut self.runs, count)
    }

    /// As [`total`](Self::total), which must come first, if a blocker has already met one request
    /// of each core at `resource`. `None` if no wait is wasted there.
    pub fn total_behind_blocker(
        &mut self,
        resource: usize,
        steps: &mut u64,
    ) -> Option<(Wide, Option<usize>)> {
        let (_, count, terms) = self.resources.iter().find(|it| it.0 == resource)?;
        self.terms.clear();
        self.terms
            .extend(self.costs.0[terms.clone()].iter().map(|&term| Term {
                waits: term.waits - wide(term.is_requests),
                ..term
            }));
        self.changed_runs.clear();
        self.changed_runs
            .extend(self.runs.iter().filter(|run| run.resource != resource));
        list_runs(resource, *count, &mut self.terms, &mut self.changed_runs);
        *steps += 2 * (self.resources.len() + self.changed_runs.len()) as u64;
        let count = self.count();
        Some(costliest(&mut self.changed_runs, count))
    }

    fn count(&self) -> Wide {
        self.resources.iter().map(|it| it.1).fold(ZERO, Wide::max)
    }
}

/// Turns the terms of one resource into runs, of `count` waits at most.
fn list_runs(resource: usize, count: Wide, terms: &mut [Term], runs: &mut Vec<Run>) {
    terms.sort_unstable_by_key(|term| Reverse(term.waits));
    let mut cost = ZERO;
    for (position, term) in terms.iter().enumerate() {
        cost += term.cost;
        let earlier = terms.get(position + 1).map_or(ZERO, |next| next.waits);
        let waits = term.waits.min(count) - earlier;
        if waits > ZERO {
            runs.push(Run {
                cost,
                waits,
                resource,
            });
        }
    }
}

fn costliest(runs: &mut [Run], mut count: Wide) -> (Wide, Option<usize>) {
    runs.sort_unstable_by_key(|run| (Reverse(run.cost), run.resource));
    let mut total = ZERO;
    for run in &*runs {
        total += run.waits.min(count) * run.cost;
        count -= run.waits;
    }
    (total, runs.first().map(|run| run.resource))
}
