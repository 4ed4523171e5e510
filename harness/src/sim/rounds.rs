//! A global resource under LEFT-RS. The library's own rules decide who executes, commits and
//! leaves; this adds only the time that executions take.

use left_rs::analysis::Retry;
use left_rs::internals::rules::{Id, Phase, Queue, Turn};

use super::Section;
use super::context::Context;
use super::queue::{Exit, ResourceQueue};
use crate::output::timeline::{Activity, Moment};

pub(super) struct Rounds {
    resource: usize,
    queue: Queue,
    /// In the order of `queue`, followed by those that have yet to enter it.
    requests: Vec<Request>,
    last_id: Id,
}

struct Request {
    task: usize,
    /// When its execution, or else its wait, began.
    since: u64,
    /// When its execution ends or ended, until it has given its verdict.
    end: Option<u64>,
    committed: bool,
    /// A more urgent job is waiting for its core.
    must_yield: bool,
    id: Option<Id>,
}

impl Rounds {
    pub fn new(resource: usize) -> Self {
        Self {
            resource,
            queue: Queue::new(),
            requests: Vec::new(),
            last_id: 0,
        }
    }

    /// The library's queue has room for 256 requests. Any others enter, in order, as it empties.
    fn admit_requests(&mut self, context: &Context) -> bool {
        let before = self.queue.entries().len();
        let room = usize::from(Id::MAX) + 1;
        for request in self.requests.iter_mut().take(room).skip(before) {
            while !self
                .queue
                .join(self.last_id, context.is_final(request.task))
            {
                self.last_id = self.last_id.wrapping_add(1);
            }
            request.id = Some(self.last_id);
        }
        self.queue.entries().len() > before
    }

    fn members(&self) -> usize {
        let entries = self.queue.entries().iter();
        entries.filter(|entry| entry.is(Phase::Executing)).count()
    }

    /// A request made at the instant that a round opens is a member. So that round closes before
    /// anyone has executed, and the next one takes the newcomers in.
    fn reopen_round(&mut self) {
        for position in 0..self.members() {
            let member = self.queue.entries()[position];
            self.queue
                .end_execution(member.id(), Phase::Ended, member.is_final());
        }
    }

    /// Gives the verdict of a member whose execution has ended, unless one ahead has yet to.
    fn give_verdict(&mut self, position: usize, context: &mut Context) {
        let (request, resource) = (&mut self.requests[position], Some(self.resource));
        let ended = request.end.filter(|&end| end <= context.now);
        let (Some(end), Some(id), task) = (ended, request.id, request.task) else {
            return;
        };
        let activity = match self.queue.turn(id) {
            // It leaves in the step that ends it, or the next round would take it in.
            Turn::Stale if request.must_yield => {
                self.queue.remove(id);
                context.mark(task, resource, Moment::Yield, context.now);
                Activity::Discarded
            }
            Turn::Stale => {
                self.queue
                    .end_execution(id, Phase::Ended, context.is_final(task));
                Activity::Discarded
            }
            Turn::First if context.faults(task, Section::Critical(self.resource)) => {
                let next = match context.retry(task) {
                    Retry::InPlace => Phase::Ended,
                    _ => Phase::Leaving,
                };
                self.queue.end_execution(id, next, context.is_final(task));
                context.mark(task, resource, Moment::Fault, end);
                Activity::Faulted
            }
            Turn::First => {
                request.committed = self.queue.commit(id, 0);
                context.mark(task, resource, Moment::Commit, context.now);
                Activity::Critical
            }
            _ => return,
        };
        context.span(task, resource, activity, request.since, end);
        (request.since, request.end) = (end, None);
    }
}

impl Request {
    fn end_wait(&mut self, resource: usize, context: &mut Context) {
        let since = std::mem::replace(&mut self.since, context.now);
        context.span(
            self.task,
            Some(resource),
            Activity::Waiting,
            since,
            self.since,
        );
    }
}

impl ResourceQueue for Rounds {
    fn join(&mut self, task: usize, _: Section, now: u64) {
        self.requests.push(Request {
            task,
            since: now,
            end: None,
            committed: false,
            must_yield: false,
            id: None,
        });
    }

    fn start_executions(&mut self, context: &mut Context) -> Option<u64> {
        let any_joined = self.admit_requests(context);
        if self.requests.iter().all(|request| request.end.is_none()) {
            if any_joined {
                self.reopen_round();
            }
            let members = self.members();
            for member in &mut self.requests[..members] {
                member.end_wait(self.resource, context);
                let length = context.execution(member.task, Section::Critical(self.resource));
                member.end = Some(context.now + length);
            }
        }
        let ends = self.requests.iter().filter_map(|request| request.end);
        ends.filter(|&end| end > context.now).min()
    }

    fn end_executions(&mut self, context: &mut Context, exits: &mut Vec<Exit>) {
        for position in 0..self.requests.len() {
            self.give_verdict(position, context);
        }
        self.requests.retain_mut(|request| {
            let has_left = request
                .id
                .is_some_and(|id| self.queue.turn(id) == Turn::Absent);
            if has_left {
                request.end_wait(self.resource, context);
                exits.push(Exit {
                    task: request.task,
                    committed: request.committed,
                });
            }
            !has_left
        });
    }

    fn give_way(&mut self, task: usize, context: &mut Context) -> bool {
        let position = self.requests.iter().position(|it| it.task == task);
        let position = position.expect("the task stands in this queue");
        let request = &mut self.requests[position];
        request.must_yield = true;
        let has_left = request.id.is_none_or(|id| self.queue.give_way(id));
        if has_left {
            let mut request = self.requests.remove(position);
            request.end_wait(self.resource, context);
            context.mark(task, Some(self.resource), Moment::Yield, context.now);
        }
        has_left
    }
}
