//! Many updates under random faults, with the threads running free.
//!
//! `LEFT_RS_UPDATES` sets how many, for runs under emulation.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::{probe, support};
use crate::step::Step;
use crate::{
    AccessError, Counters, GlobalResource, GlobalResourceBuilder, MAX_HANDLES, Retry, Task,
    TaskBuilder,
};

const WORDS: usize = 8;
const BUDGET: u32 = 3;

/// Each word is a known function of the number of updates, so any torn or flipped one shows.
trait Words: AsRef<[u64]> + AsMut<[u64]> + Clone + Send + Sync {}
impl Words for [u64; WORDS] {}
impl Words for Vec<u64> {}

fn is_sound(state: &impl Words) -> bool {
    let words = state.as_ref();
    words
        .iter()
        .zip(1..)
        .all(|(&word, factor)| word == words[0].wrapping_mul(factor))
}

#[derive(Clone)]
struct Random(Rc<Cell<u64>>);

impl Random {
    fn below(&self, bound: u64) -> u64 {
        let next = self
            .0
            .get()
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        self.0.set(next);
        (next >> 33) % bound
    }
}

#[derive(Clone)]
enum Worker {
    /// It naps after so many updates, which lets less urgent threads on its CPU run.
    Task(TaskBuilder, u64),
    /// An ordinary thread on this CPU.
    Ordinary(usize),
}

#[derive(Default)]
struct Outcome {
    /// One bit for the number of each update that it was told had committed.
    numbers: Vec<u64>,
    counters: Counters,
    panics: u64,
}

fn updates(default: u64) -> u64 {
    std::env::var("LEFT_RS_UPDATES").map_or(default, |count| count.parse().expect("a count"))
}

/// One execution: a correct update, then perhaps a flipped bit or a panic.
fn advance(state: &mut impl Words, random: &Random, chaos: bool) -> u64 {
    assert!(is_sound(state), "a corrupt state was committed");
    state
        .as_mut()
        .iter_mut()
        .zip(1..)
        .for_each(|(word, factor)| *word += factor);
    let number = state.as_ref()[0];
    if random.below(5) == 0 {
        state.as_mut()[random.below(WORDS as u64) as usize] ^= 1 << random.below(64);
    }
    if chaos && random.below(1000) == 0 {
        panic::resume_unwind(Box::new(Planned));
    }
    number
}

struct Planned;

fn work<T: Words>(
    worker: Worker,
    resource: &GlobalResource<T>,
    (seed, share, total, chaos): (u64, usize, usize, bool),
    start: &Barrier,
) -> Outcome {
    let random = Random(Rc::new(Cell::new(seed)));
    let mut outcome = Outcome {
        numbers: vec![0; total / 64 + 1],
        ..Outcome::default()
    };
    let mut commits = 0;
    let stalls = random.clone();
    let mut handle = resource.handle().unwrap();
    let mut updater = matches!(worker, Worker::Ordinary(_)).then(|| {
        resource
            .updater(Duration::MAX)
            .unwrap()
            .fault_budget(BUDGET)
    });
    let (task, nap_after) = match worker {
        Worker::Task(task, nap_after) => (task, nap_after),
        Worker::Ordinary(cpu) => (Task::builder("ordinary").cpu(cpu), u64::MAX),
    };
    let mut task = task.fault_budget(BUDGET).prepare().unwrap();
    task.attach().unwrap();
    probe::install(move |step| {
        if let Step::Left {
            ahead,
            faults,
            rounds,
        } = step
        {
            assert!(
                rounds <= faults + 1 + ahead + 1,
                "{step:?} passes the bound"
            );
        } else if chaos && step != Step::Wait && stalls.below(20_000) == 0 {
            std::thread::sleep(Duration::from_micros(stalls.below(1500)));
        }
    });
    start.wait();
    for attempt in 1.. {
        let body = |state: &mut T| advance(state, &random, chaos);
        let test = |_: &T, after: &T, _: &u64| is_sound(after);
        let update = AssertUnwindSafe(|| match &mut updater {
            Some(updater) => updater.update(body, test),
            None => handle.update(&mut task.job().unwrap(), body, test),
        });
        match panic::catch_unwind(update) {
            Ok(Ok(number)) => {
                outcome.numbers[number as usize / 64] |= 1 << (number % 64);
                commits += 1;
            }
            Ok(Err(AccessError::BudgetExhausted)) => {}
            Ok(Err(error)) => assert!(chaos && error == AccessError::Evicted, "{error}"),
            Err(panic) if panic.is::<Planned>() => outcome.panics += 1,
            Err(panic) => panic::resume_unwind(panic),
        }
        if commits == share {
            break;
        }
        if attempt % nap_after == 0 {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
    support::leave_real_time();
    outcome.counters = updater.map_or(handle.counters(), |updater| updater.counters());
    outcome
}

fn stress<T: Words>(
    resource: GlobalResourceBuilder<T>,
    workers: Vec<Worker>,
    total: u64,
    watched: bool,
) -> Vec<Outcome> {
    let chaos = resource.settings.overrun_limit.is_some();
    let resource = &resource.build();
    let share = (total as usize).div_ceil(workers.len());
    let total = share * workers.len();
    let (start, done) = (&Barrier::new(workers.len()), &AtomicBool::new(!watched));
    let outcomes: Vec<Outcome> = std::thread::scope(|scope| {
        // Readers come and go, so that writers both do and do not look at the hazards.
        scope.spawn(move || {
            while !done.load(SeqCst) {
                let mut reader = resource.reader().unwrap();
                (0..100).for_each(|_| assert!(reader.read(is_sound), "a reader saw a torn state"));
                drop(reader);
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        let spawn = |(worker, seed)| {
            scope.spawn(move || work(worker, resource, (seed, share, total, chaos), start))
        };
        let threads: Vec<_> = workers.into_iter().zip(1..).map(spawn).collect();
        let outcomes: Vec<_> = threads.into_iter().map(|thread| thread.join()).collect();
        done.store(true, SeqCst);
        outcomes.into_iter().map(Result::unwrap).collect()
    });
    // There were `total` successes, so if every number was told, none was told twice.
    let was_told = |n: usize| {
        outcomes
            .iter()
            .any(|o| o.numbers[n / 64] & (1 << (n % 64)) != 0)
    };
    assert!(
        (1..=total).all(was_told),
        "an update was lost or applied twice"
    );
    let last = resource.reader().unwrap().read(T::clone);
    assert!(is_sound(&last) && last.as_ref()[0] == total as u64);
    for outcome in &outcomes {
        assert_eq!(outcome.counters.commits, share as u64);
    }
    let sum = |field: fn(&Outcome) -> u64| outcomes.iter().map(field).sum::<u64>();
    assert!(sum(|o| o.counters.fault_reexecutions) > 0);
    println!(
        "{total} updates by {} threads: {} faults, {} overtakes, {} yields, {} evictions, {} panics, most rounds {}",
        outcomes.len(),
        sum(|o| o.counters.fault_reexecutions),
        sum(|o| o.counters.overtakes),
        sum(|o| o.counters.yields),
        sum(|o| o.counters.evictions),
        sum(|o| o.panics),
        outcomes
            .iter()
            .map(|o| o.counters.worst_rounds)
            .max()
            .unwrap(),
    );
    outcomes
}

fn flat() -> GlobalResourceBuilder<[u64; WORDS]> {
    GlobalResource::builder([0; WORDS])
}

/// Three priorities on each CPU, one for each policy.
fn real_time_tasks(cpus: &[usize]) -> Vec<Worker> {
    let on = |&cpu: &usize| {
        let task = Task::builder("stress").cpu(cpu);
        let urgent = task.clone().priority(20).retry(Retry::Requeue);
        [
            Worker::Task(task.clone().priority(10).retry(Retry::Yield), 2000),
            Worker::Task(task.priority(15), 300),
            Worker::Task(urgent, 100),
        ]
    };
    cpus.iter().flat_map(on).collect()
}

/// Confines the calling thread, and so the workers that it starts, to two CPUs.
fn best_effort_tasks(count: usize, cpus: &[usize]) -> Vec<Worker> {
    let mut set = nix::sched::CpuSet::new();
    cpus.iter().take(2).for_each(|&cpu| set.set(cpu).unwrap());
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &set).unwrap();
    let policies = [Retry::InPlace, Retry::InPlace, Retry::Requeue, Retry::Yield]
        .into_iter()
        .cycle();
    let task = |retry| {
        Worker::Task(
            Task::builder("stress").best_effort(true).retry(retry),
            u64::MAX,
        )
    };
    policies.take(count).map(task).collect()
}

#[test]
fn real_time_tasks_on_every_cpu() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    stress(
        flat(),
        real_time_tasks(&cores.cpus),
        updates(1_000_000),
        false,
    );
}

#[test]
fn eight_best_effort_tasks_on_two_cpus() {
    let cores = support::exclusive();
    stress(
        flat(),
        best_effort_tasks(8, &cores.cpus),
        updates(1_000_000),
        true,
    );
}

#[test]
fn ordinary_threads_beside_real_time_tasks_on_the_same_cpu() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let mut workers = real_time_tasks(&cores.cpus);
    workers.extend(cores.cpus.iter().map(|&cpu| Worker::Ordinary(cpu)));
    stress(flat(), workers, updates(1_000_000), true);
}

#[test]
fn a_best_effort_task_beside_a_real_time_one_on_the_same_cpu() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    let cpus = &cores.cpus[..1];
    let urgent = Task::builder("stress").cpu(cpus[0]).priority(10);
    let mut workers = best_effort_tasks(1, cpus);
    workers.push(Worker::Task(
        urgent.spin_limit(Duration::from_micros(100)),
        20,
    ));
    stress(flat(), workers, updates(1_000_000) / 20, false);
}

#[test]
fn a_state_that_owns_heap_memory_while_the_counters_wrap() {
    let cores = support::exclusive();
    let mut resource = GlobalResource::builder(vec![0; WORDS]);
    resource.settings.origin = u64::MAX - 100;
    // As a derived `Clone` would: a new allocation each time, and the old one freed.
    let resource = resource.copy_with(|to, from| *to = from.to_vec());
    stress(
        resource,
        best_effort_tasks(3, &cores.cpus),
        updates(1_000_000),
        true,
    );
}

#[test]
fn every_handle_in_the_queue_at_once() {
    let _cores = support::exclusive();
    let mut resource = GlobalResource::builder(Vec::new());
    resource.settings.postponement = 0;
    let resource = &resource.build();
    let wait_for = |length| {
        while resource.resource.queued().0.len() < length {
            std::thread::sleep(Duration::from_micros(100));
        }
    };
    std::thread::scope(|scope| {
        for who in 0..MAX_HANDLES {
            let mut handle = resource.handle().unwrap();
            scope.spawn(move || {
                let mut task = Task::builder("one of many").prepare().unwrap();
                let body = |log: &mut Vec<usize>| {
                    wait_for(MAX_HANDLES - who);
                    log.push(who);
                };
                handle
                    .update_untested(&mut task.job().unwrap(), body)
                    .unwrap();
            });
            // The last arrival sets the queue moving, so it need not be seen in it.
            wait_for((who + 1) % MAX_HANDLES);
        }
    });
    assert!(
        resource
            .reader()
            .unwrap()
            .read(|log| log.iter().copied().eq(0..MAX_HANDLES))
    );
}

/// Returns how many evictions there were.
fn chaos(cpus: &[usize], total: u64) -> u64 {
    let mut workers = best_effort_tasks(3, cpus);
    workers.push(Worker::Ordinary(cpus[0]));
    let resource = flat().overrun_limit(Duration::from_micros(300));
    let outcomes = stress(resource, workers, total, true);
    assert!(outcomes.iter().all(|outcome| outcome.panics > 0));
    outcomes
        .iter()
        .map(|outcome| outcome.counters.evictions)
        .sum()
}

#[test]
fn faults_panics_and_stalls_together() {
    let cores = support::exclusive();
    // One execution in 1,000 panics, so in a shorter run some thread might never do so.
    let total = (updates(1_000_000) / 5).max(50_000);
    // Whether a stall meets a waiter is up to the scheduler, so a run without one is made again.
    let evicts = |_| chaos(&cores.cpus, total) > 0;
    assert!((0..20).any(evicts), "nobody was ever evicted");
}

#[test]
#[ignore = "takes minutes: the soak command runs it"]
fn soak() {
    assert!(chaos(&crate::preflight::usable_cpus(), updates(10_000_000)) > 0);
}
