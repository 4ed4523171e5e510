//! Every state that the queue's rules can reach, driven as a request drives them in `protocol/request/`.
//!
//! Cores make requests for ever, and budgets have no limit. Three things keep the states finite.
//! A request that is not final may stay so, or become final, at each fault. Cores have no names,
//! only an order of arrival. And one request at a time is watched, which may be any: it keeps the
//! rounds that its bound still allows, and no count of rounds or faults.
//!
//! The retry policies differ in two ways. A request that requeues or yields is final, and comes
//! back as a new one. One that yields may also leave for an urgent job. Here each final request
//! may do that or not at every step, which covers all three policies.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::protocol::queue::{Entry, Id, Phase, Queue, Turn};

const CORES: usize = 5;
/// Far more than there are, so that rules which make them endless fail before memory does.
const MOST_STATES: usize = 3_000_000;
const PHASES: [Phase; 4] = [
    Phase::Waiting,
    Phase::Executing,
    Phase::Ended,
    Phase::Leaving,
];

/// When a request that has committed leaves the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Winner {
    /// Any other request may be taken out at any time.
    LeavesAtTheClose,
    /// An eviction or a deadline may cut its wait for the close short.
    MayBeTakenOut,
    /// Against the protocol. Nobody else is taken out, so that this alone is to blame.
    LeavesAtOnce,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Promise {
    /// The queue is in the order of arrival, and holds exactly those that have yet to leave.
    KeepsItsPlace,
    /// Some member can always end its execution.
    Progress,
    /// A round has one commit at most, and all ahead of it have faulted, declined or left.
    Fifo,
    /// A request sees at most `n + m + 1` rounds.
    RoundBound,
    /// It sees at most `n + m` if all were final when it joined.
    RoundBoundBehindFinals,
    /// Of the rounds in which its verdict does not count, no other core wins two.
    EachCoreBlocksOnce,
}

/// What must happen somewhere, or the promises would hold for want of a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sight {
    /// A commit from this place in the queue.
    Commit {
        place: usize,
    },
    /// A request that joined behind all the others commits in the last round that it is allowed.
    BoundReached {
        behind_finals: bool,
    },
    /// A core that has blocked the watched request wins again, since that one has faulted.
    BlockerOvertook,
    GaveWay,
    YieldedStale,
}

/// What a request has done in the running round, by its own account.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Stage {
    NoVerdict,
    Faulted,
    GaveLastVerdict,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Request {
    stage: Stage,
    is_final: bool,
    /// Its entry in the queue: an index into `PHASES`, and whether the entry is final.
    entry: (u8, bool),
    watch: Option<Watch>,
}

/// One thing at a time, so that their states add up and do not multiply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Watch {
    Rounds {
        /// Its bound, less the rounds that it has seen.
        slack: i8,
        behind_finals: bool,
        behind_all: bool,
    },
    Blockers,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Core {
    request: Option<Request>,
    has_won_this_round: bool,
    has_blocked_the_watched: bool,
}

/// The cores with a request come first, in their order of arrival. A core's index is its id.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct State {
    cores: [Core; CORES],
    won: bool,
}

/// One swap of the control word.
#[derive(Clone, Copy, Debug)]
enum Move {
    Join {
        is_final: bool,
        watch: Option<Watch>,
    },
    Commit,
    /// A decline, or the fault of a final request.
    EndAndLeave,
    FaultAndStay {
        is_last: bool,
    },
    EndStale,
    YieldStale,
    GiveWay,
    /// An eviction, a time-out or a panic.
    TakeOut,
}

impl State {
    fn requests(&self) -> impl Iterator<Item = Request> {
        self.cores.iter().filter_map(|core| core.request)
    }

    fn is_watching(&self) -> bool {
        self.requests().any(|request| request.watch.is_some())
    }

    /// The queue, in round zero.
    fn queue(&self) -> Queue {
        let mut queue = Queue::new();
        queue.reset(0, 0, self.won);
        for (request, id) in self.requests().zip(0..) {
            let phase = PHASES[usize::from(request.entry.0)];
            queue.push(Entry::new(id, phase, request.entry.1));
        }
        queue
    }

    /// For a request that joins now. So far `n` is one, and it has seen one round.
    fn rounds_allowed(&self) -> Watch {
        let ahead = self.requests().count();
        let behind_finals = self.requests().all(|request| request.is_final);
        Watch::Rounds {
            slack: ahead as i8 + i8::from(!behind_finals),
            behind_finals,
            behind_all: ahead == CORES - 1,
        }
    }

    /// All that core `at` may try next.
    fn moves(&self, at: usize, turn: Turn, winner: Winner) -> Vec<Move> {
        let (core, mut moves) = (self.cores[at], Vec::new());
        let Some(request) = core.request else {
            let mut watches = vec![None];
            if !self.is_watching() {
                watches.extend([Some(self.rounds_allowed()), Some(Watch::Blockers)]);
            }
            for watch in watches {
                moves.extend([false, true].map(|is_final| Move::Join { is_final, watch }));
            }
            return moves;
        };
        let yields = request.is_final && request.stage != Stage::GaveLastVerdict;
        match turn {
            Turn::First => {
                moves.extend([Move::Commit, Move::EndAndLeave]);
                if !request.is_final {
                    moves.extend([false, true].map(|is_last| Move::FaultAndStay { is_last }));
                }
            }
            Turn::Stale => {
                moves.push(Move::EndStale);
                moves.extend(yields.then_some(Move::YieldStale));
            }
            Turn::Wait | Turn::Behind | Turn::Absent => {}
        }
        // In any turn, since it may have become a member after its last look.
        moves.extend(yields.then_some(Move::GiveWay));
        let may_be_taken_out = match winner {
            Winner::LeavesAtTheClose => !core.has_won_this_round,
            Winner::MayBeTakenOut => true,
            Winner::LeavesAtOnce => false,
        };
        moves.extend(may_be_taken_out.then_some(Move::TakeOut));
        moves
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let describe = |core: &Core| {
            let request = core.request?;
            let mut text = format!("{:?}", PHASES[usize::from(request.entry.0)]);
            if request.is_final {
                text += ", final";
            }
            if core.has_won_this_round {
                text += ", its core won";
            }
            match request.watch {
                Some(Watch::Rounds { slack, .. }) => text += &format!(", slack {slack}"),
                Some(Watch::Blockers) => text += ", watched",
                None => {}
            }
            Some(text)
        };
        let queue: Vec<_> = self.cores.iter().filter_map(describe).collect();
        write!(f, "[{}]", queue.join(" | "))
    }
}

/// A move in the making: the rules work on `queue`, and the cores keep their own account.
struct Transition<'a> {
    cores: [Core; CORES],
    queue: Queue,
    broken: Vec<Promise>,
    sights: &'a mut BTreeSet<Sight>,
}

impl Transition<'_> {
    fn check(&mut self, promise: Promise, holds: bool) {
        self.broken.extend((!holds).then_some(promise));
    }

    fn make(&mut self, at: usize, next: Move, winner: Winner) {
        let (id, core) = (at as Id, &mut self.cores[at]);
        let accepted = match (next, &mut core.request) {
            (Move::Join { is_final, watch }, _) => self.join(at, is_final, watch),
            (_, None) => unreachable!("an idle core can only join"),
            (Move::Commit, _) => self.commit(at, winner),
            (Move::EndAndLeave, Some(request)) => {
                (request.stage, request.is_final) = (Stage::GaveLastVerdict, true);
                self.queue.end_execution(id, Phase::Leaving, true)
            }
            (Move::FaultAndStay { is_last }, Some(request)) => {
                (request.stage, request.is_final) = (Stage::Faulted, is_last);
                if let Some(Watch::Rounds { slack, .. }) = &mut request.watch {
                    *slack += 1;
                }
                self.queue.end_execution(id, Phase::Ended, is_last)
            }
            (Move::EndStale, Some(request)) => {
                self.queue.end_execution(id, Phase::Ended, request.is_final)
            }
            (Move::YieldStale, _) => {
                self.sights.insert(Sight::YieldedStale);
                self.take_out(at)
            }
            (Move::GiveWay, _) => {
                if self.queue.give_way(id) {
                    self.sights.insert(Sight::GaveWay);
                    core.request = None;
                }
                true
            }
            (Move::TakeOut, _) => self.take_out(at),
        };
        self.check(Promise::Progress, accepted);
    }

    fn join(&mut self, at: usize, is_final: bool, watch: Option<Watch>) -> bool {
        let count = self.queue.entries().len();
        self.cores.swap(at, count);
        self.cores[count].request = Some(Request {
            stage: Stage::NoVerdict,
            is_final,
            entry: (0, false),
            watch,
        });
        self.queue.join(count as Id, is_final)
    }

    fn commit(&mut self, at: usize, winner: Winner) -> bool {
        let mut ahead = self.cores[..at].iter().filter_map(|core| core.request);
        let in_order = ahead.all(|request| request.stage != Stage::NoVerdict);
        let is_alone = !self.cores.iter().any(|core| core.has_won_this_round);
        self.check(Promise::Fifo, in_order && is_alone);
        self.sights.insert(Sight::Commit { place: at });

        let core = &mut self.cores[at];
        core.has_won_this_round = true;
        if core.has_blocked_the_watched {
            self.sights.insert(Sight::BlockerOvertook);
        }
        let request = core.request.as_mut().unwrap();
        (request.stage, request.is_final) = (Stage::GaveLastVerdict, true);
        if let Some(Watch::Rounds {
            slack: 0,
            behind_finals,
            behind_all: true,
        }) = request.watch.take()
        {
            self.sights.insert(Sight::BoundReached { behind_finals });
        }
        let accepted = self.queue.commit(at as Id, 1);
        if winner == Winner::LeavesAtOnce {
            self.take_out(at);
        }
        accepted
    }

    fn take_out(&mut self, at: usize) -> bool {
        self.cores[at].request = None;
        self.queue.remove(at as Id)
    }

    /// Settles the cores' accounts, once the rules have closed a round.
    fn close_round(&mut self) {
        let waits = |request: Request| {
            request.watch == Some(Watch::Blockers) && request.stage == Stage::NoVerdict
        };
        let is_blocked = |core: &Core| !core.has_won_this_round && core.request.is_some_and(waits);
        let watched_is_blocked = self.cores.iter().any(is_blocked);
        for at in 0..CORES {
            let mut core = self.cores[at];
            if std::mem::take(&mut core.has_won_this_round) && watched_is_blocked {
                self.check(Promise::EachCoreBlocksOnce, !core.has_blocked_the_watched);
                core.has_blocked_the_watched = true;
            }
            core.request
                .take_if(|request| request.stage == Stage::GaveLastVerdict);
            if let Some(request) = &mut core.request {
                request.stage = Stage::NoVerdict;
                if let Some(Watch::Rounds {
                    slack,
                    behind_finals,
                    ..
                }) = &mut request.watch
                {
                    *slack -= 1;
                    if *slack < 0 && std::mem::take(behind_finals) {
                        // It still has the general bound.
                        self.broken.push(Promise::RoundBoundBehindFinals);
                        *slack += 1;
                    }
                    self.check(Promise::RoundBound, *slack >= 0);
                }
            }
            self.cores[at] = core;
        }
    }

    /// Compares the queue with the cores' account, and forgets the cores' names.
    fn finish(&mut self) -> State {
        (0..self.queue.round).for_each(|_| self.close_round());
        let ids = || self.queue.entries().iter().map(|entry| entry.id());
        let expected = (0..CORES as Id).filter(|&id| self.cores[usize::from(id)].request.is_some());
        let in_place = ids().eq(expected);
        let can_end = |id| matches!(self.queue.turn(id), Turn::First | Turn::Stale);
        let moves_on = self.queue.entries().is_empty() || ids().any(can_end);
        self.check(Promise::KeepsItsPlace, in_place);
        self.check(Promise::Progress, moves_on);

        let mut state = State {
            cores: self.cores,
            won: self.queue.won,
        };
        let requests = state.cores.iter_mut().flat_map(|core| &mut core.request);
        for (request, entry) in requests.zip(self.queue.entries()) {
            let phase = PHASES.iter().position(|&phase| entry.is(phase)).unwrap();
            request.entry = (phase as u8, entry.is_final());
        }
        if !state.is_watching() {
            for core in &mut state.cores {
                core.has_blocked_the_watched = false;
            }
        }
        // The sort is stable, so those with a request keep their order.
        state
            .cores
            .sort_by_key(|&core| core.request.is_none().then_some(core));
        state
    }
}

/// A state, and the move by which it was first reached: from which node, and by which core.
struct Node {
    state: State,
    origin: Option<(usize, usize, Move)>,
}

fn path_to(nodes: &[Node], node: &Node) -> String {
    match node.origin {
        Some((from, at, next)) => {
            let before = path_to(nodes, &nodes[from]);
            format!("{before}\n  {at}: {next:?} -> {}", node.state)
        }
        None => String::new(),
    }
}

#[derive(Default)]
struct Findings {
    /// A shortest way to break each promise that can be broken.
    broken: BTreeMap<Promise, String>,
    sights: BTreeSet<Sight>,
}

/// Searches breadth first, and prints what it finds.
fn explore(winner: Winner) -> Findings {
    let (state, origin) = (State::default(), None);
    let (mut nodes, mut known) = (vec![Node { state, origin }], HashSet::from([state]));
    let (mut findings, mut from, mut moves) = (Findings::default(), 0, 0_u64);
    while let Some(&Node { state, .. }) = nodes.get(from) {
        let queue = state.queue();
        // Of the idle cores that are alike, one is enough.
        let is_twin = |at: usize| {
            at > 0 && state.cores[at].request.is_none() && state.cores[at] == state.cores[at - 1]
        };
        for at in (0..CORES).filter(|&at| !is_twin(at)) {
            for next in state.moves(at, queue.turn(at as Id), winner) {
                let mut transition = Transition {
                    cores: state.cores,
                    queue: queue.clone(),
                    broken: Vec::new(),
                    sights: &mut findings.sights,
                };
                transition.make(at, next, winner);
                let (state, origin) = (transition.finish(), Some((from, at, next)));
                let node = Node { state, origin };
                for &promise in &transition.broken {
                    let path = || path_to(&nodes, &node);
                    findings.broken.entry(promise).or_insert_with(path);
                }
                // Past any other breach the account is void, or the slack has no floor.
                let goes_on = transition
                    .broken
                    .iter()
                    .all(|p| NEED_THE_WINNER.contains(p));
                if goes_on && known.insert(state) {
                    nodes.push(node);
                }
                moves += 1;
            }
        }
        from += 1;
        assert!(nodes.len() < MOST_STATES, "the states have no end");
    }
    println!("{CORES} cores: {} states, {moves} moves", nodes.len());
    for (promise, path) in &findings.broken {
        println!("{promise:?} is broken by:{path}");
    }
    findings
}

/// The promises that rest on the winner staying until the close. The analysis needs both.
const NEED_THE_WINNER: [Promise; 2] =
    [Promise::RoundBoundBehindFinals, Promise::EachCoreBlocksOnce];

fn broken(findings: &Findings) -> Vec<Promise> {
    findings.broken.keys().copied().collect()
}

#[test]
fn every_reachable_state_keeps_every_promise() {
    let findings = explore(Winner::LeavesAtTheClose);
    assert_eq!(broken(&findings), []);

    let mut expected =
        BTreeSet::from([Sight::BlockerOvertook, Sight::GaveWay, Sight::YieldedStale]);
    expected.extend((0..CORES).map(|place| Sight::Commit { place }));
    expected.extend([false, true].map(|behind_finals| Sight::BoundReached { behind_finals }));
    assert_eq!(findings.sights, expected);
}

/// A request that joins after the winner has gone sits out the winner's round, which `m` does not
/// count. That takes the one round that `n + m + 1` has to spare.
#[test]
fn a_winner_that_leaves_early_lets_one_core_block_another_twice() {
    assert_eq!(broken(&explore(Winner::LeavesAtOnce)), NEED_THE_WINNER);
}

#[test]
fn evicting_a_winner_keeps_the_order_and_the_round_bound() {
    assert_eq!(broken(&explore(Winner::MayBeTakenOut)), NEED_THE_WINNER);
}
