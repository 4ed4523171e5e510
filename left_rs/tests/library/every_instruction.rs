//! A death at every instruction, where the unit tests have one at every pause point.
//!
//! A child process is single-stepped while it uses a shared resource, and its parent commits, evicts
//! and reads between the steps. The file at any moment is what a kill would leave. So after each
//! instruction that changes the file, a copy of it is recovered and audited.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use left_rs::{AccessError, AdoptedTask, GlobalResource, Handle, Task, inspect_shared};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::child;
use crate::support::{self, Name};

const SEED: u64 = 1;
/// How often the child takes a handle, and then an updater.
const CYCLES: usize = 2;
const UPDATES_PER_HANDLE: usize = 12;
const UPDATES_PER_UPDATER: usize = 2;
/// The exit status where the host does not allow tracing.
const CANNOT_TRACE: i32 = 77;

const WRITERS: usize = 3;
const READERS: usize = 2;
const BUFFERS: usize = 2 * WRITERS + READERS + 1;
/// The two users, numbered by the writer's slot that each gets.
const PARENT: usize = 0;
const CHILD: usize = 1;

/// Each user's count of updates, and then their sum twice.
type State = [u64; 4];

fn advance(state: &mut State, user: usize) {
    for word in [2, user, 3] {
        // One store for each, so that the child can die between them.
        black_box(&mut *state)[word] += 1;
    }
}

fn whole(parents: u64, childs: u64) -> State {
    [parents, childs, parents + childs, parents + childs]
}

fn path(name: &Name) -> String {
    format!("/dev/shm/left-rs.{}", name.0)
}

/// The bytes of a resource's file, for what the public API does not show.
#[derive(Clone, PartialEq)]
struct Image(Vec<u8>);

impl Image {
    const REGION: usize = 256;
    const SLOTS: usize = Self::REGION + 512;
    const POOL: usize = Self::REGION + 33_280;

    fn half_word(&self, at: usize) -> usize {
        u16::from_le_bytes([self.0[at], self.0[at + 1]]).into()
    }

    fn committed(&self) -> usize {
        self.half_word(Self::REGION) % 1024
    }

    /// The spare that a writer claims, unless it trades, and the buffer that it means to displace.
    fn claim(&self, writer: usize) -> [Option<usize>; 2] {
        [8, 10].map(|at| {
            self.half_word(Self::SLOTS + 64 * writer + at)
                .checked_sub(1)
        })
    }

    fn pooled(&self) -> impl Iterator<Item = usize> {
        (0..BUFFERS).filter(|buffer| self.half_word(Self::POOL + 2 * buffer) == 0xffff)
    }
}

/// What the child does. The state must hold exactly the updates that it has seen succeed.
fn use_in_every_way(resource: &GlobalResource<State>, task: &mut AdoptedTask) {
    let body = |state: &mut State| {
        advance(state, CHILD);
        state[CHILD]
    };
    let mut successes = 1..;
    for _ in 0..CYCLES {
        // A handle's first update takes the long way, and so does one that faults or must trade.
        let mut handle = resource.handle().unwrap();
        for nth in 1..=UPDATES_PER_HANDLE {
            let mut faults = nth % 5 == 0;
            let test = |_: &State, _: &State, _: &u64| !std::mem::take(&mut faults);
            match handle.update(&mut task.job().unwrap(), body, test) {
                Err(AccessError::Evicted) => {}
                result => assert_eq!(result.ok(), successes.next()),
            }
        }
        drop(handle);
        let mut updater = resource.updater(Duration::MAX).unwrap();
        for _ in 0..UPDATES_PER_UPDATER {
            assert_eq!(updater.update_untested(body).ok(), successes.next());
        }
    }
}

/// A child that runs only when it is stepped, and dies with this process.
struct Tracee(Pid);

impl Tracee {
    /// The child runs `set_up` at full speed, and then stops.
    fn fork<T>(set_up: impl FnOnce() -> T, body: impl FnOnce(&mut T)) -> Self {
        let none = std::ptr::null_mut::<libc::c_void>();
        // SAFETY: this process has no other thread that does anything, and the child never returns.
        // None of these calls follows a pointer.
        let pid = unsafe {
            let pid = libc::fork();
            if pid == 0 {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                if libc::ptrace(libc::PTRACE_TRACEME, 0, none, none) != 0 {
                    libc::_exit(CANNOT_TRACE);
                }
                let run = || {
                    let mut made = set_up();
                    libc::raise(libc::SIGSTOP);
                    body(&mut made);
                    libc::_exit(0)
                };
                let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run));
                libc::_exit(1);
            }
            pid
        };
        assert!(pid > 0, "{}", io::Error::last_os_error());
        Self(Pid::from_raw(pid))
    }

    /// False if the child could not ask to be traced.
    fn is_traced(&self) -> bool {
        waitpid(self.0, None).unwrap() != WaitStatus::Exited(self.0, CANNOT_TRACE)
    }

    /// Runs one instruction. False if that was the last.
    fn step(&self) -> bool {
        let none = std::ptr::null_mut::<libc::c_void>();
        // SAFETY: this request follows no pointer.
        let status = unsafe { libc::ptrace(libc::PTRACE_SINGLESTEP, self.0.as_raw(), none, none) };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        match waitpid(self.0, None).unwrap() {
            WaitStatus::Stopped(_, signal) if signal as i32 == libc::SIGTRAP => true,
            WaitStatus::Exited(_, 0) => false,
            other => panic!("the child failed: {other:?}"),
        }
    }
}

/// What the test has met. All but `instructions` count deaths.
#[derive(Debug, Default)]
struct Met {
    instructions: u64,
    deaths: u64,
    in_a_trade: u64,
    claiming_a_commit: u64,
    at_a_handles_commit: u64,
    at_an_updaters_commit: u64,
    followed_by_an_eviction: u64,
}

struct Parent {
    tracee: Tracee,
    is_over: bool,
    name: Name,
    copy: Name,
    file: File,
    /// The file as it was before the child's next change.
    image: Image,
    handle: Handle<State>,
    task: AdoptedTask,
    /// How many updates each user has committed.
    updates: [u64; 2],
    /// Whether the child was in the queue at its last death.
    was_queued: bool,
    random: u64,
    met: Met,
}

impl Parent {
    fn below(&mut self, bound: u64) -> u64 {
        self.random = (self.random.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
        (self.random >> 33) % bound
    }

    /// Lets the child change the file some more times. The states that are `being_read` must stay
    /// as they are.
    fn run(&mut self, being_read: &[&State]) {
        let copies: Vec<State> = being_read.iter().map(|&&state| state).collect();
        for _ in 0..self.below(40) {
            if !self.step_to_a_change() {
                return;
            }
            self.audit_a_death();
            if self.below(24) == 0 {
                self.commit();
            }
            let unchanged = black_box(being_read).iter().copied().eq(&copies);
            assert!(unchanged, "a buffer changed under a reader");
        }
    }

    /// False once the child has ended.
    fn step_to_a_change(&mut self) -> bool {
        let before = self.image.clone();
        while !self.is_over && self.image == before {
            self.is_over = !self.tracee.step();
            self.met.instructions += 1;
            self.look();
        }
        !self.is_over
    }

    fn look(&mut self) {
        self.file.read_exact_at(&mut self.image.0, 0).unwrap();
    }

    /// With several commits, the child's buffers come round to new uses.
    fn commit(&mut self) {
        self.met.followed_by_an_eviction += u64::from(std::mem::take(&mut self.was_queued));
        for _ in 0..=self.below(3) {
            let job = &mut self.task.job().unwrap();
            let update = self.handle.update_untested(job, |s| advance(s, PARENT));
            update.unwrap();
            self.updates[PARENT] += 1;
        }
        assert_eq!(inspect_shared(&self.name.0).unwrap().queue, []);
        self.look();
    }

    fn audit_a_death(&mut self) {
        fs::write(path(&self.copy), &self.image.0).unwrap();
        let left = inspect_shared(&self.copy.0).unwrap();
        let [spare, displaced] = self.image.claim(CHILD);
        self.met.deaths += 1;
        self.met.in_a_trade += u64::from(spare.is_none());
        self.met.claiming_a_commit += u64::from(displaced.is_some());
        // Every commit changes the file, so there has been one at most since the last death.
        if left.commit_number != self.updates.iter().sum() {
            self.updates[CHILD] += 1;
            self.met.at_a_handles_commit += u64::from(self.was_queued);
            self.met.at_an_updaters_commit += u64::from(!self.was_queued);
        }
        self.was_queued = left.queue.contains(&CHILD);

        self.recover();
        let recovered = Image(fs::read(path(&self.copy)).unwrap());
        let spares = (0..WRITERS).filter_map(|writer| recovered.claim(writer)[0]);
        let mut owned: Vec<_> = spares.chain(recovered.pooled()).collect();
        owned.push(recovered.committed());
        owned.sort_unstable();
        let each_once = Vec::from_iter(0..BUFFERS);
        assert_eq!(owned, each_once, "buffers with an owner, {:?}", self.met);
    }

    /// Takes every slot of the copy. Commits come in between, so that a dead writer's slot is
    /// sometimes reclaimed at once, and sometimes after its buffers have moved on.
    fn recover(&mut self) {
        let resource = GlobalResource::<State>::shared(&self.copy.0);
        let resource = resource.open().unwrap();
        let [mut parents, childs] = self.updates;
        let mut handles = Vec::new();
        for _ in 0..WRITERS {
            let mut handle = resource.handle().unwrap();
            for _ in 0..self.below(4) {
                let update = handle.update_untested(&mut self.task.job().unwrap(), |state| {
                    assert_eq!(*state, whole(parents, childs), "{:?}", self.met);
                    advance(state, PARENT);
                });
                update.unwrap();
                parents += 1;
            }
            handles.push(handle);
        }
        let mut readers = [(); READERS].map(|()| resource.reader().unwrap());
        let address = |state: &State| std::ptr::from_ref(state).addr();
        let mut in_use = BTreeSet::from([readers[0].read_numbered(|state, number| {
            let expected = (whole(parents, childs), parents + childs);
            assert_eq!((*state, number), expected, "{:?}", self.met);
            address(state)
        })]);
        for handle in &mut handles {
            // It declines, so each keeps the spare that it shows.
            let (job, show) = (
                &mut self.task.job().unwrap(),
                |_: &State, _: &State, (): &()| true,
            );
            let spare = handle.try_update(job, |spare, _| Err(address(spare)), show);
            let is_its_own = in_use.insert(spare.unwrap().unwrap_err());
            assert!(is_its_own, "a buffer has two users, {:?}", self.met);
        }
        let info = inspect_shared(&self.copy.0).unwrap();
        let at_rest = (info.free_buffers, info.queue);
        assert_eq!(at_rest, (WRITERS + READERS, vec![]), "{:?}", self.met);
    }
}

/// `None` if the host does not allow tracing.
fn trace() -> Option<Met> {
    // Each step switches to the child and back, which is quickest on one CPU.
    let mut here = CpuSet::new();
    here.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &here).unwrap();

    let name = Name::new("stepped");
    // The child never runs while another waits for it, so any limit gives the same outcome.
    let builder = GlobalResource::shared(&name.0).overrun_limit(Duration::from_micros(20));
    let builder = builder.writers(WRITERS).readers(READERS);
    let resource = builder.open_or_create(whole(0, 0)).unwrap();
    let handle = resource.handle().unwrap();
    let [mut first, mut second] = [(); READERS].map(|()| resource.reader().unwrap());
    let childs_task = || {
        let task = Task::builder("child").fault_budget(1).time_jobs(false);
        let mut task = task.prepare().unwrap();
        // The first job takes more instructions than many updates.
        drop(task.job().unwrap());
        task
    };
    let tracee = Tracee::fork(childs_task, |task| use_in_every_way(&resource, task));
    if !tracee.is_traced() {
        return None;
    }

    let _watchdog = support::watchdog(support::PATIENCE);
    let mut parent = Parent {
        tracee,
        is_over: false,
        file: File::open(path(&name)).unwrap(),
        image: Image(fs::read(path(&name)).unwrap()),
        name,
        copy: Name::new("stepped-copy"),
        handle,
        task: crate::adopted(0),
        updates: [0; 2],
        was_queued: false,
        random: SEED,
        met: Met::default(),
    };
    // A read that lasts across the child's commit makes the child trade its spare.
    while !parent.is_over {
        first.read(|older| {
            parent.look();
            parent.run(&[older]);
            second.read(|newer| {
                parent.look();
                parent.run(&[older, newer]);
            });
        });
        parent.look();
        parent.run(&[]);
    }
    Some(parent.met)
}

#[test]
fn in_a_process_that_dies_at_any_instruction_no_update_or_buffer_is_lost() {
    if child::case().is_none() {
        let _machine = support::exclusive();
        let output = child::run("only");
        let said =
            String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
        if output.status.code() == Some(CANNOT_TRACE) {
            return support::skip("needs ptrace");
        }
        assert!(
            output.status.success() && said.contains("1 passed"),
            "{said}"
        );
        return println!(
            "{}",
            said.lines().find(|line| line.contains("Met {")).unwrap()
        );
    }
    let met = trace().unwrap_or_else(|| std::process::exit(CANNOT_TRACE));
    println!("{met:?}");
    assert!(met.in_a_trade > 0 && met.claiming_a_commit > 0 && met.followed_by_an_eviction > 0);
    assert!(met.at_a_handles_commit > 0);
    assert_eq!(
        met.at_an_updaters_commit,
        (CYCLES * UPDATES_PER_UPDATER) as u64
    );
}
