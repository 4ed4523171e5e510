//! Random scripts on real threads, against a plain sequential reading of the rules.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::lockstep::{Act, Lockstep, Log, State, Update, requeueing, task};
use crate::GlobalResource;
use crate::step::Step;

#[derive(Clone, Copy, Debug)]
struct Role {
    budget: u32,
    requeue: bool,
    untested: bool,
}

#[derive(Clone, Copy)]
struct Request {
    who: usize,
    verdict: Option<Act>,
}

/// Decides a whole round at once, when its last member has ended.
struct Model {
    roles: Vec<Role>,
    budgets: Vec<u32>,
    requeued: Vec<bool>,
    queue: Vec<Request>,
    members: usize,
    log: Log,
}

impl Model {
    fn is_final(&self, who: usize) -> bool {
        self.budgets[who] == 0 || self.roles[who].requeue || self.roles[who].untested
    }

    fn open(&mut self) {
        let last = self
            .queue
            .iter()
            .position(|request| self.is_final(request.who));
        self.members = last.map_or(self.queue.len(), |last| last + 1);
    }

    fn arrive(&mut self, who: usize) {
        if !std::mem::take(&mut self.requeued[who]) {
            self.budgets[who] = self.roles[who].budget;
        }
        self.queue.push(Request { who, verdict: None });
        if self.queue.len() == 1 {
            self.open();
        }
    }

    fn executing(&self) -> Vec<usize> {
        let running = self.queue[..self.members]
            .iter()
            .filter(|r| r.verdict.is_none());
        let mut running: Vec<_> = running.map(|request| request.who).collect();
        running.sort_unstable();
        running
    }

    fn end(&mut self, who: usize, act: Act) {
        self.queue
            .iter_mut()
            .find(|request| request.who == who)
            .unwrap()
            .verdict = Some(act);
        if !self.executing().is_empty() {
            return;
        }
        let mut won = false;
        for Request { who, verdict } in std::mem::take(&mut self.queue) {
            let stays = match verdict.filter(|_| !won) {
                None => true,
                Some(Act::Pass) => {
                    self.log.push(who);
                    won = true;
                    false
                }
                Some(Act::Fault) if self.budgets[who] > 0 => {
                    self.budgets[who] -= 1;
                    self.requeued[who] = self.roles[who].requeue;
                    !self.roles[who].requeue
                }
                Some(_) => false,
            };
            self.queue
                .extend(stays.then_some(Request { who, verdict: None }));
        }
        self.open();
    }
}

fn play(roles: Vec<Role>, script: Vec<(usize, Act)>, origin: u64) {
    let mut resource = GlobalResource::builder(Log::new());
    resource.settings.origin = origin;
    let mut threads = Lockstep::on(resource);
    let first_round = threads.resource.resource.control.snapshot().round;
    assert_eq!(first_round as u16, origin as u16, "so that rounds wrap too");
    for role in &roles {
        let who = threads.add(if role.requeue {
            requeueing(role.budget)
        } else {
            task(role.budget)
        });
        // The script decides when a request that has left comes back.
        threads.freeze(who, |step| matches!(step, Step::Left { .. }));
    }
    let count = roles.len();
    let mut model = Model {
        roles,
        budgets: vec![0; count],
        requeued: vec![false; count],
        queue: Vec::new(),
        members: 0,
        log: Log::new(),
    };
    for (who, act) in script {
        let who = who % count;
        let untested = model.roles[who].untested;
        if model.executing().contains(&who) {
            let act = if untested { Act::Pass } else { act };
            model.end(who, act);
            threads.end(who, act);
        } else if model.queue.iter().all(|request| request.who != who) {
            if matches!(threads.state(who), State::Frozen(_)) {
                threads.resume(who);
            }
            if !model.requeued[who] {
                threads.request_with(
                    who,
                    Update {
                        untested,
                        deadline: None,
                    },
                );
            }
            model.arrive(who);
        }
        assert_eq!(threads.executing(), model.executing());
    }
    while let Some(&who) = model.executing().first() {
        model.end(who, Act::Pass);
        threads.end(who, Act::Pass);
    }
    let (log, number) = threads
        .resource
        .reader()
        .unwrap()
        .read_numbered(|log, n| (log.clone(), n));
    assert_eq!(number, origin.wrapping_add(log.len() as u64));
    assert_eq!(log, model.log);
    for (ahead, faults, rounds) in (0..count).flat_map(|who| threads.requests(who)) {
        assert!((faults + 1..=faults + 1 + ahead + 1).contains(&rounds));
    }
}

fn role() -> impl Strategy<Value = Role> {
    (
        0..4_u32,
        prop::bool::weighted(0.25),
        prop::bool::weighted(0.1),
    )
        .prop_map(|(budget, requeue, untested)| Role {
            budget,
            requeue,
            untested,
        })
}

fn act() -> impl Strategy<Value = Act> {
    prop_oneof![4 => Just(Act::Pass), 5 => Just(Act::Fault), 1 => Just(Act::Decline)]
}

proptest! {
    #![proptest_config(Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    /// Half the scripts start every counter a few steps before it wraps.
    #[test]
    fn random_scripts_commit_in_the_order_of_the_rules(
        roles in prop::collection::vec(role(), 2..7),
        script in prop::collection::vec((0..60_usize, act()), 20..100),
        origin in prop_oneof![Just(0), u64::MAX - 8..=u64::MAX],
    ) {
        play(roles, script, origin);
    }
}
