//! A real process is killed at every pause point of its life with a shared resource.

use std::cell::Cell;
use std::collections::HashSet;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::probe;
use super::support::{self, Name};
use crate::step::Step;
use crate::{GlobalResource, Handle, SharedBuilder, Task, inspect_shared};

/// Every word is the number of commits.
type State = [u64; 4];

const WRITERS: usize = 6;
const READERS: usize = 2;

impl Name {
    fn builder(&self) -> SharedBuilder<State> {
        let builder = GlobalResource::shared(&self.0)
            .writers(WRITERS)
            .readers(READERS);
        builder.overrun_limit(Duration::from_micros(200))
    }

    fn open(&self) -> GlobalResource<State> {
        self.builder().open_or_create([0; 4]).unwrap()
    }
}

fn advance(state: &mut State) {
    *state = state.map(|word| word + 1);
}

fn update(handle: &mut Handle<State>) {
    let mut task = Task::builder("writer")
        .spin_limit(Duration::ZERO)
        .prepare()
        .unwrap();
    handle
        .update_untested(&mut task.job().unwrap(), advance)
        .unwrap();
}

/// Runs `life` in a child process, which gets SIGKILL at the first step for which `fatal` holds.
/// Returns that step's name, if there was one, and how many commits the child had made.
fn kill(
    mut fatal: impl FnMut(Step) -> bool + 'static,
    life: impl FnOnce(),
) -> (Option<String>, u64) {
    let (mut parent, mut child) = UnixStream::pair().unwrap();
    // SAFETY: the child uses no lock that another thread may hold, and never returns.
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        let mut committing = false;
        // Time passes only in waits, so that every run takes the same steps.
        let clock = Arc::<probe::Clock>::default();
        probe::use_clock(Arc::clone(&clock));
        probe::install(move |step| {
            if step == Step::Wait {
                clock.now.fetch_add(100_000, SeqCst);
            }
            if matches!(step, Step::Published | Step::Swapped) && std::mem::take(&mut committing) {
                child.write_all(b"+").unwrap();
            }
            committing |= step == Step::Commit;
            if fatal(step) {
                write!(child, "{step:?}").unwrap();
                // SAFETY: it takes no pointer.
                unsafe { libc::kill(libc::getpid(), libc::SIGKILL) };
            }
        });
        let lived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(life));
        // SAFETY: it ends the process.
        unsafe { libc::_exit(lived.is_err().into()) };
    }
    let (mut status, mut told) = (0, String::new());
    // SAFETY: `status` outlives the call.
    assert_eq!(unsafe { libc::waitpid(pid, &mut status, 0) }, pid);
    assert!([0, libc::SIGKILL].contains(&status), "status {status}");
    // Another test's child may have a copy of the socket, so its end cannot be waited for.
    parent.set_nonblocking(true).unwrap();
    let _ = parent.read_to_string(&mut told);
    let step = told.trim_start_matches('+').split(' ').next();
    (
        step.filter(|_| status != 0).map(str::to_owned),
        told.matches('+').count() as u64,
    )
}

/// The state is the last commit, a survivor goes on, and every slot and buffer can be had.
fn assert_whole(
    name: &Name,
    survivor: Option<Handle<State>>,
    commits: u64,
    after: &Option<String>,
) {
    let resource = name.open();
    let mut readers: Vec<_> = (0..READERS).map(|_| resource.reader().unwrap()).collect();
    let mut state = || readers[0].read_numbered(|state, number| (*state, number));
    assert_eq!(state(), ([commits; 4], commits), "after {after:?}");
    let mut survivor = survivor.unwrap_or_else(|| resource.handle().unwrap());
    (0..3).for_each(|_| update(&mut survivor));
    drop(survivor);
    let mut handles: Vec<_> = (0..WRITERS).map(|_| resource.handle().unwrap()).collect();
    let buffers: Vec<_> = (0..(2 * WRITERS + READERS + 1) as u16).collect();
    let found = resource
        .resource
        .account_for(handles.iter().map(Handle::spare));
    assert_eq!(found, buffers, "after {after:?}");
    handles.iter_mut().for_each(update);
    let commits = commits + 3 + WRITERS as u64;
    assert_eq!(state(), ([commits; 4], commits), "after {after:?}");
    assert_eq!(
        inspect_shared(&name.0).unwrap().queue,
        [],
        "after {after:?}"
    );
}

/// Kills `life` at each of its steps in turn, each time on a resource that `prepare` has made.
/// That returns the commits so far. Without it, `life` creates the resource.
fn kill_at_every_step(
    test: &str,
    prepare: Option<&dyn Fn(&Name) -> u64>,
    life: impl Fn(&Name),
) -> HashSet<String> {
    let _watchdog = support::watchdog(support::PATIENCE);
    let die = |nth| {
        let name = Name::new(test);
        let survivor = prepare.map(|_| name.open().handle().unwrap());
        let before = prepare.map_or(0, |prepare| prepare(&name));
        let mut steps = 0..;
        let (step, commits) = kill(move |_| steps.next() == Some(nth), || life(&name));
        assert_whole(&name, survivor, before + commits, &step);
        step
    };
    (0..).map_while(die).collect()
}

fn assert_reached(seen: &HashSet<String>, steps: &[Step]) {
    for step in steps {
        assert!(
            seen.contains(&format!("{step:?}")),
            "never killed at {step:?}: {seen:?}"
        );
    }
}

/// Updates under a read make the writer trade its spare.
fn update_while_reading(name: &Name) {
    let resource = name.open();
    let (mut reader, mut handle) = (resource.reader().unwrap(), resource.handle().unwrap());
    reader.read(|_| (0..2).for_each(|_| update(&mut handle)));
}

#[test]
fn in_a_process_killed_while_creating_opening_and_taking_slots() {
    let seen = kill_at_every_step("creating", None, |name| {
        drop(name.open());
        let resource = name.open();
        drop((resource.handle().unwrap(), resource.reader().unwrap()));
    });
    assert_reached(&seen, &[Step::Opening, Step::Reclaiming]);
}

#[test]
fn in_a_process_killed_while_updating_and_reading() {
    use Step::*;
    let seen = kill_at_every_step("updating", Some(&|_| 0), |name| {
        update_while_reading(name);
        let resource = name.open();
        let mut task = Task::builder("faulty").fault_budget(1).prepare().unwrap();
        let mut verdicts = [false, true].into_iter();
        let test = |_: &State, _: &State, _: &()| verdicts.next().unwrap();
        resource
            .handle()
            .unwrap()
            .update(&mut task.job().unwrap(), advance, test)
            .unwrap();
        resource
            .updater(Duration::MAX)
            .unwrap()
            .update_untested(advance)
            .unwrap();
    });
    assert_reached(
        &seen,
        &[
            Join,
            Joined,
            Hazard,
            HazardSet,
            Journalling,
            Copied,
            Executed,
            Commit,
        ],
    );
    assert_reached(&seen, &[Swapped, Committed, Publish, Published, AwaitClose]);
    assert_reached(
        &seen,
        &[Trading, SpareReturned, SpareChosen, SpareClaimed, Traded],
    );
}

#[test]
fn in_a_process_killed_while_announcing_waiting_and_evicting() {
    use Step::*;
    // Two dead members stand in the queue, in slots that the next process does not take.
    let two_dead_members = |name: &Name| {
        let resource = name.open();
        let mut taken = vec![resource.handle().unwrap()];
        for _ in 0..2 {
            taken.push(resource.handle().unwrap());
        }
        for _ in 0..2 {
            let joined = kill(
                |step| step == Joined,
                || {
                    probe::set_adjustment(|settings| settings.postponement = 0);
                    update(&mut name.open().handle().unwrap());
                },
            );
            assert!(joined.0.is_some());
            taken.pop();
        }
        assert_eq!(inspect_shared(&name.0).unwrap().queue, [4, 3]);
        0
    };
    let seen = kill_at_every_step("evicting", Some(&two_dead_members), |name| {
        probe::set_adjustment(|settings| (settings.join_attempts, settings.postponement) = (0, 0));
        update(&mut name.open().handle().unwrap());
    });
    assert_reached(
        &seen,
        &[Announcing, Announced, Retracting, RecordCopied, Wait, Evict],
    );
}

#[test]
fn in_a_process_killed_while_reclaiming_the_slot_of_another_that_was_killed() {
    use Step::*;
    for first in [
        Announced,
        Commit,
        Swapped,
        Trading,
        SpareReturned,
        SpareClaimed,
    ] {
        let died = |name: &Name| {
            let (step, commits) = kill(
                move |step| step == first,
                || {
                    if first == Announced {
                        probe::set_adjustment(|settings| settings.join_attempts = 0);
                    }
                    update_while_reading(name);
                },
            );
            assert!(step.is_some());
            commits
        };
        let seen = kill_at_every_step("reclaiming", Some(&died), |name| drop(name.open().handle()));
        assert_reached(&seen, &[Reclaiming, Publish, Traded]);
    }
}

#[test]
fn in_a_process_that_takes_a_dead_members_slot_its_request_leaves_the_queue() {
    let name = &Name::new("successor");
    let resource = name.open();
    kill(
        |step| step == Step::Executed,
        || update(&mut resource.handle().unwrap()),
    );
    assert_eq!(resource.resource.queued().0, [0]);
    let _successor = resource.handle().unwrap();
    assert_eq!(resource.resource.queued().0, []);
}

#[test]
fn in_a_process_killed_with_many_requests_queued_no_limit_is_waited_out() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let survivors: [fn(&GlobalResource<State>); 2] = [
        |resource| update(&mut resource.handle().unwrap()),
        |resource| {
            resource
                .updater(Duration::MAX)
                .unwrap()
                .update_untested(advance)
                .unwrap()
        },
    ];
    for (format, queued) in [(2, 1), (2, 15), (2, 150), (1, 15)] {
        for survive in survivors {
            let name = &Name::new("crowd");
            let builder = name.builder().format_version(format).writers(queued + 1);
            let resource = builder
                .overrun_limit(Duration::MAX)
                .open_or_create([0; 4])
                .unwrap();
            // The survivor's slot, which is the first, must not be a dead one's.
            let kept = resource.handle().unwrap();
            let crowd = || {
                probe::set_adjustment(|settings| settings.postponement = 0);
                let resource = name.open();
                for _ in 1..queued {
                    let mut handle = resource.handle().unwrap();
                    std::thread::spawn(move || {
                        probe::install(|step| {
                            if step == Step::Joined {
                                loop {
                                    std::thread::park()
                                }
                            }
                        });
                        update(&mut handle);
                    });
                }
                support::wait_until(|| resource.resource.queued().0.len() == queued - 1);
                update(&mut resource.handle().unwrap());
            };
            kill(|step| step == Step::Joined, crowd);
            assert_eq!(resource.resource.queued().0.len(), queued);
            drop(kept);
            survive(&resource);
            assert_eq!(resource.reader().unwrap().read(|state| *state), [1; 4]);
        }
    }
}

#[test]
fn in_a_process_killed_after_a_commit_the_successor_leaves_that_buffer_to_its_new_owner() {
    // Over these updates the buffer is committed, then the survivor's spare, and then written again.
    for (updates, mid_update) in (0..4).flat_map(|n| [(n, false), (n, true)]) {
        let name = &Name::new("authors");
        let resource = name.open();
        let mut survivor = resource.handle().unwrap();
        let (step, commits) = kill(
            |step| step == Step::Committed,
            || update(&mut name.open().handle().unwrap()),
        );
        assert_eq!(commits, 1);
        (0..updates).for_each(|_| update(&mut survivor));
        if mid_update {
            take_a_slot_at(Step::Copied, &resource);
        } else {
            drop(resource.handle().unwrap());
        }
        update(&mut survivor);
        assert_whole(name, Some(survivor), updates + 2, &step);
    }
}

#[test]
fn in_a_process_killed_in_a_trade_the_successor_leaves_a_living_traders_buffer_alone() {
    let name = &Name::new("traders");
    let resource = name.open();
    let (mut survivor, mut reader) = (resource.handle().unwrap(), resource.reader().unwrap());
    let (step, commits) = kill(
        |step| step == Step::SpareReturned,
        || update_while_reading(name),
    );
    let taken = take_a_slot_at(Step::SpareClaimed, &resource);
    reader.read(|_| (0..2).for_each(|_| update(&mut survivor)));
    assert!(step.is_some() && taken.get());
    drop(reader);
    assert_whole(name, Some(survivor), commits + 2, &step);
}

/// When this thread next reaches `at`, another takes the first free writer's slot and gives it back.
/// Tells whether that has happened.
fn take_a_slot_at(at: Step, resource: &GlobalResource<State>) -> Rc<Cell<bool>> {
    let (resource, taken) = (resource.clone(), Rc::new(Cell::new(false)));
    let done = Rc::clone(&taken);
    probe::install(move |step| {
        if step == at && !done.replace(true) {
            std::thread::scope(|scope| _ = scope.spawn(|| drop(resource.handle().unwrap())));
        }
    });
    taken
}

#[test]
fn in_a_process_killed_between_its_swap_and_its_wake_up() {
    let _watchdog = support::watchdog(support::PATIENCE);
    let name = &Name::new("waking");
    let resource = name
        .builder()
        .overrun_limit(Duration::MAX)
        .open_or_create([0; 4])
        .unwrap();
    let mut sleeper = resource.handle().unwrap();
    let is_asleep = |resource: &GlobalResource<State>| {
        let queue = resource.resource.control.snapshot();
        queue.entries().iter().any(|entry| entry.is_asleep())
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while resource.resource.queued().0.is_empty() {
                std::thread::yield_now();
            }
            update(&mut sleeper);
        });
        let mut committing = false;
        let fatal = move |step| {
            committing |= step == Step::Commit;
            committing && step == Step::Published
        };
        let killed = kill(fatal, || {
            let body = |state: &mut State| {
                while !is_asleep(&resource) {
                    std::thread::yield_now();
                }
                advance(state);
            };
            let mut task = Task::builder("waker").prepare().unwrap();
            let mut handle = resource.handle().unwrap();
            handle
                .update_untested(&mut task.job().unwrap(), body)
                .unwrap();
        });
        assert_eq!(killed, (Some("Published".into()), 1));
    });
    assert_eq!(resource.reader().unwrap().read(|state| *state), [2; 4]);
}
