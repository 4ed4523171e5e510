//! One interface over left-rs and the mutex, which also counts the commits of every process.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use anyhow::{Result, ensure};
use left_rs::{AccessError, GlobalResource, Handle, Job, SharedBuilder};

use super::mapped::Mapped;
use super::mutex::SharedMutex;
use crate::machine;
use crate::shared::Name;
use crate::work::{Small, advance, has_advanced};

/// Who is measured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    LeftRs,
    Mutex,
}

enum Either<L, M> {
    LeftRs(L),
    Mutex(M),
}

/// A state that this process shares with the peers that it starts afterwards.
pub struct Resource {
    state: Either<GlobalResource<Small>, Mapped<SharedMutex>>,
    commits: Mapped<AtomicU64>,
}

/// One thread's right to update it, in the process that asked for that.
pub struct User<'a> {
    state: Either<Handle<Small>, &'a SharedMutex>,
    commits: &'a AtomicU64,
}

impl Resource {
    /// With the default settings, and a name that is removed at once.
    pub fn new(kind: Kind) -> Result<Self> {
        let name = Name::new()?;
        Self::with(kind, GlobalResource::shared(&name))
    }

    /// The mutex has no use for `settings`.
    pub fn with(kind: Kind, settings: SharedBuilder<Small>) -> Result<Self> {
        let state = match kind {
            Kind::LeftRs => Either::LeftRs(settings.open_or_create(Small::default())?),
            Kind::Mutex => Either::Mutex(SharedMutex::new()?),
        };
        let commits = Mapped::new(AtomicU64::new(0))?;
        Ok(Self { state, commits })
    }

    pub fn user(&self) -> Result<User<'_>> {
        let state = match &self.state {
            Either::LeftRs(resource) => Either::LeftRs(resource.handle()?),
            Either::Mutex(mutex) => Either::Mutex(&**mutex),
        };
        let commits = &self.commits;
        Ok(User { state, commits })
    }

    /// Checks, once all users have ended, that the state is whole and has every update. Each of
    /// the `killed` ones may have committed one that it did not live to count.
    pub fn check(&self, killed: u64) -> Result<()> {
        let (counted, mut user) = (self.commits.load(SeqCst), self.user()?);
        let mut state = Small::default();
        machine::run_one(machine::best_effort(), |task| {
            user.update(&mut task.job()?, |before| state = *before)
        })?;
        ensure!(
            state == [state[0]; 8] && (counted..=counted + killed).contains(&state[0]),
            "{counted} updates succeeded, and the state is {state:?}"
        );
        Ok(())
    }
}

impl User<'_> {
    /// Makes an update whose body begins with `work`, and returns when that ended. One that is
    /// evicted too often, as on a slow machine, starts again.
    pub fn update(&mut self, job: &mut Job<'_>, mut work: impl FnMut(&Small)) -> Result<Instant> {
        let mut body = |state: &mut Small| {
            work(state);
            advance(state);
        };
        let test = |before: &Small, after: &Small, (): &()| has_advanced(before, after);
        loop {
            let result = match &mut self.state {
                Either::LeftRs(handle) => handle.update(job, &mut body, test),
                Either::Mutex(mutex) => mutex.update(job, &mut body),
            };
            if !matches!(result, Err(AccessError::Evicted)) {
                break result?;
            }
        }
        let ended = Instant::now();
        self.commits.fetch_add(1, SeqCst);
        Ok(ended)
    }
}
