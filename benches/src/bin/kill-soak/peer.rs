//! A process that uses the resource in every way, and checks all that it sees, until it is killed.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Result, ensure};
use left_rs::{AccessError, AdoptedTask, GlobalResource, Reader, Retry, SetupError, Task};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::progress::{self, Activity, Progress};
use crate::state::State;

const FAULT_BUDGET: u32 = 2;
const PAUSE: Duration = Duration::from_micros(50);

type Body<'a> = &'a mut dyn FnMut(&mut State);
type Test<'a> = &'a mut dyn FnMut(&State, &State, &()) -> bool;

struct Peer {
    index: usize,
    progress: &'static Progress,
    random: ChaCha8Rng,
}

/// Standard input is the file of progress, and standard output a socket to the supervisor.
pub fn run(index: usize, name: &str, seed: u64) -> Result<Infallible> {
    std::thread::spawn(|| {
        // The socket closes when the supervisor ends, however it does.
        let _ = nix::unistd::read(io::stdout(), &mut [0]);
        std::process::exit(2);
    });
    let mut peer = Peer {
        index,
        progress: &progress::map(io::stdin().as_fd())?[index],
        random: ChaCha8Rng::seed_from_u64(seed),
    };
    let retry = [Retry::InPlace, Retry::Requeue][peer.random.random_range(0..2)];
    let task = Task::builder("peer").best_effort(true).retry(retry);
    let mut task = task.fault_budget(FAULT_BUDGET).prepare()?;
    loop {
        match peer.open_use_and_close(name, &mut task) {
            // A stopped process may be in the middle of reclaiming the last slot. If the slot never
            // comes back, the supervisor sees that this peer makes no progress.
            Err(error) if matches!(error.downcast_ref(), Some(SetupError::Capacity { .. })) => {}
            result => result?,
        }
        peer.begin(Activity::Other);
        // Lets the supervisor run, and the queue drain so that updaters commit too.
        if peer.random.random_ratio(1, 4) {
            std::thread::sleep(PAUSE);
        }
    }
}

impl Peer {
    fn begin(&self, activity: Activity) {
        self.progress.activity.store(activity as u64, SeqCst);
    }

    fn open_use_and_close(&mut self, name: &str, task: &mut AdoptedTask) -> Result<()> {
        self.begin(Activity::Opening);
        let resource = GlobalResource::<State>::shared(name).open()?;
        self.begin(Activity::TakingSlots);
        let mut reader = resource.reader()?;
        if self.random.random_ratio(1, 4) {
            let mut updater = resource.updater(4 * PAUSE)?.fault_budget(FAULT_BUDGET);
            self.work(&mut reader, |body, test| Ok(updater.update(body, test)?))
        } else {
            let mut handle = resource.handle()?;
            self.work(&mut reader, |body, test| {
                Ok(handle.update(&mut task.job()?, body, test)?)
            })
        }
    }

    fn work(
        &mut self,
        reader: &mut Reader<State>,
        mut update: impl FnMut(Body<'_>, Test<'_>) -> Result<()>,
    ) -> Result<()> {
        for _ in 0..self.random.random_range(1..1000) {
            self.begin(Activity::Updating);
            let committed = self.update(&mut update)?;
            self.begin(Activity::Reading);
            let expected = self.progress.updates.load(SeqCst);
            reader.read_numbered(|state, commit| {
                let found = state.updates[self.index];
                ensure!(
                    found == expected,
                    "{expected} updates succeeded, and {found} are there"
                );
                state.check(commit)
            })?;
            if !committed {
                break;
            }
        }
        self.begin(Activity::Closing);
        Ok(())
    }

    /// Returns whether it committed.
    fn update(&mut self, update: impl FnOnce(Body<'_>, Test<'_>) -> Result<()>) -> Result<bool> {
        let (index, mut saw_torn_copy, mut saw_torn_source) = (self.index, false, false);
        let mut body = |state: &mut State| {
            saw_torn_copy |= !state.is_whole();
            state.advance(index);
            if self.random.random_ratio(1, 20) {
                state.updates[index] ^= 1 << 40;
            }
        };
        let mut test = |before: &State, after: &State, (): &()| {
            saw_torn_source |= !before.is_whole();
            after.is_whole()
        };
        let result = update(&mut body, &mut test);
        ensure!(
            !saw_torn_copy && !saw_torn_source,
            "an execution saw a torn state"
        );
        let Err(error) = result else {
            self.progress.updates.fetch_add(1, SeqCst);
            return Ok(true);
        };
        match error.downcast_ref() {
            Some(AccessError::BudgetExhausted | AccessError::Evicted | AccessError::TimedOut) => {
                Ok(false)
            }
            _ => Err(error),
        }
    }
}
