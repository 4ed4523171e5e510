//! Starting a run's threads, and watching them until they end.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use left_rs::analysis::{self, Protocol};
use left_rs::{Flow, Overrun, Task};

use super::block::Block;
use super::clock::RunClock;
use super::collector::Collector;
use super::ports::Runnable;
use super::shared::RunState;
use super::worker::Worker;
use super::{Plan, Reservation, Results};
use crate::output::escape;
use crate::protocols::{Checkpointing, LeftRs, MsrpFt};
use crate::time::nanos;

const POLL: Duration = Duration::from_millis(20);
const FIRST_LEAD: Duration = Duration::from_millis(50);
/// How long the last jobs may run on past their deadlines, so that an overloaded run still ends.
const GRACE: Duration = Duration::from_secs(2);
const STACK_BYTES: usize = 256 << 10;
/// Each task's stack, distributions and events, with a margin.
const TASK_BYTES: usize = 1 << 20;
/// The recent events, and those around the worst job.
const COLLECTOR_BYTES: usize = 8 << 20;
const TRACE_BYTES: usize = 64 << 20;

impl<'a> Plan<'a> {
    /// Holds as much memory as the run will take, or says why it cannot. Drop it before the run.
    pub fn reserve_memory(&self) -> Result<Reservation> {
        let states: usize = (0..self.users.len()).map(|index| self.bytes(index)).sum();
        let threads = self.file.set.tasks().len() * TASK_BYTES + COLLECTOR_BYTES;
        let trace = usize::from(self.settings.trace) * TRACE_BYTES;
        Reservation::new(states + threads + trace).with_context(|| self.file.source.clone())
    }

    /// Runs until every job has ended or `interrupt` is set. `progress` is told the time so far.
    pub fn run(&self, interrupt: &AtomicBool, progress: impl Fn(Duration)) -> Result<Results<'a>> {
        match self.settings.protocol {
            Protocol::LeftRs => self.run_under::<LeftRs<Block>>(interrupt, &progress),
            Protocol::MsrpFt => self.run_under::<MsrpFt<Block>>(interrupt, &progress),
            Protocol::Checkpointing => self.run_under::<Checkpointing<Block>>(interrupt, &progress),
            other => bail!("{other} is an analysis, and cannot run"),
        }
    }

    fn run_under<A: Runnable>(
        &self,
        interrupt: &AtomicBool,
        progress: &dyn Fn(Duration),
    ) -> Result<Results<'a>> {
        let (settings, set) = (self.settings, &self.file.set);
        let (mut collector, rings) = Collector::new(set, settings.trace);
        let longest = set.tasks().iter().map(|task| task.deadline).max();
        let halt_at = nanos(settings.duration + longest.unwrap_or_default() + GRACE);
        let run = Arc::new(RunState::new(settings, rings, halt_at));
        let ports = set.tasks().iter().zip(self.ports::<A>()?).enumerate();
        let worker = |(index, (task, ports))| Worker::new(index, task, self.jobs(task), ports);
        let workers = ports.map(worker).collect();
        // The audit copies a state, and by then the threads' heaps may have taken all the room.
        let in_use = (0..self.users.len()).filter(|&index| self.users[index].count() > 0);
        let for_audit = Reservation::new(in_use.map(|index| self.size(index)).max().unwrap_or(0))?;
        let (tasks, start) = self.start(&run, workers)?;

        let mut interrupted = false;
        while !interrupted && !tasks.iter().all(Task::is_finished) {
            std::thread::sleep(POLL);
            collector.drain();
            progress(start.elapsed());
            // Relaxed: the flag carries no data.
            interrupted = interrupt.load(Relaxed);
        }
        let now = nanos(start.elapsed());
        let halted = run.halt_at.fetch_min(now, Relaxed).min(now);
        let finished: Vec<_> = tasks.into_iter().map(Task::stop).collect();
        collector.drain();

        let mut results = Results {
            set,
            protocol: settings.protocol,
            windows: collector.windows,
            trace: collector.trace.unwrap_or_default(),
            tasks: Vec::new(),
            realtime: finished.iter().all(|task| task.report.real_time),
            interrupted,
            duration: nanos(settings.duration).min(if interrupted { halted } else { u64::MAX }),
            corrupt_commits: 0,
            lost_updates: 0,
        };
        drop(for_audit);
        self.audit(&run, finished, halted, &mut results)?;
        Ok(results)
    }

    pub(super) fn jobs(&self, task: &analysis::Task) -> u64 {
        nanos(self.settings.duration).div_ceil(nanos(task.period))
    }

    /// Gives all tasks the same first release. That time is fixed before their threads exist, so if
    /// it comes before the last one is ready, they all stop unused and start again with a longer lead.
    fn start<A: Runnable>(
        &self,
        run: &Arc<RunState>,
        mut workers: Vec<Worker<A>>,
    ) -> Result<(Vec<Task<Worker<A>>>, Instant)> {
        let mut lead = FIRST_LEAD;
        loop {
            let began = Instant::now();
            let (start, in_time) = (began + lead, Arc::new(OnceLock::new()));
            let mut tasks = Vec::new();
            for (index, (task, worker)) in self.file.set.tasks().iter().zip(workers).enumerate() {
                let builder = Task::builder(escape::terminal(&task.name))
                    .fault_budget(task.faults)
                    .retry(task.retry)
                    .overrun(Overrun::CatchUp)
                    .stack_size(STACK_BYTES)
                    .stop_on_error(true)
                    .start_at(start)
                    .offset(worker.first_delay());
                let builder = match self.priorities.get(index) {
                    Some(&priority) => builder.cpu(task.core).priority(priority),
                    None => builder.best_effort(true),
                };
                let (run, in_time) = (Arc::clone(run), Arc::clone(&in_time));
                let spawned = builder.spawn_periodic(task.period, worker, move |worker, job| {
                    if !*in_time.get_or_init(|| false) {
                        return Ok(Flow::Stop);
                    }
                    worker.job(RunClock { run: &run, start }, job)
                });
                tasks.push(spawned.with_context(|| format!("cannot start \"{}\"", task.name))?);
            }
            let ready = Instant::now() < start;
            if *in_time.get_or_init(|| ready) {
                return Ok((tasks, start));
            }
            lead = 2 * began.elapsed();
            workers = tasks.into_iter().map(|task| task.stop().state).collect();
        }
    }
}
