//! The machine, and tasks on it.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use core_affinity::CoreId;
use left_rs::preflight::{self, Status};
use left_rs::{AdoptedTask, SetupError, Task, TaskBuilder};
use left_rs_harness::protocols::{Access, State};
use left_rs_harness::threads::run_together;
use serde::Serialize;

/// The priority of every measuring thread.
pub const PRIORITY: i32 = 80;

/// The CPUs that the process may use, the highest numbers first: CPU 0 has the most interrupts.
pub fn cpus() -> Result<Vec<usize>> {
    // The library's own error also offers to run best-effort, which a benchmark cannot.
    let refused = |error: SetupError| match error.is_privilege() {
        true => anyhow!(
            "the benchmarks need SCHED_FIFO priority {}: `left-rs doctor` says how to get it",
            PRIORITY + 1
        ),
        false => error.into(),
    };
    preflight::check_priority(PRIORITY + 1).map_err(refused)?;
    let cores = core_affinity::get_core_ids().context("cannot list the CPUs")?;
    Ok(cores.into_iter().rev().map(|core| core.id).collect())
}

/// Where the figures were measured.
#[derive(Serialize)]
pub struct Machine {
    kernel: String,
    cpu: String,
    cpus: usize,
    preempt_rt: bool,
}

impl Machine {
    /// This one, of which so many CPUs are used.
    pub fn describe(cpus: usize) -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let cpuinfo = read("/proc/cpuinfo");
        let model = cpuinfo
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let is_rt =
            |check: &preflight::Check| check.name == "preempt-rt" && check.status == Status::Ok;
        Self {
            kernel: read("/proc/sys/kernel/osrelease").trim().to_owned(),
            cpu: model
                .map_or(std::env::consts::ARCH, |(_, model)| model.trim())
                .to_owned(),
            cpus,
            preempt_rt: preflight::checks().iter().any(is_rt),
        }
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (kernel, cpu, cpus) = (&self.kernel, &self.cpu, self.cpus);
        let not = if self.preempt_rt { "" } else { "not " };
        write!(f, "Linux {kernel}, {not}PREEMPT_RT; {cpu}, {cpus} CPUs")
    }
}

/// A measuring task on `cpu`.
pub fn real_time(cpu: usize) -> TaskBuilder {
    Task::builder("bench").cpu(cpu).priority(PRIORITY)
}

/// A task that is neither pinned nor raised.
pub fn best_effort() -> TaskBuilder {
    Task::builder("bench").best_effort(true)
}

/// Pins the calling thread, which a best-effort task does not do.
pub fn pin(cpu: usize) -> Result<()> {
    let pinned = core_affinity::set_for_current(CoreId { id: cpu });
    ensure!(pinned, "cannot pin a thread to CPU {cpu}");
    Ok(())
}

type Work<'a, R> = Box<dyn FnOnce(&mut AdoptedTask) -> Result<R> + Send + 'a>;

/// One thread's settings and work.
pub struct Worker<'a, R>(TaskBuilder, Work<'a, R>);

impl<'a, R> Worker<'a, R> {
    /// `work` starts once all workers are ready.
    pub fn new(
        task: TaskBuilder,
        work: impl FnOnce(&mut AdoptedTask) -> Result<R> + Send + 'a,
    ) -> Self {
        Self(task, Box::new(work))
    }
}

/// The state behind `handle`. Even to look takes a real-time thread, under a ceiling mutex.
pub fn state<T: State>(cpu: usize, handle: &mut impl Access<T>) -> Result<T> {
    run_one(real_time(cpu), |_| Ok(handle.state()))
}

/// As [`run`], for one worker.
pub fn run_one<R: Send>(
    task: TaskBuilder,
    work: impl FnOnce(&mut AdoptedTask) -> Result<R> + Send,
) -> Result<R> {
    Ok(run(vec![Worker::new(task, work)])?.remove(0))
}

/// Runs each worker on a thread of its own. Afterwards it rests for a quarter of the time that
/// took, so that the kernel never throttles the real-time threads.
pub fn run<'a, R: Send + 'a>(workers: Vec<Worker<'a, R>>) -> Result<Vec<R>> {
    let began = Instant::now();
    let results = run_together(workers.into_iter().map(|Worker(task, work)| (task, work)));
    std::thread::sleep(began.elapsed() / 4);
    results
}
