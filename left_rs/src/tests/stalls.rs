//! Threads that stop: eviction, and a freeze at every step of the protocol.

use std::collections::HashSet;
use std::mem::{Discriminant, discriminant};
use std::sync::mpsc::channel;
use std::time::Duration;

use super::probe;
use super::stage::Act::{Fault, Pass};
use super::stage::State::{Committed, Executing, Failed, Frozen, Waiting};
use super::stage::{LIMIT, Log, Stage, State, evicting, task};
use crate::global::protocol::Step;
use crate::{AccessError, GlobalResource};

#[test]
fn a_member_stopped_for_good_delays_the_others_by_the_limit_only() {
    let mut stage = Stage::on(evicting());
    let [stopped, a, b] = stage.cast([0, 0, 0]);
    stage.request(stopped);
    stage.request(a);
    stage.advance_clock(LIMIT - 1);
    stage.request(b);
    assert_eq!(stage.state(a), Waiting);
    stage.advance_clock(1);
    stage.end(a, Pass);
    stage.end(b, Pass);
    for _ in 0..10 {
        stage.request(a);
        stage.end(a, Pass);
    }
    assert_eq!(stage.log().len(), 12, "and the clock has not moved again");
}

#[test]
fn the_limit_runs_from_the_last_progress() {
    let mut stage = Stage::on(evicting());
    let [a, b, c] = stage.cast([2, 0, 0]);
    [a, b, c].into_iter().for_each(|who| stage.request(who));
    for (who, act) in [(a, Fault), (a, Fault), (b, Pass), (a, Pass), (c, Pass)] {
        stage.advance_clock(LIMIT - 1);
        stage.end(who, act);
    }
    assert_eq!(stage.log(), [b, a, c]);
    assert_eq!([a, b, c].map(|who| stage.counters(who).evictions), [0; 3]);
}

#[test]
fn an_evicted_execution_never_commits_and_its_access_joins_again() {
    for act in [Pass, Fault] {
        let mut stage = Stage::on(evicting());
        let [slow, a] = stage.cast([1, 0]);
        stage.request(slow);
        stage.request(a);
        stage.advance_clock(LIMIT);
        stage.end(slow, act);
        assert_eq!((stage.log(), stage.state(slow)), (vec![], Waiting));
        stage.end(a, Pass);
        stage.end(slow, Pass);
        assert_eq!(stage.log(), [a, slow]);
        assert_eq!(
            (stage.counters(slow).evictions, stage.faults_charged(slow)),
            (1, 0)
        );
    }
}

#[test]
fn two_slow_sections_do_not_evict_each_other_for_ever() {
    let mut stage = Stage::on(evicting().rejoin_limit(2));
    let [a, b] = stage.cast([0, 0]);
    stage.request(a);
    stage.request(b);
    for who in [a, b, a, b, a] {
        stage.advance_clock(LIMIT);
        stage.end(who, Pass);
    }
    assert_eq!(stage.state(a), Failed(AccessError::Evicted));
    stage.advance_clock(LIMIT);
    stage.end(b, Pass);
    assert_eq!((stage.log(), stage.counters(a).evictions), (vec![b], 3));
}

#[test]
fn a_winner_evicts_the_stale_member_that_holds_its_round_open() {
    let mut stage = Stage::on(evicting());
    let [a, stale] = stage.cast([1, 0]);
    stage.request_together(&[a, stale]);
    stage.end(a, Pass);
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(a), Committed(0));
}

#[test]
fn a_frozen_evictor_does_not_evict_the_member_that_came_back() {
    let mut stage = Stage::on(evicting());
    let [slow, late, prompt] = stage.cast([0, 0, 0]);
    stage.freeze(late, |step| step == Step::Evict);
    [slow, prompt, late]
        .into_iter()
        .for_each(|who| stage.request(who));
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(late), Frozen(Step::Evict));
    stage.end(slow, Pass);
    stage.end(prompt, Pass);
    stage.advance_clock(LIMIT);
    assert_eq!(stage.state(slow), Executing(vec![prompt]));
    stage.thaw(late);
    stage.end(slow, Pass);
    stage.end(late, Pass);
    assert_eq!(stage.log(), [prompt, slow, late]);
}

#[test]
fn any_thread_can_ask_who_is_stalled() {
    let mut stage = Stage::on(evicting());
    let [stopped, a] = stage.cast([0, 0]);
    let ask = |stage: &Stage| stage.resource.stalled(Duration::ZERO);
    assert_eq!(ask(&stage), []);
    stage.request(stopped);
    stage.request(a);
    let [holder] = &ask(&stage)[..] else {
        panic!("the waiter is not stalled")
    };
    assert!(holder.holds_queue && holder.thread_name.is_some());
    stage.advance_clock(LIMIT);
    stage.end(a, Pass);
    let [evicted] = &ask(&stage)[..] else {
        panic!("one thread is still in its body")
    };
    assert_eq!(
        (evicted.thread_id, evicted.holds_queue),
        (holder.thread_id, false)
    );
}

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
    let mut stage = Stage::new();
    let [a] = stage.cast([0]);
    let mut reads = Vec::new();
    for commit in 0..100 {
        reads.push(StoppedRead::begin(&stage.resource));
        stage.request(a);
        stage.end(a, Pass);
        assert_eq!(stage.state(a), Committed(commit));
    }
    reads.into_iter().for_each(StoppedRead::finish);
}

#[test]
fn a_read_starts_again_only_when_a_commit_intervenes() {
    for (commits, frozen_at) in [
        (0, Step::Pin),
        (1, Step::Pin),
        (1, Step::Pinned),
        (5, Step::Pinned),
    ] {
        let mut stage = Stage::new();
        let [a] = stage.cast([0]);
        let mut reader = stage.resource.reader().unwrap();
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
            stage.request(a);
            stage.end(a, Pass);
        }
        stage.request(a);
        drop(go);
        assert_eq!(read.join().unwrap(), (commits, commits));
        assert_eq!(seen.iter().count() as u64, commits.min(1));
    }
}

/// Passes executions, and moves the clock only if nobody can go on, until all of `actors` are done
/// or frozen. Returns how many limits that took.
fn drain(stage: &mut Stage, actors: &[usize]) -> u64 {
    let mut limits = 0;
    loop {
        if let Some(&who) = stage.executing().first() {
            stage.end(who, Pass);
        } else if actors.iter().any(|&who| stage.state(who) == Waiting) {
            stage.advance_clock(LIMIT);
            limits += 1;
            assert!(limits < 10, "stuck: {:?}", stage.states());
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
    let mut stage = Stage::on(resource);
    let victim = stage.add(task(2).spin_limit(Duration::ZERO));
    let others = stage.cast([1, 1, 1]);
    // A reader on the buffer that the victim displaces makes it trade its spare.
    let read = StoppedRead::begin(&stage.resource);
    stage.request(victim);
    stage.end(victim, Pass);

    let mut steps = 0..;
    // How often a waiter looks is up to the test, so only the first few looks count.
    let mut looks = 0;
    stage.freeze(victim, move |step| {
        looks += usize::from(matches!(
            step,
            Step::Wait | Step::Sleep | Step::RecordCopied
        ));
        let idle = looks > 6 && matches!(step, Step::Wait | Step::Sleep | Step::RecordCopied);
        !idle && steps.next() == Some(nth)
    });
    others[..ahead].iter().for_each(|&who| stage.request(who));
    stage.request(victim);
    others[ahead..ahead + behind]
        .iter()
        .for_each(|&who| stage.request(who));
    if stage.is_executing(victim) {
        stage.end(victim, Fault);
    }
    let mut limits = drain(&mut stage, &others);
    let mut expected = [vec![victim; 2], others[..ahead + behind].to_vec()].concat();
    // Enough further commits to send every buffer round again.
    for _ in 0..3 {
        others.iter().for_each(|&who| stage.request(who));
        limits += drain(&mut stage, &others);
        expected.extend(others);
    }
    let frozen = match stage.state(victim) {
        State::Frozen(step) => Some(step),
        _ => None,
    };
    assert!(
        limits <= u64::from(frozen.is_some()),
        "{limits} limits lost to {frozen:?}"
    );
    if frozen.is_some() {
        stage.thaw(victim);
    }
    assert_eq!(drain(&mut stage, &[victim]), 0);
    read.finish();
    let mut log = stage.log();
    assert!(
        matches!(stage.state(victim), Committed(at) if log[at] == victim),
        "after {frozen:?}"
    );
    log.sort_unstable();
    expected.sort_unstable();
    assert_eq!(log, expected, "after {frozen:?}");
    assert_eq!(stage.resource.shared.queued().0, [], "after {frozen:?}");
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
        Announced,
        Joined,
        SpareReturned,
        SpareClaimed,
        Pin,
        Pinned,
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
        Step::Pin,
        Step::Pinned,
        Step::Copied,
        Step::Executed,
        Step::Commit,
    ] {
        let mut stage = Stage::new();
        let [a] = stage.cast([0]);
        let mut updater = stage.resource.updater(Duration::MAX).unwrap();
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
            stage.request(a);
            stage.end(a, Pass);
        }
        drop(go);
        update.join().unwrap().unwrap();
        assert_eq!(stage.log(), [a, a, a, a, 99]);
    }
}

#[test]
fn an_ordinary_thread_does_not_commit_past_a_queued_task() {
    let mut stage = Stage::new();
    let [a] = stage.cast([0]);
    stage.request(a);
    let mut updater = stage.resource.updater(Duration::from_millis(1)).unwrap();
    assert_eq!(
        updater.update_untested(|log| log.push(99)),
        Err(AccessError::TimedOut)
    );
    stage.end(a, Pass);
    assert_eq!(stage.log(), [a]);
}
