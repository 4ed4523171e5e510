//! The job of one task. Nothing here allocates or does I/O once the worker is built.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use left_rs::analysis::Task;
use left_rs::{AccessError, Checkpointed, Counters, Flow, Job};
use rand::Rng;

use super::block::{Block, Stamp};
use super::clock::RunClock;
use super::event::{Kind, SectionId};
use super::ports::{Port, Target};
use super::section::{Section, Subject};
use super::shared::set_current_task;
use super::{Measured, plan};
use crate::protocols::Access;
use crate::time::nanos;

const OWN_STATE_BYTES: usize = 64;

pub struct Worker<A> {
    task: Task,
    jobs: u64,
    next: SectionId,
    /// How long after its release the next job becomes ready.
    delay: u64,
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
            delay: nanos(task.jitter),
            own: Checkpointed::new(Block::new(OWN_STATE_BYTES)),
            segments_done: 0,
            ports,
            measured: Measured::default(),
        }
    }

    /// How long after the run's start the first job becomes ready.
    pub fn first_delay(&self) -> Duration {
        Duration::from_nanos(self.delay)
    }

    pub fn job(&mut self, clock: RunClock<'_>, job: &mut Job<'_>) -> Result<Flow, AccessError> {
        set_current_task(Some(self.next.owner));
        let finished = self.sections(clock, job);
        if finished == Ok(true) {
            let (release, end) = (self.release(), clock.now());
            let response = end.saturating_sub(release);
            self.measured.response.record(response);
            self.measured.latency.record(nanos(job.latency()));
            self.measured.deadline_misses += u64::from(response > nanos(self.task.deadline));
            clock.run.current_thread().record(release, end, Kind::Job);
            self.delay_next_job(clock, job);
        }
        set_current_task(None);
        let more = finished? && self.measured.response.count() < self.jobs;
        Ok(if more { Flow::Continue } else { Flow::Stop })
    }

    /// Of the first job that has not ended, without its jitter.
    fn release(&self) -> u64 {
        self.measured.response.count() * nanos(self.task.period)
    }

    /// Jitter moves the thread's wake-up. Sleeping inside the job would take it past the gate.
    fn delay_next_job(&mut self, clock: RunClock<'_>, job: &mut Job<'_>) {
        let jitter = nanos(self.task.jitter);
        if jitter == 0 {
            return;
        }
        // The worst case is a late job followed by a punctual one, so both ends are likely.
        let random = &mut clock.run.current_thread().random;
        self.delay = [0, jitter, random.random_range(0..=jitter)][random.random_range(0..3)];
        let wanted = self.release().saturating_add(self.delay);
        let unshifted = clock
            .time(job.release())
            .saturating_add(nanos(self.task.period));
        job.shift_next_release(wanted.wrapping_sub(unshifted) as i64)
            .expect("the task is periodic");
    }

    /// Spreads the accesses evenly among the segments, an access first. False if the run halted.
    fn sections(&mut self, clock: RunClock<'_>, job: &mut Job<'_>) -> Result<bool, AccessError> {
        let (segments, accesses) = (plan::segments(&self.task), plan::accesses(&self.task));
        let (mut worked, mut accessed, mut port, mut on_port) = (0, 0, 0, 0);
        while !clock.is_halted() {
            self.next.serial += 1;
            if accessed < accesses && accessed * segments <= worked * accesses {
                self.access(clock, job, port)?;
                (accessed, on_port) = (accessed + 1, on_port + 1);
                if on_port == self.ports[port].count {
                    (port, on_port) = (port + 1, 0);
                }
            } else if worked < segments {
                let segment = nanos(self.task.segment);
                let length = segment.min(nanos(self.task.wcet) - worked * segment);
                let budget = job.faults_left();
                let section = Section::new(clock, self.next, Subject::OwnState, length, budget);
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
        clock: RunClock<'_>,
        job: &mut Job<'_>,
        port: usize,
    ) -> Result<(), AccessError> {
        let port = &mut self.ports[port];
        let (start, budget) = (clock.now(), job.faults_left());
        let subject = match port.target {
            Target::Local(_) => Subject::Local(port.resource),
            _ => Subject::Global(port.resource),
        };
        let section = Section::new(clock, self.next, subject, port.length, budget);
        let body = |copy: &mut Block| section.body(copy);
        let result = match &mut port.target {
            Target::Local(local) => local.update(job, body, |_, copy, ()| section.test(copy)),
            Target::Reader(reader) => {
                let began = Stamp::now();
                reader.read(|state| section.read(state, began));
                Ok(())
            }
            Target::Global(handle) if port.is_read => {
                handle.update(job, |copy| section.read(copy, copy.began), |_, _| true)
            }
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
        port.commits += u64::from(committed && !port.is_read);
        self.measured.reads += u64::from(port.is_read);
        self.measured.corrupt_reads += u64::from(section.read_damage.load(Relaxed));
        if !matches!(port.target, Target::Reader(_)) {
            let kind = Kind::Access {
                section: self.next,
                resource: port.resource,
                committed,
            };
            clock.run.current_thread().record(start, clock.now(), kind);
        }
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
