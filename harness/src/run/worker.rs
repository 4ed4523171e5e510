//! The job of one task. Nothing here allocates or does I/O once the worker is built.

use std::sync::atomic::Ordering::Relaxed;

use left_rs::analysis::Task;
use left_rs::{AccessError, Checkpointed, Counters, Flow, Job, LocalResource};

use super::block::Block;
use super::event::{Kind, SectionId};
use super::section::{Scene, Section, set_current_task};
use super::{Measured, plan};
use crate::protocols::Access;
use crate::time::nanos;

const OWN_STATE_BYTES: usize = 64;

pub enum Target<A> {
    Global(A),
    Local(LocalResource<Block>),
}

/// A task's use of one resource.
pub struct Port<A> {
    pub target: Target<A>,
    pub resource: usize,
    pub requests: u32,
    pub length: u64,
    /// The task's own count, to check the state against.
    pub commits: u64,
}

pub struct Worker<A> {
    task: Task,
    jobs: u64,
    next: SectionId,
    pub own: Checkpointed<Block>,
    pub segments_done: u64,
    pub ports: Vec<Port<A>>,
    pub measured: Measured,
}

impl<A: Access<Block>> Worker<A> {
    pub fn new(index: usize, task: &Task, jobs: u64, ports: Vec<Port<A>>) -> Self {
        Self {
            task: task.clone(),
            jobs,
            next: SectionId {
                owner: index,
                serial: 0,
            },
            own: Checkpointed::new(Block::new(OWN_STATE_BYTES)),
            segments_done: 0,
            ports,
            measured: Measured::default(),
        }
    }

    pub fn job(&mut self, scene: Scene<'_>, job: &mut Job<'_>) -> Result<Flow, AccessError> {
        set_current_task(Some(self.next.owner));
        let finished = self.sections(scene, job);
        if finished == Ok(true) {
            let (release, end) = (scene.time(job.release()), scene.now());
            let response = end.saturating_sub(release);
            self.measured.response.record(response);
            self.measured.latency.record(nanos(job.latency()));
            self.measured.deadline_misses += u64::from(response > nanos(self.task.deadline));
            scene.lane().record(release, end, Kind::Job);
        }
        set_current_task(None);
        let more = finished? && self.measured.response.count() < self.jobs;
        Ok(if more { Flow::Continue } else { Flow::Stop })
    }

    /// Spreads the requests evenly among the segments, a request first. False if the run halted.
    fn sections(&mut self, scene: Scene<'_>, job: &mut Job<'_>) -> Result<bool, AccessError> {
        let (segments, requests) = (plan::segments(&self.task), plan::requests(&self.task));
        let (mut worked, mut requested, mut port, mut on_port) = (0, 0, 0, 0);
        while !scene.is_halted() {
            self.next.serial += 1;
            if requested < requests && requested * segments <= worked * requests {
                self.access(scene, job, port)?;
                (requested, on_port) = (requested + 1, on_port + 1);
                if on_port == self.ports[port].requests {
                    (port, on_port) = (port + 1, 0);
                }
            } else if worked < segments {
                let segment = nanos(self.task.segment);
                let length = segment.min(nanos(self.task.wcet) - worked * segment);
                let section =
                    Section::new(scene, self.next, None, false, length, job.faults_left());
                self.own.run(
                    job,
                    |copy| section.body(copy),
                    |_, copy, ()| section.test(copy),
                )?;
                (worked, self.segments_done) = (worked + 1, self.segments_done + 1);
            } else {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn access(
        &mut self,
        scene: Scene<'_>,
        job: &mut Job<'_>,
        port: usize,
    ) -> Result<(), AccessError> {
        let port = &mut self.ports[port];
        let (start, budget) = (scene.now(), job.faults_left());
        let global = matches!(port.target, Target::Global(_));
        let section = Section::new(
            scene,
            self.next,
            Some(port.resource),
            global,
            port.length,
            budget,
        );
        let body = |copy: &mut Block| section.body(copy);
        let result = match &mut port.target {
            Target::Local(local) => local.update(job, body, |_, copy, ()| section.test(copy)),
            Target::Global(handle) => {
                let (before, late_before) = (handle.counters(), handle.late_faults());
                let result = handle.update(job, body, |_, copy| section.test(copy));
                self.measured.faults_discarded += match before.zip(handle.counters()) {
                    Some(counters) => stale_faults(&section, counters, budget - job.faults_left()),
                    None => handle.late_faults() - late_before,
                };
                result
            }
        };
        let committed = result.is_ok();
        port.commits += u64::from(committed);
        let kind = Kind::Access {
            section: self.next,
            resource: port.resource,
            committed,
        };
        scene.lane().record(start, scene.now(), kind);
        if result == Err(AccessError::Evicted) {
            self.measured.failed_accesses += 1;
            return Ok(());
        }
        result
    }
}

/// The damaged copies among those that LEFT-RS itself counted as stale during one access.
fn stale_faults(section: &Section<'_>, (before, after): (Counters, Counters), charged: u32) -> u64 {
    let stale = after.data_reexecutions - before.data_reexecutions;
    let clean_lost = section
        .clean
        .load(Relaxed)
        .saturating_sub(after.commits - before.commits);
    let least = stale.saturating_sub(clean_lost);
    // An eviction throws away one copy or none, and the counters do not say which.
    let most = (stale + after.evictions - before.evictions).saturating_sub(clean_lost);
    section
        .damaged
        .load(Relaxed)
        .saturating_sub(charged.into())
        .clamp(least, most)
}
