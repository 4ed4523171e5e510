//! A freeze at every step of an update and of a read.

use std::collections::HashSet;
use std::mem::{Discriminant, discriminant};
use std::sync::mpsc::channel;
use std::time::Duration;

use super::lockstep::Act::{Fault, Pass};
use super::lockstep::State::{Committed, Waiting};
use super::lockstep::{LIMIT, Lockstep, Log, State, evicting, task, until};
use super::probe;
use crate::step::Step;
use crate::{AccessError, GlobalResource};

/// A reader that has stopped inside its closure.
struct StoppedRead(std::sync::mpsc::Sender<()>, std::thread::JoinHandle<()>);

impl StoppedRead {
    fn begin(resource: &GlobalResource<Log>) -> Self {
        let mut reader = resource.reader().unwrap();
        let ((go, gone), (inside, is_inside)) = (channel(), channel());
        let read = move |log: &Log| {
            let before = log.clone();
            inside.send(()).unwrap();
            gone.recv().unwrap();
            assert_eq!(*log, before, "the buffer was reused under a reader");
        };
        let thread = std::thread::spawn(move || reader.read(read));
        is_inside.recv().unwrap();
        Self(go, thread)
    }

    fn finish(self) {
        self.0.send(()).unwrap();
        self.1.join().unwrap();
    }
}

#[test]
fn readers_stopped_in_mid_read_delay_nobody_and_keep_their_state() {
    let mut threads = Lockstep::new();
    let [a] = threads.add_in_place([0]);
    let mut reads = Vec::new();
    for commit in 0..100 {
        reads.push(StoppedRead::begin(&threads.resource));
        threads.request(a);
        threads.end(a, Pass);
        assert_eq!(threads.state(a), Committed(commit));
    }
    reads.into_iter().for_each(StoppedRead::finish);
}

#[test]
fn a_read_that_has_ended_costs_writers_nothing() {
    let mut threads = Lockstep::on(evicting());
    let [a] = threads.add_in_place([0]);
    let mut reader = threads.resource.reader().unwrap();
    reader.read(|_| ());
    threads.freeze(a, |step| step == Step::SpareReturned);
    for _ in 0..3 {
        threads.request(a);
        threads.end(a, Pass);
    }
    assert_eq!(reader.read(Log::len), 3);
}

#[test]
fn two_writers_that_choose_the_same_buffer_do_not_both_get_it() {
    let mut threads = Lockstep::new();
    let [a, b] = threads.add_in_place([1, 1]);
    let reads = [a, b].map(|who| {
        let read = StoppedRead::begin(&threads.resource);
        threads.request(who);
        threads.end(who, Pass);
        read
    });
    threads.freeze(a, |step| step == Step::SpareChosen);
    threads.request(a);
    threads.request(b);
    threads.resume(a);
    assert_eq!(
        threads.state(a),
        State::Frozen(Step::SpareChosen),
        "it has to choose again"
    );
    threads.thaw(a);
    [(a, Fault), (a, Pass), (b, Pass)]
        .into_iter()
        .for_each(|(who, act)| threads.end(who, act));
    assert_eq!(threads.log(), [a, b, a, b]);
    reads.into_iter().for_each(StoppedRead::finish);
}

#[test]
fn a_step_frozen_before_its_swap_shows_nothing() {
    let mut threads = Lockstep::new();
    let [a, b, c, last] = threads.add_in_place([0; 4]);
    [a, b, c].into_iter().for_each(|who| threads.request(who));
    threads.request_with(last, until(1));
    // The word names this thread's record, and its next step writes another.
    threads.freeze(last, |step| step == Step::Publish);
    threads.advance_clock(1);
    assert_eq!(
        threads.resource.resource.queued(),
        (vec![0, 1, 2, 3], Some(0))
    );
}

#[test]
fn a_read_starts_again_only_when_a_commit_intervenes() {
    for (commits, frozen_at) in [
        (0, Step::Hazard),
        (1, Step::Hazard),
        (1, Step::HazardSet),
        (5, Step::HazardSet),
    ] {
        let mut threads = Lockstep::new();
        let [a] = threads.add_in_place([0]);
        let mut reader = threads.resource.reader().unwrap();
        let ((go, gone), (steps, seen)) = (channel::<()>(), channel());
        let read = std::thread::spawn(move || {
            probe::install(move |step| {
                if step == frozen_at {
                    steps.send(()).unwrap();
                    let _ = gone.recv();
                }
            });
            reader.read_numbered(|log, number| (log.len() as u64, number))
        });
        seen.recv().unwrap();
        for _ in 0..commits {
            threads.request(a);
            threads.end(a, Pass);
        }
        threads.request(a);
        drop(go);
        assert_eq!(read.join().unwrap(), (commits, commits));
        assert_eq!(seen.iter().count() as u64, commits.min(1));
    }
}

/// Passes executions, and moves the clock only if nobody can go on, until all of `actors` are done
/// or frozen. Returns how many limits that took.
fn drain(threads: &mut Lockstep, actors: &[usize]) -> u64 {
    let mut limits = 0;
    loop {
        if let Some(&who) = threads.executing().first() {
            threads.end(who, Pass);
        } else if actors.iter().any(|&who| threads.state(who) == Waiting) {
            threads.advance_clock(LIMIT);
            limits += 1;
            assert!(limits < 10, "stuck: {:?}", threads.states());
        } else {
            return limits;
        }
    }
}

/// Freezes a victim at the `nth` step of an update that has `ahead` requests before it and `behind`
/// after it. Returns the step, or `None` if there are not that many.
fn freeze_at(nth: usize, ahead: usize, behind: usize, announces: bool) -> Option<Step> {
    let mut resource = evicting();
    resource.settings.join_attempts = if announces { 0 } else { 3 };
    let mut threads = Lockstep::on(resource);
    let victim = threads.add(task(2).spin_limit(Duration::ZERO));
    let others = threads.add_in_place([1, 1, 1]);
    // A reader on the buffer that the victim displaces makes it trade its spare.
    let read = StoppedRead::begin(&threads.resource);
    threads.request(victim);
    threads.end(victim, Pass);

    let mut steps = 0..;
    // How often a waiter looks is up to the test, so only the first few looks count.
    let mut looks = 0;
    threads.freeze(victim, move |step| {
        looks += usize::from(matches!(
            step,
            Step::Wait | Step::Sleep | Step::RecordCopied
        ));
        let idle = looks > 6 && matches!(step, Step::Wait | Step::Sleep | Step::RecordCopied);
        !idle && steps.next() == Some(nth)
    });
    others[..ahead].iter().for_each(|&who| threads.request(who));
    threads.request(victim);
    others[ahead..ahead + behind]
        .iter()
        .for_each(|&who| threads.request(who));
    if threads.is_executing(victim) {
        threads.end(victim, Fault);
    }
    let mut limits = drain(&mut threads, &others);
    let mut expected = [vec![victim; 2], others[..ahead + behind].to_vec()].concat();
    // Enough further commits to send every buffer round again.
    for _ in 0..3 {
        others.iter().for_each(|&who| threads.request(who));
        limits += drain(&mut threads, &others);
        expected.extend(others);
    }
    let frozen = match threads.state(victim) {
        State::Frozen(step) => Some(step),
        _ => None,
    };
    assert!(
        limits <= u64::from(frozen.is_some()),
        "{limits} limits lost to {frozen:?}"
    );
    if frozen.is_some() {
        threads.thaw(victim);
    }
    assert_eq!(drain(&mut threads, &[victim]), 0);
    read.finish();
    let mut log = threads.log();
    assert!(
        matches!(threads.state(victim), Committed(at) if log[at] == victim),
        "after {frozen:?}"
    );
    log.sort_unstable();
    expected.sort_unstable();
    assert_eq!(log, expected, "after {frozen:?}");
    assert_eq!(threads.resource.resource.queued().0, [], "after {frozen:?}");
    frozen
}

#[test]
fn a_freeze_at_any_step_costs_one_limit_at_most_and_the_state_stays_exact() {
    use Step::*;
    let mut seen = HashSet::<Discriminant<Step>>::new();
    for (ahead, behind, announces) in [(0, 0, false), (0, 1, false), (2, 1, false), (1, 1, true)] {
        let frozen = (0..).map_while(|nth| freeze_at(nth, ahead, behind, announces));
        seen.extend(frozen.map(|step| discriminant(&step)));
    }
    let left = Left {
        ahead: 0,
        faults: 0,
        rounds: 0,
    };
    let steps = [
        Join,
        Announcing,
        Announced,
        Retracting,
        Trading,
        Traded,
        Swapped,
        Joined,
        SpareReturned,
        SpareChosen,
        SpareClaimed,
        Hazard,
        HazardSet,
        Copied,
        Executed,
        Commit,
        Committed,
        RecordCopied,
        Publish,
        Published,
        Wait,
        Sleep,
        AwaitClose,
        left,
    ];
    for step in steps {
        assert!(
            seen.contains(&discriminant(&step)),
            "never frozen at {step:?}"
        );
    }
}

#[test]
fn an_ordinary_thread_frozen_at_any_step_delays_no_task() {
    for frozen_at in [
        Step::Hazard,
        Step::HazardSet,
        Step::Copied,
        Step::Executed,
        Step::Commit,
    ] {
        let mut threads = Lockstep::new();
        let [a] = threads.add_in_place([0]);
        let mut updater = threads.resource.updater(Duration::MAX).unwrap();
        let ((go, gone), (steps, seen)) = (channel::<()>(), channel());
        let update = std::thread::spawn(move || {
            probe::install(move |step| {
                if step == frozen_at {
                    steps.send(()).unwrap();
                    let _ = gone.recv();
                }
            });
            updater.update_untested(|log| log.push(99))
        });
        seen.recv().unwrap();
        for _ in 0..4 {
            threads.request(a);
            threads.end(a, Pass);
        }
        drop(go);
        update.join().unwrap().unwrap();
        assert_eq!(threads.log(), [a, a, a, a, 99]);
    }
}

#[test]
fn an_ordinary_thread_does_not_commit_past_a_queued_task() {
    let mut threads = Lockstep::new();
    let [a] = threads.add_in_place([0]);
    threads.request(a);
    let mut updater = threads.resource.updater(Duration::from_millis(1)).unwrap();
    assert_eq!(
        updater.update_untested(|log| log.push(99)),
        Err(AccessError::TimedOut)
    );
    threads.end(a, Pass);
    assert_eq!(threads.log(), [a]);
}

#[test]
fn an_ordinary_threads_verdict_on_a_stale_copy_does_not_count() {
    let mut threads = Lockstep::new();
    let [a] = threads.add_in_place([0]);
    let mut updater = threads.resource.updater(Duration::MAX).unwrap();
    let decline_once = |log: &mut Log, _: &crate::Execution<'_>| {
        if !log.is_empty() {
            return Ok(log.len());
        }
        threads.request(a);
        threads.end(a, Pass);
        Err(())
    };
    assert_eq!(updater.try_update(decline_once, |_, _, _| true), Ok(Ok(1)));
    let counters = updater.monitor().counters();
    assert_eq!((counters.commits, counters.data_reexecutions), (1, 1));
}
