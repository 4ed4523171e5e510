//! The process that survives: it starts, stops and kills the others, and checks the state after each.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use left_rs::{AdoptedTask, GlobalResource, Handle, Reader, Task};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::audit;
use crate::process::Process;
use crate::progress::{self, Activity, AllProgress, PATIENCE};
use crate::state::{PEERS, SUPERVISOR, State, USERS};

const OVERRUN_LIMIT: Duration = Duration::from_micros(500);

/// The options that say which resource is used, and by whom.
#[derive(Clone, clap::Args)]
pub struct Setup {
    /// Start every second process in a PID namespace of its own. Needs CAP_SYS_ADMIN
    #[arg(long)]
    pid_namespaces: bool,
    /// Start half of the processes from this kill-soak, which was built from another release
    #[arg(long, value_name = "PATH")]
    other_release: Option<PathBuf>,
    /// Create the resource in this stored format [default: the newest]
    #[arg(long, value_name = "N")]
    format_version: Option<u32>,
    /// Go on with the resource that an earlier soak left under this name, and remove it at the end
    #[arg(long, value_name = "NAME", conflicts_with = "format_version")]
    take_over: Option<String>,
    /// Chooses the victims and the delays. The scheduler decides the rest
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
}

impl Setup {
    fn open(&self) -> Result<(GlobalResource<State>, Name)> {
        if let Some(name) = &self.take_over {
            return Ok((GlobalResource::shared(name).open()?, Name(name.clone())));
        }
        // The id alone could be that of a soak in another namespace, or of one that was killed.
        let time = SystemTime::UNIX_EPOCH.elapsed()?.subsec_nanos();
        let name = format!("soak.{}.{time}", std::process::id());
        let mut builder = GlobalResource::shared(&name)
            .overrun_limit(OVERRUN_LIMIT)
            .writers(USERS)
            .readers(USERS);
        if let Some(version) = self.format_version {
            builder = builder.format_version(version);
        }
        Ok((builder.open_or_create(State::zeroed())?, Name(name)))
    }

    /// The other release, if `peer` runs it. Each release has a peer in a namespace, and one outside.
    fn other_release_of(&self, peer: usize) -> Option<&Path> {
        self.other_release.as_deref().filter(|_| peer >= PEERS / 2)
    }
}

const RELEASES: [&str; 2] = ["this release", "the other release"];

#[derive(Default)]
pub struct Counts {
    /// If there are two releases, the kills that hit a peer of each while it was updating. Those of
    /// the audits are left out, since they hit every peer.
    kills_by_release: Option<[u64; RELEASES.len()]>,
    /// By what the victim was doing.
    kills: [u64; Activity::NAMES.len()],
    /// Kills between a commit and the peer's note of it.
    unreported_commits: u64,
    stops: u64,
    audits: u64,
    commits: u64,
}

impl Counts {
    fn by_release(&self) -> impl Iterator<Item = (u64, &str)> {
        self.kills_by_release.into_iter().flatten().zip(RELEASES)
    }

    pub fn ensure_each_release_was_hit(&self) -> Result<()> {
        for (kills, release) in self.by_release() {
            ensure!(
                kills > 0,
                "with too few kills: none hit an update of {release}"
            );
        }
        Ok(())
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (kills, activity) in self.kills.iter().zip(Activity::NAMES) {
            writeln!(f, "{kills:6} killed while {activity}")?;
        }
        let Self {
            unreported_commits,
            stops,
            audits,
            commits,
            ..
        } = self;
        writeln!(
            f,
            "{unreported_commits:6} of those updating had just committed"
        )?;
        for (kills, release) in self.by_release() {
            writeln!(
                f,
                "{kills:6} of those updating ran {release}, not counting audits"
            )?;
        }
        let kills: u64 = self.kills.iter().sum();
        write!(
            f,
            "{kills} kills, {stops} stops, {audits} audits and {commits} commits"
        )
    }
}

/// A resource's name, which is removed when this is dropped.
struct Name(String);

impl Drop for Name {
    fn drop(&mut self) {
        if let Err(error) = left_rs::remove_shared(&self.0) {
            eprintln!("warning: {error}");
        }
    }
}

pub struct Supervisor {
    /// First, so that they are dead before the name is removed.
    peers: Vec<Process>,
    name: Name,
    resource: GlobalResource<State>,
    handle: Handle<State>,
    reader: Reader<State>,
    task: AdoptedTask,
    /// How many of its own updates have reported success.
    updates: u64,
    progress_file: File,
    progress: &'static AllProgress,
    setup: Setup,
    random: ChaCha8Rng,
    pub counts: Counts,
}

impl Supervisor {
    pub fn start(setup: Setup) -> Result<Self> {
        let (resource, name) = setup.open()?;
        let progress_file = progress::create()?;
        let mut supervisor = Self {
            peers: Vec::new(),
            name,
            handle: resource.handle()?,
            reader: resource.reader()?,
            resource,
            task: Task::builder("supervisor").best_effort(true).prepare()?,
            updates: 0,
            progress: progress::map(progress_file.as_fd())?,
            progress_file,
            random: ChaCha8Rng::seed_from_u64(setup.seed),
            counts: Counts {
                kills_by_release: setup.other_release.as_ref().map(|_| [0; RELEASES.len()]),
                ..Counts::default()
            },
            setup,
        };
        // A resource that is taken over has updates already.
        let updates = supervisor.reader.read(|state| state.updates);
        supervisor.updates = updates[SUPERVISOR];
        for (progress, updates) in supervisor.progress.iter().zip(updates) {
            progress.updates.store(updates, SeqCst);
        }
        supervisor.start_peers()?;
        Ok(supervisor)
    }

    /// Stops one peer and kills one, which may be the same, while the others go on.
    pub fn stop_and_kill(&mut self) -> Result<()> {
        let [stopped, victim] = [(); 2].map(|()| self.random.random_range(0..PEERS));
        // Some kills hit a process that is only just starting, but most should find it at work.
        if self.random.random_ratio(3, 4) {
            self.await_progress(victim)?;
        }
        self.pause();
        self.peers[stopped].stop()?;
        self.counts.stops += 1;
        self.update().context("after a stop")?;
        self.pause();
        self.kill(victim)?;
        if let Some(kills) = &mut self.counts.kills_by_release {
            let release = usize::from(self.setup.other_release_of(victim).is_some());
            let activity = self.progress[victim].activity.load(SeqCst);
            kills[release] += u64::from(activity == Activity::Updating as u64);
        }
        // Sometimes the peers are left to find the death, and to die while they clear up.
        if self.random.random() {
            self.update().context("after a kill")?;
        }
        self.peers[victim] = self.start_peer(victim)?;
        self.pause();
        self.peers[stopped].resume()
    }

    /// Sees that every peer still works, kills them all, and takes everything that they had.
    pub fn audit(&mut self) -> Result<()> {
        (0..PEERS).try_for_each(|peer| self.await_progress(peer))?;
        (0..PEERS).try_for_each(|peer| self.kill(peer))?;
        audit::occupy_everything(&self.resource.clone(), || self.update())?;
        audit::check_at_rest(&left_rs::inspect_shared(&self.name.0)?)?;
        self.counts.audits += 1;
        self.start_peers()
    }

    fn pause(&mut self) {
        sleep(OVERRUN_LIMIT.mul_f64(self.random.random_range(0.0..2.0)));
    }

    fn start_peers(&mut self) -> Result<()> {
        let peers = (0..PEERS).map(|peer| self.start_peer(peer));
        self.peers = peers.collect::<Result<_>>()?;
        Ok(())
    }

    fn start_peer(&mut self, peer: usize) -> Result<Process> {
        self.progress[peer]
            .activity
            .store(Activity::Other as u64, SeqCst);
        let arguments = [
            format!("--peer={peer}"),
            format!("--resource={}", self.name.0),
            format!("--seed={}", self.random.random::<u64>()),
        ];
        let own_namespace = self.setup.pid_namespaces && peer % 2 == 1;
        let program = self.setup.other_release_of(peer);
        let program = program.unwrap_or(Path::new("/proc/self/exe"));
        Process::start(program, &arguments, &self.progress_file, own_namespace)
    }

    fn await_progress(&mut self, peer: usize) -> Result<()> {
        let updates = &self.progress[peer].updates;
        let (before, began) = (updates.load(SeqCst), Instant::now());
        while updates.load(SeqCst) == before {
            self.peers[peer].ensure_running()?;
            ensure!(
                began.elapsed() < PATIENCE,
                "peer {peer} hangs, or gets no slot"
            );
            sleep(Duration::from_micros(100));
        }
        Ok(())
    }

    /// The state must hold every update that the victim saw succeed, and at most one more.
    fn kill(&mut self, victim: usize) -> Result<()> {
        self.peers[victim].kill()?;
        let progress = &self.progress[victim];
        let activity = progress.activity.load(SeqCst);
        let found = self.read()?.updates[victim];
        let reported = progress.updates.swap(found, SeqCst);
        let unreported = activity == Activity::Updating as u64 && found == reported + 1;
        ensure!(
            found == reported || unreported,
            "peer {victim} saw {reported} updates succeed, and {found} are there"
        );
        self.counts.kills[activity as usize] += 1;
        self.counts.unreported_commits += u64::from(unreported);
        Ok(())
    }

    fn read(&mut self) -> Result<State> {
        let (state, commit) = self.reader.read_numbered(|state, commit| (*state, commit));
        state.check(commit)?;
        let (found, expected) = (state.updates[SUPERVISOR], self.updates);
        ensure!(
            found == expected,
            "the supervisor made {expected} updates, and {found} are there"
        );
        self.counts.commits = commit;
        Ok(state)
    }

    /// A survivor must be able to go on.
    fn update(&mut self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let advance = |state: &mut State| state.advance(SUPERVISOR);
        loop {
            match self
                .handle
                .until(deadline)
                .update_untested(&mut self.task.job()?, advance)
            {
                // An ordinary thread can lose its CPU for longer than the limit, again and again.
                Err(left_rs::AccessError::Evicted) if Instant::now() < deadline => {}
                result => break result.context("the supervisor cannot update")?,
            }
        }
        self.updates += 1;
        self.read().map(drop)
    }
}
