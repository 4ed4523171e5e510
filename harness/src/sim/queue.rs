//! One global resource: its FIFO queue, and who executes and commits under each protocol.

use left_rs::analysis::{Protocol, Retry};

use super::Section;
use super::engine::World;
use crate::output::timeline::{Activity, Moment};
use crate::time::nanos;

pub(super) struct Queue {
    resource: usize,
    requests: Vec<Request>,
}

struct Request {
    task: usize,
    /// When its execution, or else its wait, began.
    since: u64,
    /// When its execution ends, if it has one.
    end: Option<u64>,
    /// MSRP-FT: it has paid for setting up the current holder's section.
    prepared: bool,
}

/// How a request leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    Committed,
    Requeued,
}

impl Queue {
    pub fn new(resource: usize) -> Self {
        Self {
            resource,
            requests: Vec::new(),
        }
    }

    pub fn join(&mut self, task: usize, now: u64) {
        self.requests.push(Request {
            task,
            since: now,
            end: None,
            prepared: false,
        });
    }

    /// Starts the executions that may start. Returns when to call [`settle`](Self::settle).
    pub fn start(&mut self, world: &mut World) -> Option<u64> {
        let executing = match world.protocol {
            Protocol::Checkpointing => 1,
            Protocol::MsrpFt | Protocol::MsrpFtOverheadFree => self.requests.len(),
            // Rule 6: a running round takes no new members.
            _ if self.requests.first()?.end.is_some() => return None,
            _ => {
                1 + self
                    .requests
                    .iter()
                    .take_while(|request| !world.is_final(request.task))
                    .count()
            }
        };
        for (position, request) in self.requests.iter_mut().enumerate().take(executing) {
            if request.end.is_none() {
                world.span(
                    request.task,
                    Some(self.resource),
                    Activity::Waiting,
                    request.since,
                    world.now,
                );
                let set_up = if request.prepared {
                    0
                } else {
                    set_up_cost(world, position)
                };
                let end = world.now + set_up + world.execution(Section::Critical(self.resource));
                *request = Request {
                    task: request.task,
                    since: world.now,
                    end: Some(end),
                    prepared: true,
                };
            }
        }
        let ends = self.requests.iter().filter_map(|request| request.end);
        if world.has_rounds() {
            ends.max()
        } else {
            ends.min()
        }
    }

    /// Judges the executions that have ended, and adds the tasks that leave to `exits`.
    pub fn settle(&mut self, world: &mut World, exits: &mut Vec<(usize, Exit)>) {
        if world.has_rounds() {
            self.close_round(world, exits);
        } else {
            self.judge_holder(world, exits);
        }
    }

    /// LEFT-RS. Nobody leaves before the close, so all verdicts can be drawn then.
    fn close_round(&mut self, world: &mut World, exits: &mut Vec<(usize, Exit)>) {
        let resource = self.resource;
        let mut won = false;
        let mut verdicts_known = 0;
        self.requests.retain_mut(|request| {
            let Some(end) = request.end.take() else {
                return true;
            };
            let task = request.task;
            verdicts_known = end.max(verdicts_known);
            let (activity, exit) = if won {
                (Activity::Discarded, None)
            } else if world.faults(task, Section::Critical(resource)) {
                world.mark(task, Some(resource), Moment::Fault, end);
                (
                    Activity::Faulted,
                    (world.retry(task) == Retry::Requeue).then_some(Exit::Requeued),
                )
            } else {
                won = true;
                world.mark(task, Some(resource), Moment::Commit, verdicts_known);
                (Activity::Critical, Some(Exit::Committed))
            };
            world.span(task, Some(resource), activity, request.since, end);
            request.since = end;
            if let Some(exit) = exit {
                world.span(task, Some(resource), Activity::Waiting, end, world.now);
                exits.push((task, exit));
            }
            exit.is_none()
        });
    }

    /// The locks. Every execution is the holder's, and the first to pass ends all the others.
    fn judge_holder(&mut self, world: &mut World, exits: &mut Vec<(usize, Exit)>) {
        let Some(holder) = self.requests.first().map(|request| request.task) else {
            return;
        };
        let (resource, now) = (Some(self.resource), world.now);
        let mut committed = false;
        for request in self
            .requests
            .iter_mut()
            .filter(|request| request.end == Some(now))
        {
            committed = !world.faults(holder, Section::Critical(self.resource));
            let (activity, moment) = match committed {
                false => (Activity::Faulted, Moment::Fault),
                true if request.task == holder => (Activity::Critical, Moment::Commit),
                true => (Activity::Helping, Moment::Commit),
            };
            world.span(request.task, resource, activity, request.since, now);
            world.mark(request.task, resource, moment, now);
            (request.since, request.end) = (now, None);
            if committed {
                break;
            }
        }
        if committed {
            for request in &mut self.requests {
                request.prepared = false;
                if request.end.take().is_some() {
                    world.span(
                        request.task,
                        resource,
                        Activity::Discarded,
                        request.since,
                        now,
                    );
                    request.since = now;
                }
            }
            self.requests.remove(0);
            exits.push((holder, Exit::Committed));
        }
    }
}

/// What a request pays before it first executes a holder's section.
fn set_up_cost(world: &World, position: usize) -> u64 {
    let overheads = world.set.overheads();
    match (world.protocol, position) {
        (Protocol::MsrpFt, 0) => nanos(overheads.self_wrap),
        (Protocol::MsrpFt, _) => nanos(overheads.wrap + overheads.replica),
        _ => 0,
    }
}
