//! A global resource under the baselines: a FIFO spin lock, whose waiters may help the holder.

use left_rs::analysis::Protocol;

use super::Section;
use super::context::Context;
use super::queue::{Exit, ResourceQueue};
use crate::output::timeline::{Activity, Moment};
use crate::time::nanos;

pub(super) struct Lock {
    resource: usize,
    /// The holder comes first.
    requests: Vec<Request>,
}

struct Request {
    task: usize,
    section: Section,
    /// When its execution, or else its wait, began.
    since: u64,
    /// When its execution ends, if it has one.
    end: Option<u64>,
    /// MSRP-FT: it has paid for setting up the current holder's section.
    prepared: bool,
}

impl Lock {
    pub fn new(resource: usize) -> Self {
        Self {
            resource,
            requests: Vec::new(),
        }
    }

    fn holder(&self) -> Option<(usize, Section)> {
        let holder = self.requests.first()?;
        Some((holder.task, holder.section))
    }

    /// A commit ends all the other replicas, and the next in line becomes the holder.
    fn hand_over(&mut self, context: &mut Context) {
        for request in &mut self.requests {
            request.prepared = false;
            if request.end.take().is_some() {
                request.record(Activity::Discarded, self.resource, context);
            }
        }
        self.requests.remove(0);
    }
}

impl Request {
    /// Ends what it has been doing until now.
    fn record(&mut self, activity: Activity, resource: usize, context: &mut Context) {
        let since = std::mem::replace(&mut self.since, context.now);
        context.span(self.task, Some(resource), activity, since, self.since);
    }
}

impl ResourceQueue for Lock {
    fn join(&mut self, task: usize, section: Section, now: u64) {
        self.requests.push(Request {
            task,
            section,
            since: now,
            end: None,
            prepared: false,
        });
    }

    fn start_executions(&mut self, context: &mut Context) -> Option<u64> {
        let (holder, section) = self.holder()?;
        let executing = match context.protocol {
            Protocol::Checkpointing => 1,
            _ => self.requests.len(),
        };
        for (position, request) in self.requests.iter_mut().enumerate().take(executing) {
            if request.end.is_none() {
                request.record(Activity::Waiting, self.resource, context);
                let set_up = match std::mem::replace(&mut request.prepared, true) {
                    true => 0,
                    false => set_up_cost(context, position),
                };
                request.end = Some(context.now + set_up + context.execution(holder, section));
            }
        }
        self.requests.iter().filter_map(|request| request.end).min()
    }

    /// Every execution is of the holder's section, and the first to pass commits.
    fn end_executions(&mut self, context: &mut Context, exits: &mut Vec<Exit>) {
        let Some((holder, section)) = self.holder() else {
            return;
        };
        let (now, is_read) = (context.now, matches!(section, Section::Read(_)));
        for request in self.requests.iter_mut().filter(|it| it.end == Some(now)) {
            let committed = !context.faults(holder, section);
            let (activity, moment) = match committed {
                false => (Activity::Faulted, Moment::Fault),
                true if request.task == holder && is_read => (Activity::Read, Moment::Commit),
                true if request.task == holder => (Activity::Critical, Moment::Commit),
                true => (Activity::Helping, Moment::Commit),
            };
            request.end = None;
            request.record(activity, self.resource, context);
            if !is_read {
                context.mark(request.task, Some(self.resource), moment, now);
            }
            if committed {
                exits.push(Exit {
                    task: holder,
                    committed,
                });
                return self.hand_over(context);
            }
        }
    }
}

/// What a request pays before it first executes a holder's section.
fn set_up_cost(context: &Context, position: usize) -> u64 {
    let overheads = context.set.overheads();
    match (context.protocol, position) {
        (Protocol::MsrpFt, 0) => nanos(overheads.self_wrap),
        (Protocol::MsrpFt, _) => nanos(overheads.wrap + overheads.replica),
        _ => 0,
    }
}
