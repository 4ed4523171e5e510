//! What the threads of a model share, and what each of them does.

use crate::section::Retry;
use crate::step::Step;
use crate::sync::Patience;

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
    /// Whether it does not come back.
    pub stays_dead: bool,
    /// Whether it lends its priority each time that it looks at the clock.
    pub lends: bool,
    pub postpones: bool,
}

pub fn task(budget: u32, script: &'static [Act]) -> Role {
    Role {
        kind: Kind::Task,
        times: 1,
        budget,
        retry: Retry::InPlace,
        urgent_job_at: None,
        deaths: [None; 2],
        stays_dead: false,
        lends: false,
        postpones: false,
        deadline: false,
        script,
        patience: Patience::Endless,
    }
}

pub fn ordinary(budget: u32, script: &'static [Act]) -> Role {
    Role {
        kind: Kind::Ordinary,
        patience: Patience::Polls,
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

    pub fn staying_dead(self) -> Self {
        Self {
            stays_dead: true,
            ..self
        }
    }

    /// If it is also `sleeping`, it blocks until it is repaid. Otherwise it has a lender.
    pub fn lending(self) -> Self {
        Self {
            lends: true,
            ..self
        }
    }

    pub fn postponing(self) -> Self {
        Self {
            postpones: true,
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
