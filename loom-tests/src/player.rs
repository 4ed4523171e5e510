//! One thread of a model, which plays its role and notes what it saw.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::checks::{Ending, Operation, Run};
use crate::protocol::{self, Caller, Execution, Heap, RawReader, RawUpdater, Requester, Writer};
use crate::role::{Act, Kind, Role, State};
use crate::scheduler::{Scripted, Update};
use crate::section::{FaultBudget, Verdict};
use crate::step::Step;
use crate::sync::{self, Deaths};

pub enum Right {
    Task(Writer<State>),
    Ordinary(RawUpdater<State>),
    Reader(RawReader<State>),
}

impl Right {
    fn take(kind: Kind, heap: &Heap<State>) -> Self {
        let writer = || heap.lease(protocol::Role::Writer).unwrap();
        match kind {
            Kind::Task | Kind::Newcomer => Self::Task(Writer::new(writer())),
            Kind::Ordinary => Self::Ordinary(RawUpdater::new(writer())),
            Kind::Reader | Kind::PassingReader => {
                Self::Reader(RawReader::new(heap.lease(protocol::Role::Reader).unwrap()))
            }
        }
    }
}

/// What a thread unwinds with when it dies.
struct Death;

pub struct Player {
    who: usize,
    role: Role,
    right: Option<Right>,
    heap: Arc<Heap<State>>,
    /// Orders the joins of a run. Loom does not see it.
    ticks: Arc<AtomicU64>,
    deaths: Arc<Deaths>,
}

impl Player {
    pub fn new(
        who: usize,
        role: Role,
        heap: &Arc<Heap<State>>,
        ticks: &Arc<AtomicU64>,
        deaths: &Arc<Deaths>,
    ) -> Self {
        let right = (role.kind != Kind::Newcomer).then(|| Right::take(role.kind, heap));
        Self {
            who,
            role,
            right: right.filter(|_| role.kind != Kind::PassingReader),
            heap: Arc::clone(heap),
            ticks: Arc::clone(ticks),
            deaths: Arc::clone(deaths),
        }
    }

    /// Comes once every player has its slot.
    pub fn warm_up(&mut self) {
        let caller = self.caller();
        if let Some(Right::Task(writer)) = &mut self.right {
            writer.open_short_way(caller);
        }
    }

    pub fn play(mut self) -> (Vec<Operation>, Option<Right>) {
        let mut script = self.role.script.iter().copied();
        let steps = Arc::new(Mutex::new(Vec::new()));
        let (heard, ticks) = (Arc::clone(&steps), Arc::clone(&self.ticks));
        let mut deaths = self.role.deaths.into_iter().flatten().peekable();
        sync::configure(self.role.patience, move |step| {
            heard
                .lock()
                .unwrap_or_else(|p| p.into_inner())
                .push((step, ticks.fetch_add(1, Relaxed)));
            if deaths.next_if_eq(&step).is_some() {
                sync::set_dead(true);
                panic::resume_unwind(Box::new(Death));
            }
        });
        let mut accesses = Vec::new();
        // One that has died comes back, so that its slot is taken over.
        while accesses.len() < self.role.times
            || self.right.is_none() && self.role.deaths[0].is_some() && !self.role.stays_dead
        {
            let (mut runs, budget) = (Vec::new(), FaultBudget::new(self.role.budget));
            let yields = self.yields();
            let ending = self.access(&budget, &mut script, &mut runs);
            let mut access = Operation {
                who: self.who,
                budget: self.role.budget,
                postpones: self.role.postpones,
                charged: self.role.budget - budget.left(),
                yields: self.yields().saturating_sub(yields),
                runs,
                steps: std::mem::take(&mut steps.lock().unwrap_or_else(|p| p.into_inner())),
                ending,
            };
            access.settle_death();
            accesses.push(access);
        }
        sync::configure(self.role.patience, |_| ());
        (accesses, self.right)
    }

    fn caller(&self) -> Caller {
        Caller::new(self.who as u32 + 1, Some(self.who))
    }

    fn yields(&self) -> u64 {
        match &self.right {
            Some(Right::Task(writer)) => writer.counters.yields.get(),
            _ => 0,
        }
    }

    fn access(
        &mut self,
        budget: &FaultBudget,
        script: &mut impl Iterator<Item = Act>,
        runs: &mut Vec<Run>,
    ) -> Ending {
        let (who, role, origin) = (self.who, self.role, self.heap.resource.settings.origin);
        let deaths = Arc::clone(&self.deaths);
        let (scheduler, thread) = (Scripted::new(role, &deaths), who as u32 + 1);
        let update = Update {
            budget,
            scheduler: &scheduler,
            caller: self.caller(),
        };
        let execute = |before: &State, after: &mut State, execution: &Execution<'_>| {
            *after = *before;
            sync::probe(Step::Copied);
            before.assert_sound();
            scheduler.assert_no_loan();
            let act = script.next().unwrap_or(Act::Pass);
            runs.push(Run {
                source: *before,
                act,
            });
            after.check = u64::MAX;
            match act {
                Act::Poll if execution.is_stale() => Verdict::Fault,
                Act::Pass | Act::Poll => {
                    *after = before.after(who);
                    Verdict::Pass(*before)
                }
                Act::Fault => Verdict::Fault,
                Act::Decline => Verdict::Decline(()),
                Act::Panic => panic::resume_unwind(Box::new(Act::Panic)),
            }
        };
        let read = |state: &State, number: u64| {
            state.assert_sound();
            assert_eq!(number, origin.wrapping_add(state.commits));
            Ending::Read(*state)
        };
        let ended = |result| match result {
            Ok(Ok(source)) => Ending::Committed(source),
            Ok(Err(())) => Ending::Declined,
            Err(failure) => Ending::Failed(failure),
        };
        let access = AssertUnwindSafe(|| {
            let ending = match self
                .right
                .get_or_insert_with(|| Right::take(role.kind, &self.heap))
            {
                Right::Task(writer) => ended(writer.access(update, execute)),
                Right::Ordinary(updater) => ended(updater.access(update.parameters(), execute)),
                Right::Reader(reader) => reader.read(read),
            };
            scheduler.assert_no_loan();
            self.right.take_if(|_| role.kind == Kind::PassingReader);
            ending
        });
        if !role.script.contains(&Act::Panic) && role.deaths[0].is_none() {
            return access();
        }
        panic::catch_unwind(access).unwrap_or_else(|panic| {
            if panic.is::<Act>() {
                return Ending::Panicked;
            } else if !panic.is::<Death>() {
                panic::resume_unwind(panic);
            }
            // All that this does is to free the slot, as the kernel would.
            self.right = None;
            sync::set_dead(false);
            if role.stays_dead {
                deaths.add(thread);
            }
            Ending::Died
        })
    }
}
