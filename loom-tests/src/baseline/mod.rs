//! The hand-over of MSRP-FT, on the harness's own source.

#[path = "../../../harness/src/protocols/helping.rs"]
mod helping;
#[path = "../../../harness/src/protocols/ticket.rs"]
mod ticket;

/// The twin of the harness's `sync` module. Waiters only spin.
mod sync {
    pub use loom::cell::UnsafeCell;
    pub use loom::sync::atomic::{AtomicU32, AtomicU64, Ordering};
    pub use loom::thread::yield_now as nap;

    pub struct Spin;

    impl Spin {
        pub fn new(_: std::time::Duration) -> Self {
            Self
        }

        pub fn pause(&mut self) -> bool {
            nap();
            true
        }
    }

    pub fn sleep(_: &AtomicU32, _: u32, _: u32) {}

    pub fn wake(_: &AtomicU32, _: u32) {}
}

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use loom::cell::UnsafeCell;
use loom::thread;

use crate::explore::explore;
use crate::role::State;
use helping::Participant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sight {
    OnlyAHelperPassed,
    Exhausted,
}

/// Stands for what a section borrows from its holder's frame.
struct Frame(UnsafeCell<()>);

// SAFETY: it holds nothing. Loom only checks the order of the accesses.
unsafe impl Sync for Frame {}

/// Makes one request whose first `faults` replicas fault, and tells whether it committed.
fn request(
    participant: &mut Participant<State>,
    who: usize,
    budget: u32,
    faults: u32,
) -> (bool, Vec<Sight>) {
    let (frame, holder) = (&Frame(UnsafeCell::new(())), thread::current().id());
    // Loom does not see these.
    let (replicas, own_passes) = (AtomicU32::new(0), AtomicU32::new(0));
    let section = |before: &State, after: &mut State| {
        let Frame(borrowed) = frame;
        borrowed.with(|_| assert_eq!(before, after));
        before.assert_sound();
        let passes = replicas.fetch_add(1, Relaxed) >= faults;
        own_passes.fetch_add((passes && thread::current().id() == holder).into(), Relaxed);
        *after = before.after(who);
        after.commits += if passes { 0 } else { 100 };
        passes
    };
    let outcome = participant.request(section, budget, Duration::ZERO);
    frame.0.with_mut(|_| ());
    assert_eq!(
        outcome.faults + outcome.late_faults,
        replicas.load(Relaxed).min(faults)
    );
    assert_eq!(outcome.committed, outcome.faults <= budget);
    let sight = match outcome.committed {
        true => (own_passes.into_inner() == 0).then_some(Sight::OnlyAHelperPassed),
        false => Some(Sight::Exhausted),
    };
    (outcome.committed, sight.into_iter().collect())
}

/// One thread for each `(budget, faults)`.
fn hand_over(roles: &'static [(u32, u32)], preemptions: usize, expected: Sight) {
    let sights = explore(preemptions, move || {
        let mut participants = Participant::share(&State::default(), roles.len() as u16 + 1);
        let mut inspector = participants.pop().unwrap();
        let spawn = |(who, (mut participant, &(budget, faults)))| {
            thread::spawn(move || request(&mut participant, who, budget, faults))
        };
        let threads: Vec<_> = participants
            .into_iter()
            .zip(roles)
            .enumerate()
            .map(spawn)
            .collect();
        let ends: Vec<_> = threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect();

        let authors = AtomicU64::new(0);
        let note = |state: &State, _: &mut State| {
            state.assert_sound();
            authors.store(state.authors, Relaxed);
            true
        };
        inspector.request(note, 0, Duration::ZERO);
        let authors = format!("{:x}", authors.into_inner());
        for (who, (committed, _)) in ends.iter().enumerate() {
            assert_eq!(
                authors.matches(&(who + 1).to_string()).count(),
                usize::from(*committed)
            );
        }
        ends.into_iter().flat_map(|(_, sights)| sights).collect()
    });
    assert!(sights.contains(&expected), "{sights:?}");
}

#[test]
fn a_helper_commits_for_the_holder() {
    hand_over(&[(2, 2), (1, 0)], 3, Sight::OnlyAHelperPassed);
}

#[test]
fn replicas_use_up_the_holders_budget() {
    hand_over(&[(1, 3), (0, 0)], 3, Sight::Exhausted);
}
