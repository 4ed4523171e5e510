//! Runs a few scripted threads on one resource, in every order that loom finds.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::checks::{self, Access, Ending, Run, Sight};
use crate::explore::explore;
use crate::protocol::{
    Execution, Parameters, RawReader, RawUpdater, Settings, Shared, Step, Writer,
};
use crate::section::{FaultBudget, Verdict};
use crate::sync::{self, LIMIT, Patience};

/// Several words, each of which can be checked against the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub commits: u64,
    /// One hexadecimal digit for each commit: who made it.
    pub authors: u64,
    check: u64,
}

impl State {
    pub fn after(self, author: usize) -> Self {
        let (commits, authors) = (self.commits + 1, self.authors * 16 + author as u64 + 1);
        Self {
            commits,
            authors,
            check: commits ^ authors,
        }
    }

    pub fn assert_sound(&self) {
        assert_eq!(
            self.check,
            self.commits ^ self.authors,
            "a rejected or torn state is visible"
        );
    }
}

/// How an execution ends. After its script, a thread passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    Pass,
    Fault,
    Decline,
    Panic,
    /// Asks whether the copy is stale, and passes.
    Poll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Task,
    Ordinary,
    Reader,
    /// A reader that is made, and dropped, while the others run.
    PassingReader,
}

#[derive(Clone, Copy, Debug)]
pub struct Role {
    kind: Kind,
    times: usize,
    budget: u32,
    requeue: bool,
    deadline: bool,
    script: &'static [Act],
    patience: Patience,
}

pub fn task(budget: u32, script: &'static [Act]) -> Role {
    Role {
        kind: Kind::Task,
        times: 1,
        budget,
        requeue: false,
        deadline: false,
        script,
        patience: Patience::Endless,
    }
}

pub fn ordinary(budget: u32, script: &'static [Act]) -> Role {
    Role {
        kind: Kind::Ordinary,
        ..task(budget, script)
    }
}

pub fn reader() -> Role {
    Role {
        kind: Kind::Reader,
        ..task(0, &[])
    }
}

pub fn passing_reader() -> Role {
    Role {
        kind: Kind::PassingReader,
        ..reader()
    }
}

impl Role {
    pub fn times(self, times: usize) -> Self {
        Self { times, ..self }
    }

    pub fn requeueing(self) -> Self {
        Self {
            requeue: true,
            ..self
        }
    }

    pub fn sleeping(self) -> Self {
        Self {
            patience: Patience::Sleeps,
            ..self
        }
    }

    /// The overrun limit expires in this wait.
    pub fn evicting_at(self, wait: u32) -> Self {
        Self {
            patience: Patience::ExpiresAt(wait),
            ..self
        }
    }

    /// The deadline passes in this wait.
    pub fn timing_out_at(self, wait: u32) -> Self {
        Self {
            deadline: true,
            ..self.evicting_at(wait)
        }
    }
}

enum Right {
    Task(Writer<State>),
    Ordinary(RawUpdater<State>),
    Reader(Option<RawReader<State>>),
}

pub struct Scenario {
    roles: Vec<Role>,
    settings: Settings,
}

pub fn scenario(roles: &[Role]) -> Scenario {
    let evicts = |role: &Role| matches!(role.patience, Patience::ExpiresAt(_)) && !role.deadline;
    let settings = Settings {
        overrun_limit: roles.iter().any(evicts).then_some(LIMIT),
        // So that every model also crosses the wrap of the counters.
        origin: u64::MAX - 1,
        ..Settings::default()
    };
    Scenario {
        roles: roles.to_vec(),
        settings,
    }
}

impl Scenario {
    /// A joiner asks for help after this many lost races.
    pub fn announcing_after(mut self, attempts: u32) -> Self {
        self.settings.join_attempts = attempts;
        self
    }

    pub fn without_rejoining(mut self) -> Self {
        self.settings.rejoins = 0;
        self
    }

    /// Checks every run with at most so many preemptions, and that some run shows each of
    /// `expected`.
    pub fn check(self, preemptions: usize, expected: &[Sight]) {
        let sights = explore(preemptions, move || self.run());
        for sight in expected {
            assert!(
                sights.contains(sight),
                "no run showed {sight:?}, only {sights:?}"
            );
        }
    }

    fn run(&self) -> Vec<Sight> {
        let shared = Arc::new(Shared::new(Box::default(), None, None, self.settings));
        let ticks = Arc::new(AtomicU64::new(0));
        // Loom cannot see the locks of set-up, so every buffer and pin is made first.
        let mut players: Vec<_> = self
            .roles
            .iter()
            .enumerate()
            .map(|(who, &role)| {
                let right = match role.kind {
                    Kind::Task => Right::Task(Writer::new(&shared).unwrap()),
                    Kind::Ordinary => Right::Ordinary(RawUpdater::new(&shared).unwrap()),
                    kind => Right::Reader(RawReader::new(&shared).filter(|_| kind == Kind::Reader)),
                };
                Player {
                    who,
                    role,
                    right,
                    shared: Arc::clone(&shared),
                    ticks: Arc::clone(&ticks),
                    origin: self.settings.origin,
                }
            })
            .collect();
        let first = players.remove(0);
        let threads: Vec<_> = players
            .into_iter()
            .map(|player| loom::thread::spawn(|| player.play()))
            .collect();
        let mut accesses = first.play();
        accesses.extend(
            threads
                .into_iter()
                .flat_map(|thread| thread.join().unwrap()),
        );

        assert_eq!(shared.queued().0, [], "a request was left in the queue");
        let last = RawReader::new(&shared).unwrap().read(|state, _| *state);
        checks::all(&accesses, last)
    }
}

struct Player {
    who: usize,
    role: Role,
    right: Right,
    shared: Arc<Shared<State>>,
    /// Orders the joins of a run. Loom does not see it.
    ticks: Arc<AtomicU64>,
    origin: u64,
}

impl Player {
    fn play(mut self) -> Vec<Access> {
        let mut script = self.role.script.iter().copied();
        let steps = Arc::new(Mutex::new(Vec::new()));
        let (heard, ticks) = (Arc::clone(&steps), Arc::clone(&self.ticks));
        sync::configure(self.role.patience, move |step| {
            let mut heard = heard
                .lock()
                .unwrap_or_else(|poisoned| poisoned.into_inner());
            heard.push((step, ticks.fetch_add(1, Relaxed)));
        });
        let times = 0..self.role.times;
        let access = |_| {
            let (mut runs, budget) = (Vec::new(), FaultBudget::new(self.role.budget));
            let ending = self.access(&budget, &mut script, &mut runs);
            let steps: Vec<(Step, u64)> =
                std::mem::take(&mut steps.lock().unwrap_or_else(|p| p.into_inner()));
            Access {
                who: self.who,
                budget: self.role.budget,
                charged: self.role.budget - budget.left(),
                runs,
                steps,
                ending,
            }
        };
        times.map(access).collect()
    }

    fn access(
        &mut self,
        budget: &FaultBudget,
        script: &mut impl Iterator<Item = Act>,
        runs: &mut Vec<Run>,
    ) -> Ending {
        let (who, role, origin) = (self.who, self.role, self.origin);
        let parameters = Parameters {
            budget,
            tested: true,
            requeue: role.requeue,
            deadline: role.deadline.then_some(LIMIT),
            spin: if role.patience == Patience::Sleeps {
                0
            } else {
                u64::MAX
            },
        };
        let execute = |before: &State, after: &mut State, execution: &Execution<'_>| {
            before.assert_sound();
            assert_eq!(before, after, "the copy is not of the state");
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
        let access = AssertUnwindSafe(|| match &mut self.right {
            Right::Task(writer) => ended(writer.access(parameters, || (), execute)),
            Right::Ordinary(updater) => ended(updater.access(parameters, sync::relax, execute)),
            Right::Reader(Some(reader)) => reader.read(read),
            Right::Reader(None) => RawReader::new(&self.shared).unwrap().read(read),
        });
        if !role.script.contains(&Act::Panic) {
            return access();
        }
        panic::catch_unwind(access).unwrap_or_else(|panic| match panic.is::<Act>() {
            true => Ending::Panicked,
            false => panic::resume_unwind(panic),
        })
    }
}
