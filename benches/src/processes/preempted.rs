//! An ordinary process that is preempted in its update, beside a busy one.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::controller::controller;
use super::peer::Peer;
use super::resource::{Kind, Resource};
use crate::machine;
use crate::samples::Samples;
use crate::work::compute;

const SECTION: Duration = Duration::from_micros(20);
const BETWEEN_SECTIONS: Duration = Duration::from_micros(100);

/// All three processes are on one CPU. If the controller only sleeps, the busy one may run first.
pub fn preempted(kind: Kind, cpu: usize) -> Result<Samples> {
    let resource = &Resource::new(kind)?;
    let writer = Peer::start(|link| {
        machine::pin(cpu)?;
        let (mut task, mut user) = (machine::best_effort().prepare()?, resource.user()?);
        link.ready();
        while !link.is_over() {
            user.update(&mut task.job()?, |_| compute(SECTION))?;
            compute(BETWEEN_SECTIONS);
        }
        Ok(())
    })?;
    let busy = Peer::start(|link| {
        machine::pin(cpu)?;
        link.ready();
        while !link.is_over() {}
        Ok(())
    })?;
    writer.wait_for(1)?;
    busy.wait_for(1)?;
    let controller = controller(cpu, resource, Instant::now(), Duration::ZERO);
    let samples = machine::run(vec![controller])?;
    busy.finish()?;
    writer.finish()?;
    resource.check(0)?;
    Ok(samples.into_iter().collect())
}
