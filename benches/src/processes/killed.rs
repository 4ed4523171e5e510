//! The first update after a process has died with requests in the queue.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use left_rs::{GlobalResource, Task, inspect_shared};

use super::LOW_PRIORITY;
use super::mapped::Mapped;
use super::peer::{Link, Peer, wait_until};
use super::resource::{Kind, Resource, User};
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::shared::Name;

/// That of a shared resource with the default settings.
pub const OVERRUN_LIMIT: Duration = Duration::from_millis(10);
/// Each request sleeps for less than the limit, and then joins again. So the queue stays full
/// however long it takes to fill, whereas a head that slept for good would be evicted.
const SECTION: Duration = Duration::from_millis(5);
const SPIN_LIMIT: Duration = Duration::from_micros(20);
const ATTEMPTS: usize = 100;

/// One sample: the survivor's update, once the peer has been reaped.
pub fn killed(kind: Kind, cpu: usize, queued: usize) -> Result<Samples> {
    for _ in 0..ATTEMPTS {
        if let Some(samples) = attempt(kind, cpu, queued)? {
            return Ok(samples);
        }
    }
    bail!("no peer died with {queued} requests in the queue")
}

/// `None` if the kill came just as one of the peer's threads was between two requests.
fn attempt(kind: Kind, cpu: usize, queued: usize) -> Result<Option<Samples>> {
    let name = Name::new()?;
    let resource = &Resource::with(kind, GlobalResource::shared(&name).writers(queued + 1))?;
    let is_full = || {
        // A mutex does not show its queue. That every thread is at work has to do.
        if kind == Kind::Mutex {
            return Ok(true);
        }
        let info = inspect_shared(&name)?;
        ensure!(
            info.overrun_limit == OVERRUN_LIMIT,
            "the default limit has changed"
        );
        Ok(info.queue.len() == queued)
    };
    let watched = Mapped::new(AtomicBool::new(false))?;
    let peer = Peer::start(|link| {
        wait_until(|| Ok(watched.load(SeqCst)))?;
        let requesters = (0..queued).map(|_| Ok(requester(resource.user()?, link)));
        machine::run(requesters.collect::<Result<_>>()?).map(drop)
    })?;
    // Taken later, its slot would be a dead one's, and that request would go with it.
    let mut survivor = resource.user()?;
    // The peer's threads can keep every CPU from an ordinary one, so they start after the killer.
    machine::run_one(machine::real_time(cpu), |task| {
        watched.store(true, SeqCst);
        let full = peer.wait_for(queued).and_then(|()| wait_until(is_full));
        peer.kill()?;
        task.detach()?;
        full
    })?;
    drop(peer);
    if !is_full()? {
        return Ok(None);
    }
    drop(name);
    let mut samples = Samples::with_room(1);
    let time = machine::run_one(machine::real_time(cpu), |task| {
        let mut job = task.job()?;
        let began = Instant::now();
        Ok(survivor.update(&mut job, |_| ())? - began)
    })?;
    samples.add(time, 1);
    drop(survivor);
    resource.check(queued as u64)?;
    Ok(Some(samples))
}

/// An ordinary task would put off joining, and a pinned one would wait at the gate.
fn requester<'a>(mut user: User<'a>, link: &'a Link) -> Worker<'a, ()> {
    let task = Task::builder("bench").priority(LOW_PRIORITY);
    Worker::new(task.spin_limit(SPIN_LIMIT), move |task| {
        link.ready();
        loop {
            user.update(&mut task.job()?, |_| std::thread::sleep(SECTION))?;
        }
    })
}
