//! Runs a few scripted threads on one resource, in every order that loom finds.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::checks::{self, Sight};
use crate::explore::{explore, is_run_apart};
use crate::player::{Player, Right};
use crate::protocol::{self, Heap, RawReader, Region, Settings, Writer};
use crate::section::Retry;
use crate::step::Step;
use crate::sync::{LIMIT, Patience};

/// Several words, each of which can be checked against the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub commits: u64,
    /// One hexadecimal digit for each commit: who made it.
    pub authors: u64,
    pub check: u64,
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
pub enum Kind {
    Task,
    /// A task that takes its slot while the others run.
    Newcomer,
    Ordinary,
    Reader,
    /// A reader that is made, and dropped, while the others run.
    PassingReader,
}

#[derive(Clone, Copy, Debug)]
pub struct Role {
    pub kind: Kind,
    pub times: usize,
    pub budget: u32,
    pub retry: Retry,
    pub deadline: bool,
    pub script: &'static [Act],
    pub patience: Patience,
    /// At which of its looks at the gate it finds an urgent job there.
    pub urgent_job_at: Option<u32>,
    /// It dies at the first of these steps, comes back, dies at the next, and so on.
    pub deaths: [Option<Step>; 2],
}

pub fn task(budget: u32, script: &'static [Act]) -> Role {
    Role {
        kind: Kind::Task,
        times: 1,
        budget,
        retry: Retry::InPlace,
        urgent_job_at: None,
        deaths: [None; 2],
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

pub fn newcomer() -> Role {
    Role {
        kind: Kind::Newcomer,
        ..task(0, &[])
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
            retry: Retry::Requeue,
            ..self
        }
    }

    pub fn yielding_at(self, look: u32) -> Self {
        Self {
            retry: Retry::Yield,
            urgent_job_at: Some(look),
            ..self
        }
    }

    pub fn dying_at(mut self, step: Step) -> Self {
        self.deaths[usize::from(self.deaths[0].is_some())] = Some(step);
        self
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

pub struct Scenario {
    roles: Vec<Role>,
    settings: Settings,
}

pub fn scenario(roles: &[Role]) -> Scenario {
    let evicts = |role: &Role| matches!(role.patience, Patience::ExpiresAt(_)) && !role.deadline;
    let between_processes = roles.iter().any(|role| role.deaths[0].is_some());
    let settings = Settings {
        overrun_limit: (between_processes || roles.iter().any(evicts)).then_some(LIMIT),
        between_processes,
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
        if is_run_apart() {
            return;
        }
        let sights = explore(preemptions, move || self.run());
        for sight in expected {
            assert!(
                sights.contains(sight),
                "no run showed {sight:?}, only {sights:?}"
            );
        }
    }

    fn run(&self) -> Vec<Sight> {
        let heap = Arc::new(Heap::new(Box::default(), None, None, self.settings));
        let ticks = Arc::new(AtomicU64::new(0));
        let player = |(who, &role)| Player::new(who, role, &heap, &ticks);
        let mut players: Vec<_> = self.roles.iter().enumerate().map(player).collect();
        // The short way would spend the preemptions that a model of lost races needs.
        if self.settings.join_attempts == Settings::default().join_attempts {
            players.iter_mut().for_each(Player::warm_up);
        }
        let first = players.remove(0);
        let spawn = |player: Player| loom::thread::spawn(|| player.play());
        let threads: Vec<_> = players.into_iter().map(spawn).collect();
        let mut played = vec![first.play()];
        played.extend(threads.into_iter().map(|thread| thread.join().unwrap()));
        // The slots are kept until now, so that a newcomer gets none but a dead one's or a new one.
        let (accesses, rights): (Vec<_>, Vec<Option<Right>>) = played.into_iter().unzip();
        drop(rights);

        assert_eq!(
            heap.resource.queued().0,
            [],
            "a request was left in the queue"
        );
        let reader = heap.lease(protocol::Role::Reader).unwrap();
        let last = RawReader::new(reader).read(|state, _| *state);
        if self.settings.between_processes {
            every_buffer_once(&heap);
        }
        let accesses: Vec<_> = accesses.into_iter().flatten().collect();
        checks::all(&accesses, last)
    }
}

fn every_buffer_once(heap: &Heap<State>) {
    let all = |role| std::iter::from_fn(move || heap.lease(role));
    let writers: Vec<_> = all(protocol::Role::Writer).map(Writer::new).collect();
    let readers: Vec<_> = all(protocol::Role::Reader).collect();
    let buffers: Vec<_> = (0..Region::buffers_for(writers.len(), readers.len())).collect();
    let found = heap.resource.account_for(writers.iter().map(Writer::spare));
    assert_eq!(found, buffers, "a buffer was lost, or has two owners");
}
