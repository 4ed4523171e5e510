//! The pure rules and their encoding, in every state that three requests can reach.
//!
//! The loom crate compiles this file too, outside any model, so nothing here may touch an atomic.

use std::collections::HashSet;

use super::rules::{Id, Phase, Queue, ROUND_MASK, Turn, channel};
use super::word::{RecordName, Word};

const IDS: [Id; 3] = [0, 31, 254];
const SPARE: u16 = 1023;

/// Every state one step after `queue`, with who took the step.
fn successors(queue: &Queue) -> Vec<(Id, Queue)> {
    let mut all = Vec::new();
    for id in IDS {
        let mut step = |rule: &dyn Fn(&mut Queue) -> bool| {
            let mut next = queue.clone();
            next.to_wake = 0;
            if rule(&mut next) {
                all.push((id, next));
            }
        };
        step(&|queue| queue.commit(id, SPARE));
        step(&|queue| queue.remove(id));
        step(&|queue| matches!(queue.turn(id), Turn::Wait | Turn::Behind) && queue.fall_asleep(id));
        for is_final in [false, true] {
            step(&|queue| queue.join(id, is_final));
            for next in [Phase::Ended, Phase::Leaving] {
                let may_end = matches!(queue.turn(id), Turn::First | Turn::Stale);
                step(&|queue| may_end && queue.end_execution(id, next, is_final));
            }
        }
    }
    all
}

fn reachable() -> Vec<Queue> {
    let mut start = Queue::new();
    start.round = ROUND_MASK - 1;
    let (mut seen, mut pending, mut all) = (HashSet::new(), vec![start], Vec::new());
    while let Some(queue) = pending.pop() {
        if seen.insert((
            queue.won,
            queue.entries().iter().map(|e| e.0).collect::<Vec<_>>(),
        )) {
            pending.extend(successors(&queue).into_iter().map(|(_, next)| next));
            all.push(queue);
        }
    }
    all
}

fn is_asleep(queue: &Queue, id: Id) -> bool {
    queue
        .position(id)
        .is_some_and(|at| queue.entries()[at].is_asleep())
}

#[test]
fn a_step_wakes_exactly_the_sleepers_whose_turn_it_changes() {
    let mut wakes = 0;
    for queue in reachable() {
        for (stepper, next) in successors(&queue) {
            for id in IDS.into_iter().filter(|&id| id != stepper) {
                let due = is_asleep(&queue, id) && next.turn(id) != queue.turn(id);
                assert_eq!(
                    next.to_wake & channel(id) != 0,
                    due,
                    "{id}: {:?} to {:?}",
                    queue.entries(),
                    next.entries()
                );
                assert_eq!(is_asleep(&next, id), is_asleep(&queue, id) && !due);
                wakes += u32::from(due);
            }
        }
    }
    assert!(wakes > 0);
}

#[test]
fn a_short_word_holds_the_whole_queue_and_its_shortcuts_are_the_rules() {
    for mut queue in reachable() {
        queue.to_wake = 0;
        let Some(word) = Word::pack(&queue) else {
            continue;
        };
        let mut unpacked = Queue::new();
        word.unpack(&mut unpacked);
        let parts = |q: &Queue| (q.round, q.committed, q.won, q.entries().to_vec());
        assert_eq!(parts(&unpacked), parts(&queue));
        assert_eq!(
            (word.record(), word.is_idle()),
            (None, queue.entries().is_empty())
        );
        for id in IDS {
            assert_eq!(word.turn(id), queue.turn(id));
            for is_final in [false, true] {
                let mut next = queue.clone();
                if next.join(id, is_final) {
                    assert_eq!(word.join(id, is_final), Word::pack(&next));
                }
            }
            let mut next = queue.clone();
            let at_head = queue.position(id) == Some(0);
            let closed = next.commit(id, SPARE) && at_head && !next.won && next.to_wake == 0;
            let alone = queue.entries().iter().skip(1).all(|e| e.is(Phase::Waiting));
            assert_eq!(
                word.commit_alone(id, SPARE),
                Word::pack(&next).filter(|_| closed && alone)
            );
        }
    }
}

#[test]
fn a_word_that_names_a_record_recurs_only_with_its_stamp() {
    let mut words = HashSet::new();
    for (owner, second) in [(0, false), (0, true), (1, false), (255, true)] {
        for stamp in [0, 1, 1 << 20, 1 << 43, (1 << 44) - 1] {
            let name = RecordName { owner, second };
            let word = Word::naming(name, stamp, SPARE);
            assert_eq!(
                (word.record(), word.committed(), word.is_idle()),
                (Some(name), SPARE, false)
            );
            assert_eq!((word.join(7, true), word.commit_alone(0, 0)), (None, None));
            assert_eq!(Word::naming(name, stamp + (1 << 44), SPARE), word);
            assert!(words.insert(word.0));
        }
    }
}
