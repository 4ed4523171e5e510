//! Real threads that move one at a time, when the test says so.
//!
//! An actor stops inside its body, at each turn of a wait, and at any step where it is to freeze.
//! So a test fixes the whole order of events by handshakes, and can see who executes and who waits.

use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{probe, support};
use crate::os::clock;
use crate::step::Step;
use crate::{
    AccessError, Counters, Execution, GlobalResource, GlobalResourceBuilder, HandleMonitor, Retry,
    Task, TaskBuilder, TaskMonitor,
};

/// The shared state: who has committed, in order.
pub type Log = Vec<usize>;

/// What a faulty execution leaves in its copy.
const GARBAGE: usize = usize::MAX;
pub const LIMIT: u64 = 1000;

/// How an execution ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    Pass,
    Fault,
    Decline,
    Panic,
    /// Returns early if the copy is stale, and else passes.
    Poll,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Idle,
    /// Inside the body, with a copy of this state.
    Executing(Log),
    Waiting,
    Frozen(Step),
    /// Held at its core's gate.
    AtGate,
    /// Its job has started, and has made no request yet.
    Started,
    /// It committed as this entry of the log.
    Committed(usize),
    Declined,
    Panicked,
    Failed(AccessError),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Update {
    pub untested: bool,
    pub deadline: Option<u64>,
}

enum Command {
    StartJob,
    Update(Update),
    Go,
    End(Act),
}

type Freeze = Box<dyn FnMut(Step) -> bool + Send>;

#[derive(Default)]
struct Notes {
    freeze: Option<Freeze>,
    tests_run: usize,
    /// `(ahead, faults, rounds)` of each request that has left.
    requests: Vec<(u32, u32, u32)>,
}

struct Actor {
    commands: Sender<Command>,
    states: Receiver<State>,
    state: State,
    has_job: bool,
    notes: Arc<Mutex<Notes>>,
    handle: HandleMonitor,
    task: TaskMonitor,
}

pub struct Lockstep {
    pub resource: GlobalResource<Log>,
    clock: Arc<probe::Clock>,
    actors: Vec<Actor>,
}

pub fn task(budget: u32) -> TaskBuilder {
    Task::builder("actor")
        .best_effort(true)
        .fault_budget(budget)
}

pub fn requeueing(budget: u32) -> TaskBuilder {
    task(budget).retry(Retry::Requeue)
}

pub fn until(deadline: u64) -> Update {
    Update {
        deadline: Some(deadline),
        ..Update::default()
    }
}

pub fn evicting() -> GlobalResourceBuilder<Log> {
    GlobalResource::builder(Log::new()).overrun_limit(Duration::from_nanos(LIMIT))
}

/// The actor's side of the handshake. It unwinds when the test is over.
struct Line {
    commands: Receiver<Command>,
    states: Sender<State>,
}

impl Line {
    fn stop(&self, state: State) -> Command {
        let _ = self.states.send(state);
        match self.commands.recv() {
            Ok(command) => command,
            Err(_) if std::thread::panicking() => Command::Go,
            Err(over) => panic::resume_unwind(Box::new(over)),
        }
    }
}

impl Lockstep {
    pub fn new() -> Self {
        Self::on(GlobalResource::builder(Log::new()))
    }

    /// Its actors join at once, as real-time tasks do.
    pub fn on(mut resource: GlobalResourceBuilder<Log>) -> Self {
        resource.settings.postponement = 0;
        Self::postponing(resource)
    }

    pub fn postponing(resource: GlobalResourceBuilder<Log>) -> Self {
        Self {
            resource: resource.build(),
            clock: Arc::default(),
            actors: Vec::new(),
        }
    }

    /// Adds an in-place actor for each budget.
    pub fn add_in_place<const N: usize>(&mut self, budgets: [u32; N]) -> [usize; N] {
        budgets.map(|budget| self.add(task(budget)))
    }

    pub fn add(&mut self, task: TaskBuilder) -> usize {
        let me = self.actors.len();
        let (mut handle, mut task) = (self.resource.handle().unwrap(), task.prepare().unwrap());
        let ((commands, their_commands), (their_states, states)) = (channel(), channel());
        let notes = Arc::<Mutex<Notes>>::default();
        self.actors.push(Actor {
            commands,
            states,
            state: State::Idle,
            has_job: false,
            notes: Arc::clone(&notes),
            handle: handle.monitor(),
            task: task.monitor(),
        });
        let virtual_clock = Arc::clone(&self.clock);
        std::thread::spawn(move || {
            let line = Rc::new(Line {
                commands: their_commands,
                states: their_states,
            });
            probe::use_clock(virtual_clock);
            probe::install(pause_points(Rc::clone(&line), Arc::clone(&notes)));
            task.attach().unwrap();
            let mut state = State::Idle;
            loop {
                line.stop(state);
                let mut job = task.job().unwrap();
                let Command::Update(update) = line.stop(State::Started) else {
                    unreachable!()
                };
                let mut limited;
                let handle = match update.deadline {
                    Some(deadline) => {
                        limited = handle.until(clock::to_instant(deadline));
                        &mut *limited
                    }
                    None => &mut handle,
                };
                let test = |before: &Log, after: &Log, _: &usize| {
                    notes.lock().unwrap().tests_run += 1;
                    after.split_last() == Some((&me, before))
                };
                let access = AssertUnwindSafe(|| match update.untested {
                    true => handle.update_untested(&mut job, |log| body(me, &line, log, None)),
                    false => handle.try_update(
                        &mut job,
                        |log, run| body(me, &line, log, Some(run)),
                        test,
                    ),
                });
                state = match panic::catch_unwind(access) {
                    Ok(Ok(Ok(place))) => State::Committed(place),
                    Ok(Ok(Err(()))) => State::Declined,
                    Ok(Err(error)) => State::Failed(error),
                    Err(_) => State::Panicked,
                };
            }
        });
        self.hear(me);
        me
    }

    fn hear(&mut self, who: usize) {
        let actor = &mut self.actors[who];
        actor.state = actor
            .states
            .recv_timeout(support::PATIENCE)
            .expect("the actor answers");
    }

    fn tell(&mut self, who: usize, command: Command) {
        self.actors[who].commands.send(command).unwrap();
        self.hear(who);
    }

    /// Lets every waiter look again, until nothing more happens.
    pub fn settle(&mut self) {
        let mut quiet_passes = 0;
        // A waiter can spend one turn catching up with the word, and one starting its timer.
        while quiet_passes < 3 {
            let before = (self.resource.resource.fingerprint(), self.states());
            for who in 0..self.actors.len() {
                if self.actors[who].state == State::Waiting {
                    self.tell(who, Command::Go);
                }
            }
            let quiet = before == (self.resource.resource.fingerprint(), self.states());
            quiet_passes = if quiet { quiet_passes + 1 } else { 0 };
        }
    }

    /// Releases a job, which either starts or is held at the gate.
    pub fn release(&mut self, who: usize) {
        let actor = &mut self.actors[who];
        let waits = actor.task.report().gate_waits;
        actor.commands.send(Command::StartJob).unwrap();
        actor.has_job = true;
        actor.state = loop {
            match actor.states.recv_timeout(Duration::from_micros(200)) {
                Ok(state) => break state,
                Err(_) if actor.task.report().gate_waits > waits => break State::AtGate,
                Err(_) => {}
            }
        };
    }

    /// Whether a job that was held at the gate still is. It is more urgent than the actor that held
    /// it, so if it had passed, it would have said so before that one did anything more.
    pub fn is_held_at_gate(&mut self, who: usize) -> bool {
        let actor = &mut self.actors[who];
        if let Ok(state) = actor.states.try_recv() {
            actor.state = state;
        }
        actor.state == State::AtGate
    }

    /// Waits for a job that was held at the gate to start.
    pub fn pass_gate(&mut self, who: usize) {
        assert_eq!(self.state(who), State::AtGate);
        self.hear(who);
        assert_eq!(self.state(who), State::Started);
    }

    pub fn request(&mut self, who: usize) {
        self.request_with(who, Update::default());
    }

    pub fn request_with(&mut self, who: usize, update: Update) {
        if !std::mem::take(&mut self.actors[who].has_job) {
            self.tell(who, Command::StartJob);
        }
        assert_eq!(self.state(who), State::Started);
        self.tell(who, Command::Update(update));
        self.settle();
    }

    /// Starts these requests in one round, by queueing them behind a third that then declines.
    pub fn request_together(&mut self, actors: &[usize]) {
        let opener = self.add(task(0));
        self.request(opener);
        actors.iter().for_each(|&who| self.request(who));
        self.end(opener, Act::Decline);
    }

    /// Ends the execution that `who` is in.
    #[track_caller]
    pub fn end(&mut self, who: usize, act: Act) {
        assert!(
            self.is_executing(who),
            "actor {who} is {:?}",
            self.state(who)
        );
        self.tell(who, Command::End(act));
        self.settle();
    }

    /// Freezes `who` at each step for which `at` holds, until `thaw`.
    pub fn freeze(&mut self, who: usize, at: impl FnMut(Step) -> bool + Send + 'static) {
        self.actors[who].notes.lock().unwrap().freeze = Some(Box::new(at));
    }

    /// Lets a frozen actor go on, as far as its next freeze.
    pub fn resume(&mut self, who: usize) {
        assert!(
            matches!(self.state(who), State::Frozen(_)),
            "{:?}",
            self.state(who)
        );
        self.tell(who, Command::Go);
        self.settle();
    }

    pub fn thaw(&mut self, who: usize) {
        self.freeze(who, |_| false);
        self.resume(who);
    }

    pub fn advance_clock(&mut self, nanos: u64) {
        self.clock.now.fetch_add(nanos, SeqCst);
        self.settle();
    }

    /// Until when the last actor to sleep meant to. Zero if none has.
    pub fn alarm(&self) -> u64 {
        self.clock.alarm.load(SeqCst)
    }

    pub fn state(&self, who: usize) -> State {
        self.actors[who].state.clone()
    }

    pub fn states(&self) -> Vec<State> {
        self.actors
            .iter()
            .map(|actor| actor.state.clone())
            .collect()
    }

    pub fn is_executing(&self, who: usize) -> bool {
        matches!(self.actors[who].state, State::Executing(_))
    }

    pub fn executing(&self) -> Vec<usize> {
        (0..self.actors.len())
            .filter(|&who| self.is_executing(who))
            .collect()
    }

    pub fn log(&self) -> Log {
        self.resource.reader().unwrap().read(Log::clone)
    }

    pub fn counters(&self, who: usize) -> Counters {
        self.actors[who].handle.counters()
    }

    pub fn faults_charged(&self, who: usize) -> u64 {
        self.actors[who].task.report().faults
    }

    pub fn tests_run(&self, who: usize) -> usize {
        self.actors[who].notes.lock().unwrap().tests_run
    }

    pub fn requests(&self, who: usize) -> Vec<(u32, u32, u32)> {
        self.actors[who].notes.lock().unwrap().requests.clone()
    }
}

fn pause_points(line: Rc<Line>, notes: Arc<Mutex<Notes>>) -> impl FnMut(Step) {
    move |step| {
        let mut notes = notes.lock().unwrap();
        if let Step::Left {
            ahead,
            faults,
            rounds,
        } = step
        {
            notes.requests.push((ahead, faults, rounds));
        }
        let frozen = notes.freeze.as_mut().is_some_and(|at| at(step));
        drop(notes);
        if frozen {
            line.stop(State::Frozen(step));
        } else if step == Step::Wait {
            line.stop(State::Waiting);
        }
    }
}

fn body(me: usize, line: &Line, log: &mut Log, run: Option<&Execution<'_>>) -> Result<usize, ()> {
    let Command::End(act) = line.stop(State::Executing(log.clone())) else {
        unreachable!()
    };
    // Every way out but a pass leaves garbage, which must never be seen again.
    log.push(GARBAGE);
    let place = log.len() - 1;
    match act {
        Act::Poll if run.is_some_and(Execution::is_stale) => {}
        Act::Pass | Act::Poll => log[place] = me,
        Act::Fault => {}
        Act::Decline => return Err(()),
        Act::Panic => panic::resume_unwind(Box::new("a panic in the body")),
    }
    Ok(place)
}
