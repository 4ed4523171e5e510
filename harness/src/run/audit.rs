//! What a finished run leaves behind.

use anyhow::{Result, bail};
use left_rs::analysis::Protocol;
use left_rs::{End, Finished};

use super::block::Block;
use super::ports::Target;
use super::shared::RunState;
use super::worker::Worker;
use super::{Plan, Results, Rounds};
use crate::protocols::Access;
use crate::time::nanos;

impl Plan<'_> {
    /// Gathers each task's figures, and checks every state against the tasks' own counts.
    pub(super) fn audit<A: Access<Block>>(
        &self,
        run: &RunState,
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
        let findings = |block: &Block| (block.updates, block.corrupt_commits());
        for (index, (task, finished)) in self.file.set.tasks().iter().zip(finished).enumerate() {
            match finished.end {
                End::Panicked(panic) => std::panic::resume_unwind(panic),
                End::Failed(error) => bail!("a job of \"{}\" failed: {error}", task.name),
                _ => {}
            }
            let (worker, thread) = (finished.state, run.thread(index));
            check(findings(worker.own.get()), worker.segments_done);
            let mut measured = worker.measured;
            let overdue = halted
                .saturating_sub(nanos(task.deadline))
                .div_ceil(nanos(task.period));
            measured.unfinished_jobs = overdue
                .min(self.jobs(task))
                .saturating_sub(measured.response.count());
            measured.deadline_misses += measured.unfinished_jobs;
            measured.faults_detected = finished.report.faults;
            measured.faults_injected = thread.injected;
            measured.stalls = thread.stalls;
            measured.replicas = thread.replicas;
            measured.dropped_events = thread.dropped_events;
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
                    measured.yields += counters.yields;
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
                Some(Target::Global(mut handle)) => check(findings(&handle.state()), commits),
                Some(Target::Local(local)) => check(local.inspect(findings)?, commits),
                Some(Target::Reader(mut reader)) => check(reader.read(findings), commits),
                None => {}
            }
        }
        Ok(())
    }
}
