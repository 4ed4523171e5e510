//! An urgent task that waits for a less urgent one which is running, so that a loan gains nothing.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;
use left_rs_harness::time;

use super::LOW_PRIORITY;
use super::mapped::Mapped;
use super::peer::Peer;
use super::resource::{Kind, Resource};
use crate::events::EventCount;
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::compute;

const SECTION: Duration = Duration::from_micros(500);
/// The first is not timed, since after a `fork` both processes take page faults.
const ENCOUNTERS: u32 = 11;

/// One slice with the holder in another process.
pub fn holder_in_peer(kind: Kind, cpus: [usize; 2]) -> Result<Samples> {
    let stage = Stage::new(kind)?;
    let peer = Peer::start(|link| {
        link.ready();
        machine::run(vec![stage.holder(cpus[0])]).map(drop)
    })?;
    peer.wait_for(1)?;
    let samples = machine::run(vec![stage.waiter(cpus[1])])?;
    peer.finish()?;
    stage.resource.check(0)?;
    Ok(samples.into_iter().collect())
}

/// One slice with the holder in this process.
pub fn holder_in_thread(kind: Kind, cpus: [usize; 2]) -> Result<Samples> {
    let stage = Stage::new(kind)?;
    let samples = machine::run(vec![stage.holder(cpus[0]), stage.waiter(cpus[1])])?;
    stage.resource.check(0)?;
    Ok(samples.into_iter().collect())
}

#[derive(Default)]
struct Cues {
    waiter_ready: EventCount,
    holder_inside: EventCount,
    holder_done: EventCount,
    /// In nanoseconds from the origin.
    body_ended: AtomicU64,
}

struct Stage {
    resource: Resource,
    cues: Mapped<Cues>,
    /// The clock is the same in both processes.
    origin: Instant,
}

impl Stage {
    fn new(kind: Kind) -> Result<Self> {
        Ok(Self {
            resource: Resource::new(kind)?,
            cues: Mapped::new(Cues::default())?,
            origin: Instant::now(),
        })
    }

    fn holder(&self, cpu: usize) -> Worker<'_, Samples> {
        Worker::new(machine::real_time(cpu).priority(LOW_PRIORITY), |task| {
            let (mut user, cues) = (self.resource.user()?, &*self.cues);
            for encounter in 1..=ENCOUNTERS {
                cues.waiter_ready.wait_for(encounter)?;
                let mut body_ended = None;
                user.update(&mut task.job()?, |_| {
                    // It runs again only after an eviction.
                    if body_ended.is_none() {
                        cues.holder_inside.raise();
                        compute(SECTION);
                        body_ended = Some(self.origin.elapsed());
                    }
                })?;
                cues.body_ended
                    .store(body_ended.map_or(0, time::nanos), SeqCst);
                cues.holder_done.raise();
            }
            Ok(Samples::default())
        })
    }

    /// Each sample runs from the end of the holder's body to the end of the waiter's update.
    fn waiter(&self, cpu: usize) -> Worker<'_, Samples> {
        Worker::new(machine::real_time(cpu), |task| {
            let (mut user, cues) = (self.resource.user()?, &*self.cues);
            let mut samples = Samples::with_room(ENCOUNTERS as usize);
            for encounter in 1..=ENCOUNTERS {
                let mut job = task.job()?;
                cues.waiter_ready.raise();
                cues.holder_inside.wait_for(encounter)?;
                let began = Instant::now();
                let ended = user.update(&mut job, |_| ())?;
                cues.holder_done.wait_for(encounter)?;
                let body_ended = self.origin + Duration::from_nanos(cues.body_ended.load(SeqCst));
                // If the machine paused the holder until it was evicted, the whole wait counts.
                let from = if body_ended < ended {
                    body_ended
                } else {
                    began
                };
                if encounter > 1 {
                    samples.add(ended - from, 1);
                }
            }
            Ok(samples)
        })
    }
}
