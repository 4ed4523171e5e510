//! What must hold after every run of every model. Loom itself reports data races and deadlocks.

use crate::protocol::Failure;
use crate::role::{Act, State};
use crate::step::Step;

/// One execution of a body.
#[derive(Debug)]
pub struct Run {
    pub source: State,
    pub act: Act,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It replaced this state.
    Committed(State),
    Declined,
    Failed(Failure),
    Panicked,
    /// Before it could commit.
    Died,
    Read(State),
}

/// One update or read, as its thread saw it.
#[derive(Debug)]
pub struct Operation {
    pub who: usize,
    pub budget: u32,
    pub postpones: bool,
    pub charged: u32,
    pub yields: u64,
    pub runs: Vec<Run>,
    /// Each with its place among all the steps of the run.
    pub steps: Vec<(Step, u64)>,
    pub ending: Ending,
}

/// Something that happened in a run. A model names those it is about, so that it cannot pass by
/// never getting there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    Overtake,
    StaleRun,
    StaleDecline,
    FullBound,
    SecondRequest,
    LongQueue,
    Announcement,
    EnqueuedByAnother,
    Sleep,
    SpareTraded,
    ReadRetried,
    Declined,
    Exhausted,
    TimedOut,
    Evicted,
    Panicked,
    Yielded,
    YieldedStale,
    Died,
    Lent,
    Repaid,
    EvictedAnother,
    Postponed,
}

impl Operation {
    /// One that died just after its swap has committed, though it never learnt so.
    pub fn settle_death(&mut self) {
        if self.ending == Ending::Died && self.count(Step::Swapped) > 0 {
            self.ending = Ending::Committed(self.runs.last().expect("it has run").source);
        }
    }

    fn count(&self, step: Step) -> usize {
        self.steps
            .iter()
            .filter(|(taken, _)| *taken == step)
            .count()
    }

    /// When its last request joined. Unknown if another thread may have enqueued it.
    fn joined(&self) -> Option<u64> {
        let last = self.steps.iter().rfind(|(step, _)| *step == Step::Joined)?;
        (self.count(Step::Announced) == 0).then_some(last.1)
    }

    /// The state on which it gave the verdict that ended it.
    fn decided_on(&self) -> Option<State> {
        use {Ending::*, Failure::BudgetExhausted};
        let decided = matches!(
            self.ending,
            Committed(_) | Declined | Failed(BudgetExhausted)
        );
        self.runs.last().filter(|_| decided).map(|run| run.source)
    }

    fn faults(&self) -> impl Iterator<Item = State> {
        self.runs
            .iter()
            .filter(|run| run.act == Act::Fault)
            .map(|run| run.source)
    }
}

pub fn all(accesses: &[Operation], last: State) -> Vec<Sight> {
    let history = exactly_once(accesses, last);
    reads_follow(accesses, &history);
    let mut sights = fifo(accesses);
    for access in accesses {
        budget(access);
        sights.extend(rounds(access));
        sights.extend(notable(access));
    }
    sights
}

/// The commits that were reported form one chain, from the first state to the last.
fn exactly_once(accesses: &[Operation], last: State) -> Vec<State> {
    let commit = |access: &Operation| match access.ending {
        Ending::Committed(source) => Some((source, access.who)),
        _ => None,
    };
    let mut commits: Vec<_> = accesses.iter().filter_map(commit).collect();
    commits.sort_by_key(|(source, _)| source.commits);
    let mut history = vec![State::default()];
    for (source, who) in commits {
        assert_eq!(
            Some(&source),
            history.last(),
            "an update was lost: {accesses:#?}"
        );
        history.push(source.after(who));
    }
    assert_eq!(
        Some(&last),
        history.last(),
        "the state is not what was reported: {accesses:#?}"
    );
    history
}

/// Everything that was seen had been committed, and no thread saw time go backwards.
fn reads_follow(accesses: &[Operation], history: &[State]) {
    let mut latest = [0; 4];
    for access in accesses {
        let read = match access.ending {
            Ending::Read(state) => Some(state),
            _ => None,
        };
        for state in access.runs.iter().map(|run| run.source).chain(read) {
            assert_eq!(history.get(state.commits as usize), Some(&state));
            assert!(state.commits >= std::mem::replace(&mut latest[access.who], state.commits));
        }
    }
}

/// A verdict counts past an earlier request only if that one faulted on the same state.
fn fifo(accesses: &[Operation]) -> Vec<Sight> {
    let mut sights = Vec::new();
    for (earlier, later) in accesses
        .iter()
        .flat_map(|a| accesses.iter().map(move |b| (a, b)))
    {
        let (Some((first, second)), Ending::Committed(replaced), Some(state)) = (
            earlier.joined().zip(later.joined()),
            earlier.ending,
            later.decided_on(),
        ) else {
            continue;
        };
        if first < second && replaced.commits >= state.commits {
            assert!(
                earlier.faults().any(|source| source == state),
                "out of turn: {accesses:#?}"
            );
            sights.extend(matches!(later.ending, Ending::Committed(_)).then_some(Sight::Overtake));
        }
    }
    sights
}

fn budget(access: &Operation) {
    let exhausted = access.ending == Ending::Failed(Failure::BudgetExhausted);
    assert!(
        access.charged + u32::from(exhausted) <= access.faults().count() as u32,
        "{access:#?}"
    );
    assert!(!exhausted || access.charged == access.budget, "{access:#?}");
}

/// No request sees more than `n + m + 1` rounds, and none executes twice in one.
fn rounds(access: &Operation) -> Option<Sight> {
    let (mut executions, mut sight) = (0, None);
    for &(step, _) in &access.steps {
        match step {
            Step::Joined => executions = 0,
            Step::Copied => executions += 1,
            Step::Left {
                ahead,
                faults,
                rounds,
            } => {
                // One that has asked for help cannot choose where it is put.
                let chose = access.postpones && access.count(Step::Announced) == 0;
                assert!(!chose || ahead <= 1, "{access:#?}");
                let bound = faults + 1 + ahead + 1;
                assert!((executions..=bound).contains(&rounds), "{access:#?}");
                sight = sight.or((rounds == bound).then_some(Sight::FullBound));
            }
            _ => {}
        }
    }
    sight
}

fn notable(access: &Operation) -> impl Iterator<Item = Sight> {
    let repeated = |acts: &[Act]| {
        access
            .runs
            .iter()
            .rev()
            .skip(1)
            .any(|run| acts.contains(&run.act))
    };
    let is_long = |(step, _): &(Step, u64)| matches!(step, Step::Left { ahead: 2.., .. });
    let joining = access
        .steps
        .iter()
        .take_while(|(step, _)| *step != Step::Joined);
    let won_the_word = joining.clone().any(|(step, _)| *step == Step::Published);
    let announced = joining.clone().any(|(step, _)| *step == Step::Announced);
    [
        (repeated(&[Act::Pass, Act::Poll]), Sight::StaleRun),
        (repeated(&[Act::Decline]), Sight::StaleDecline),
        (access.count(Step::Joined) > 1, Sight::SecondRequest),
        (access.steps.iter().any(is_long), Sight::LongQueue),
        (announced, Sight::Announcement),
        (announced && !won_the_word, Sight::EnqueuedByAnother),
        (access.count(Step::Sleep) > 1, Sight::Sleep),
        (access.count(Step::SpareClaimed) > 0, Sight::SpareTraded),
        (
            matches!(access.ending, Ending::Read(_)) && access.count(Step::Hazard) > 1,
            Sight::ReadRetried,
        ),
        (access.ending == Ending::Declined, Sight::Declined),
        (
            access.ending == Ending::Failed(Failure::BudgetExhausted),
            Sight::Exhausted,
        ),
        (
            access.ending == Ending::Failed(Failure::TimedOut),
            Sight::TimedOut,
        ),
        (
            access.ending == Ending::Failed(Failure::Evicted),
            Sight::Evicted,
        ),
        (access.ending == Ending::Panicked, Sight::Panicked),
        (access.ending == Ending::Died, Sight::Died),
        (access.count(Step::Offering) > 0, Sight::Lent),
        (access.count(Step::Repaying) > 0, Sight::Repaid),
        (access.count(Step::Evict) > 0, Sight::EvictedAnother),
        (
            access.postpones && joining.clone().any(|(step, _)| *step == Step::Wait),
            Sight::Postponed,
        ),
        (access.yields > 0, Sight::Yielded),
        (
            access.yields > 0 && access.runs.len() > 1,
            Sight::YieldedStale,
        ),
    ]
    .into_iter()
    .filter_map(|(seen, sight)| seen.then_some(sight))
}
