//! The machine, and pinned SCHED_FIFO threads on it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use left_rs::preflight::{self, Status};
use left_rs::{AdoptedTask, Retry, Task};
use left_rs_harness::protocols::{Access, State};

/// The priority of every measuring thread.
pub const PRIORITY: i32 = 80;

/// The CPUs to measure on, the highest numbers first: those are the ones that people isolate.
pub fn cpus() -> Result<Vec<usize>> {
    preflight::check_priority(PRIORITY + 1).context("the benchmarks have no best-effort mode")?;
    Ok(preflight::usable_cpus().into_iter().rev().collect())
}

/// The kernel, the CPU, and whether the kernel is PREEMPT_RT.
pub fn describe() -> (String, String, bool) {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let is_rt = |check: &preflight::Check| check.name == "preempt-rt" && check.status == Status::Ok;
    (
        read("/proc/sys/kernel/osrelease").trim().to_owned(),
        model
            .map_or(std::env::consts::ARCH, |(_, model)| model.trim())
            .to_owned(),
        preflight::checks().iter().any(is_rt),
    )
}

type Work<'a, R> = Box<dyn FnOnce(&mut AdoptedTask) -> Result<R> + Send + 'a>;

/// One thread's settings and work.
pub struct Worker<'a, R> {
    /// The fault budget of each job.
    pub budget: u32,
    /// The retry policy.
    pub retry: Retry,
    /// What it does, once all workers are ready.
    work: Work<'a, R>,
}

impl<'a, R> Worker<'a, R> {
    /// A worker that retries in place.
    pub fn new(budget: u32, work: impl FnOnce(&mut AdoptedTask) -> Result<R> + Send + 'a) -> Self {
        Self {
            budget,
            retry: Retry::InPlace,
            work: Box::new(work),
        }
    }
}

/// The state behind `handle`. Even to look takes a real-time thread, under a ceiling mutex.
pub fn state<T: State>(cpus: &[usize], handle: &mut impl Access<T>) -> Result<T> {
    Ok(run(cpus, vec![Worker::new(0, |_| Ok(handle.state()))])?.remove(0))
}

/// Runs each worker on a CPU of its own. Afterwards it rests for a quarter of the time that took,
/// so that the kernel never throttles the real-time threads.
pub fn run<'a, R: Send + 'a>(cpus: &[usize], workers: Vec<Worker<'a, R>>) -> Result<Vec<R>> {
    anyhow::ensure!(
        workers.len() <= cpus.len(),
        "this needs {} CPUs",
        workers.len()
    );
    let (began, count) = (Instant::now(), workers.len());
    let (started, placed) = (&std::sync::Barrier::new(count), &AtomicUsize::new(0));
    let results = std::thread::scope(|scope| {
        let spawn = |(worker, &cpu): (Worker<'a, R>, &usize)| {
            scope.spawn(move || {
                let task = Task::builder("bench").cpu(cpu).priority(PRIORITY);
                let task = task
                    .fault_budget(worker.budget)
                    .retry(worker.retry)
                    .prepare();
                started.wait();
                let task = task.and_then(|mut task| task.attach().map(|()| task));
                placed.fetch_add(1, SeqCst);
                // Asleep, since a thread that is not yet placed may need this CPU to get there.
                while placed.load(SeqCst) < count {
                    std::thread::sleep(std::time::Duration::from_micros(20));
                }
                (worker.work)(&mut task?)
            })
        };
        let threads: Vec<_> = workers.into_iter().zip(cpus).map(spawn).collect();
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
            thread.join().map_err(|_| anyhow!("a worker panicked"))?
        };
        threads.into_iter().map(join).collect()
    });
    std::thread::sleep(began.elapsed() / 4);
    results
}
