//! Two processes, each with a task on both CPUs, that share two resources.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::LOW_PRIORITY;
use super::controller::controller;
use super::peer::{Link, Peer};
use super::resource::{Kind, Resource};
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::compute;

const PLANNER_SECTION: Duration = Duration::from_micros(100);
const CONTROLLER_SECTION: Duration = Duration::from_micros(5);

/// Each controller uses the resource of the other CPU's planner. So when both preempt a planner in
/// its update, each waits for a task that the other keeps from running.
pub fn crossed(kind: Kind, cpus: [usize; 2]) -> Result<Samples> {
    let resources = &[Resource::new(kind)?, Resource::new(kind)?];
    let peer = Peer::start(|link| {
        let planners = [0, 1].map(|side| planner(cpus[side], &resources[side], link));
        machine::run(planners.into()).map(drop)
    })?;
    peer.wait_for(2)?;
    let start = Instant::now();
    let controllers =
        [0, 1].map(|side| controller(cpus[side], &resources[1 - side], start, CONTROLLER_SECTION));
    let samples = machine::run(controllers.into())?;
    peer.finish()?;
    resources
        .iter()
        .try_for_each(|resource| resource.check(0))?;
    Ok(samples.into_iter().collect())
}

fn planner<'a>(cpu: usize, resource: &'a Resource, link: &'a Link) -> Worker<'a, ()> {
    let task = machine::real_time(cpu).priority(LOW_PRIORITY);
    Worker::new(task, move |task| {
        let (mut user, mut random) = (resource.user()?, ChaCha8Rng::seed_from_u64(cpu as u64));
        link.ready();
        while !link.is_over() {
            user.update(&mut task.job()?, |_| compute(PLANNER_SECTION))?;
            // At random, so that it does not fall into step with the controllers.
            std::thread::sleep(Duration::from_micros(random.random_range(200..400)));
        }
        Ok(task.detach()?)
    })
}
