//! Runs a few scripted threads on one resource, in every order that loom finds.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::checks::{self, Sight};
use crate::explore::{explore, is_run_apart};
use crate::player::{Player, Right};
use crate::protocol::{self, Heap, RawReader, Region, Settings, Writer};
use crate::role::{Role, State};
use crate::sync::{Deaths, LIMIT, Patience};

pub struct Scenario {
    roles: Vec<Role>,
    settings: Settings,
}

pub fn scenario(roles: &[Role]) -> Scenario {
    let evicts = |role: &Role| matches!(role.patience, Patience::ExpiresAt(_)) && !role.deadline;
    let between_processes = roles.iter().any(|role| role.deaths[0].is_some());
    let settings = Settings {
        overrun_limit: (between_processes || roles.iter().any(evicts)).then_some(LIMIT),
        between_processes,
        postponement: LIMIT,
        // So that every model also crosses the wrap of the counters.
        origin: u64::MAX - 1,
        ..Settings::default()
    };
    Scenario {
        roles: roles.to_vec(),
        settings,
    }
}

impl Scenario {
    /// A joiner asks for help after this many lost races.
    pub fn announcing_after(mut self, attempts: u32) -> Self {
        self.settings.join_attempts = attempts;
        self
    }

    pub fn without_rejoining(mut self) -> Self {
        self.settings.rejoins = 0;
        self
    }

    /// Checks every run with at most so many preemptions, and that some run shows each of
    /// `expected`.
    pub fn check(self, preemptions: usize, expected: &[Sight]) {
        if is_run_apart() {
            return;
        }
        let sights = explore(preemptions, move || self.run());
        for sight in expected {
            assert!(
                sights.contains(sight),
                "no run showed {sight:?}, only {sights:?}"
            );
        }
    }

    fn run(&self) -> Vec<Sight> {
        let heap = Arc::new(Heap::new(Box::default(), None, None, self.settings));
        let ticks = Arc::new(AtomicU64::new(0));
        let deaths = Arc::new(Deaths::default());
        let player = |(who, &role)| Player::new(who, role, &heap, &ticks, &deaths);
        let mut players: Vec<_> = self.roles.iter().enumerate().map(player).collect();
        // The short way would spend the preemptions that a model of lost races needs.
        if self.settings.join_attempts == Settings::default().join_attempts {
            players.iter_mut().for_each(Player::warm_up);
        }
        let first = players.remove(0);
        let spawn = |player: Player| loom::thread::spawn(|| player.play());
        let threads: Vec<_> = players.into_iter().map(spawn).collect();
        let mut played = vec![first.play()];
        played.extend(threads.into_iter().map(|thread| thread.join().unwrap()));
        // The slots are kept until now, so that a newcomer gets none but a dead one's or a new one.
        let (accesses, rights): (Vec<_>, Vec<Option<Right>>) = played.into_iter().unzip();
        drop(rights);

        let stays_dead = |&id: &u8| {
            self.roles
                .get(usize::from(id))
                .is_some_and(|role| role.stays_dead)
        };
        assert!(
            heap.resource.queued().0.iter().all(stays_dead),
            "a request was left in the queue"
        );
        let reader = heap.lease(protocol::Role::Reader).unwrap();
        let last = RawReader::new(reader).read(|state, _| *state);
        if self.settings.between_processes {
            every_buffer_once(&heap);
        }
        let accesses: Vec<_> = accesses.into_iter().flatten().collect();
        checks::all(&accesses, last)
    }
}

fn every_buffer_once(heap: &Heap<State>) {
    let all = |role| std::iter::from_fn(move || heap.lease(role));
    let writers: Vec<_> = all(protocol::Role::Writer).map(Writer::new).collect();
    let readers: Vec<_> = all(protocol::Role::Reader).collect();
    let buffers: Vec<_> = (0..Region::buffers_for(writers.len(), readers.len())).collect();
    let found = heap.resource.account_for(writers.iter().map(Writer::spare));
    assert_eq!(found, buffers, "a buffer was lost, or has two owners");
}
