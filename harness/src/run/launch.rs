//! Starting a run's threads, watching them, and checking the state that they leave.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossbeam_utils::CachePadded;
use left_rs::analysis::{self, Protocol};
use left_rs::{End, Finished, Flow, LocalResource, Overrun, Task};

use super::block::Block;
use super::collector::Collector;
use super::section::{Lane, Scene, Stage};
use super::worker::{Port, Target, Worker};
use super::{Plan, Results, Rounds};
use crate::output::escape;
use crate::protocols::{Access, Checkpointing, LeftRs, MsrpFt};
use crate::time::nanos;

const POLL: Duration = Duration::from_millis(20);
const FIRST_LEAD: Duration = Duration::from_millis(50);
/// How long the last jobs may run on past their deadlines, so that an overloaded run still ends.
const GRACE: Duration = Duration::from_secs(2);
const STACK_BYTES: usize = 256 << 10;

impl<'a> Plan<'a> {
    /// Runs until every job has ended or `interrupt` is set. `progress` is told the time so far.
    pub fn run(&self, interrupt: &AtomicBool, progress: impl Fn(Duration)) -> Result<Results<'a>> {
        match self.settings.protocol {
            Protocol::LeftRs => self.run_under::<LeftRs<Block>>(interrupt, &progress),
            Protocol::MsrpFt => self.run_under::<MsrpFt<Block>>(interrupt, &progress),
            Protocol::Checkpointing => self.run_under::<Checkpointing<Block>>(interrupt, &progress),
            other => bail!("{other} is an analysis, and cannot run"),
        }
    }

    fn run_under<A: Access<Block>>(
        &self,
        interrupt: &AtomicBool,
        progress: &dyn Fn(Duration),
    ) -> Result<Results<'a>> {
        let (settings, set) = (self.settings, &self.file.set);
        let (mut collector, rings) = Collector::new(set.tasks().len(), settings.trace);
        let lane =
            |(task, ring)| CachePadded::new(Mutex::new(Lane::new(task, settings.seed, ring)));
        let longest = set
            .tasks()
            .iter()
            .map(|task| task.deadline)
            .max()
            .unwrap_or_default();
        let stage = Arc::new(Stage {
            settings,
            lanes: rings.into_iter().enumerate().map(lane).collect(),
            halt_at: nanos(settings.duration + longest + GRACE).into(),
        });
        let (tasks, start) = self.start(&stage, self.workers::<A>()?)?;

        let mut interrupted = false;
        while !interrupted && !tasks.iter().all(Task::is_finished) {
            std::thread::sleep(POLL);
            collector.drain();
            progress(start.elapsed());
            // Relaxed: the flag carries no data.
            interrupted = interrupt.load(Relaxed);
        }
        let now = nanos(start.elapsed());
        let halted = stage.halt_at.fetch_min(now, Relaxed).min(now);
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
        self.settle(&stage, finished, halted, &mut results)?;
        Ok(results)
    }

    fn jobs(&self, task: &analysis::Task) -> u64 {
        nanos(self.settings.duration).div_ceil(nanos(task.period))
    }

    fn workers<A: Access<Block>>(&self) -> Result<Vec<Worker<A>>> {
        let set = &self.file.set;
        let mut targets = Vec::new();
        for (index, users) in self.users.iter().enumerate() {
            let block = || Block::new(self.size(index));
            targets.push(if users.is_empty() {
                Vec::new()
            } else if set.resources()[index].global {
                let limit = self.file.resource_options[index].overrun_limit;
                A::share(block(), users.len(), limit)?
                    .into_iter()
                    .map(Target::Global)
                    .collect()
            } else {
                // Best-effort tasks have neither a CPU nor a priority to check against these.
                let ceiling = users
                    .iter()
                    .filter_map(|&task| self.priorities.get(task))
                    .max();
                let cpu = ceiling.map_or(0, |_| set.tasks()[users[0]].core);
                let local = LocalResource::builder(block())
                    .cpu(cpu)
                    .ceiling(*ceiling.unwrap_or(&1))
                    .build()?;
                users.iter().map(|_| Target::Local(local.clone())).collect()
            });
        }
        let worker = |(index, task): (usize, &analysis::Task)| {
            let port = |usage: &analysis::Usage| Port {
                target: targets[usage.resource].pop().expect("each user has one"),
                resource: usage.resource,
                requests: usage.requests,
                length: nanos(set.resources()[usage.resource].length),
                commits: 0,
            };
            Worker::new(
                index,
                task,
                self.jobs(task),
                task.uses.iter().map(port).collect(),
            )
        };
        Ok(set.tasks().iter().enumerate().map(worker).collect())
    }

    /// Gives all tasks the same first release. That time is fixed before their threads exist, so if
    /// it comes before the last one is ready, they all stop unused and start again with a longer lead.
    fn start<A: Access<Block>>(
        &self,
        stage: &Arc<Stage>,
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
                    .start_at(start);
                let builder = match self.priorities.get(index) {
                    Some(&priority) => builder.cpu(task.core).priority(priority),
                    None => builder.best_effort(true),
                };
                let (stage, in_time) = (Arc::clone(stage), Arc::clone(&in_time));
                let spawned = builder.spawn_periodic(task.period, worker, move |worker, job| {
                    if !*in_time.get_or_init(|| false) {
                        return Ok(Flow::Stop);
                    }
                    worker.job(
                        Scene {
                            stage: &stage,
                            start,
                        },
                        job,
                    )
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

    /// Gathers each task's figures, and checks every state against the tasks' own counts.
    fn settle<A: Access<Block>>(
        &self,
        stage: &Stage,
        finished: Vec<Finished<Worker<A>>>,
        halted: u64,
        results: &mut Results<'_>,
    ) -> Result<()> {
        let mut resources: Vec<(u64, Option<Target<A>>)> =
            self.users.iter().map(|_| (0, None)).collect();
        let mut check = |(updates, corrupt): (u64, u64), expected: u64| {
            results.lost_updates += updates.abs_diff(expected);
            results.corrupt_commits += corrupt;
        };
        let audit = |block: &Block| (block.updates, block.corrupt_commits());
        for ((task, finished), lane) in self.file.set.tasks().iter().zip(finished).zip(&stage.lanes)
        {
            match finished.end {
                End::Panicked(panic) => std::panic::resume_unwind(panic),
                End::Failed(error) => bail!("a job of \"{}\" failed: {error}", task.name),
                _ => {}
            }
            let (worker, lane) = (finished.state, lane.lock().expect("no job has panicked"));
            check(audit(worker.own.get()), worker.segments_done);
            let mut measured = worker.measured;
            let overdue = halted
                .saturating_sub(nanos(task.deadline))
                .div_ceil(nanos(task.period));
            measured.unfinished_jobs = overdue
                .min(self.jobs(task))
                .saturating_sub(measured.response.count());
            measured.deadline_misses += measured.unfinished_jobs;
            measured.faults_detected = finished.report.faults;
            measured.faults_injected = lane.injected;
            measured.stalls = lane.stalls;
            measured.replicas = lane.replicas;
            measured.dropped_events = lane.dropped_events;
            let mut rounds = Rounds {
                worst: 0,
                bound: 0,
                within_bound: true,
            };
            for port in worker.ports {
                if let Target::Global(handle) = &port.target {
                    let (counters, bound) = (
                        handle.counters().unwrap_or_default(),
                        self.rounds_bound(task, port.resource),
                    );
                    measured.evictions += counters.evictions;
                    rounds.worst = rounds.worst.max(counters.worst_rounds);
                    rounds.bound = rounds.bound.max(bound);
                    rounds.within_bound &= counters.worst_rounds <= bound;
                }
                measured.commits += port.commits;
                let (commits, target) = &mut resources[port.resource];
                (*commits, *target) = (*commits + port.commits, Some(port.target));
            }
            measured.rounds = (self.settings.protocol == Protocol::LeftRs).then_some(rounds);
            results.tasks.push(measured);
        }
        for (commits, target) in resources {
            match target {
                Some(Target::Global(mut handle)) => check(audit(&handle.state()), commits),
                Some(Target::Local(local)) => check(local.inspect(audit)?, commits),
                None => {}
            }
        }
        Ok(())
    }
}
