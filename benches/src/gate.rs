//! How long a more urgent job interrupts a global access, before it lends its priority at the gate.
//! Other cores see that time as a longer critical section.

use std::time::{Duration, Instant};

use anyhow::Result;
use left_rs::{Flow, GlobalResource};

use crate::machine::{self, PRIORITY};
use crate::samples::Samples;

const PERIOD: Duration = Duration::from_micros(200);
const RELEASES: usize = 50;

/// Each sample is the longest gap that a body sees in the clock while a periodic job is released
/// on its CPU: the timer interrupt, two context switches, and the futex call between them.
pub fn interruptions(cpu: usize) -> Result<Samples> {
    let urgent = machine::real_time(cpu).priority(PRIORITY + 1);
    let urgent = urgent.spawn_periodic(PERIOD, (), |(), _| Ok(Flow::Continue))?;
    let (monitor, mut handle) = (urgent.monitor(), GlobalResource::new(()).handle()?);
    machine::run_one(machine::real_time(cpu), move |task| {
        let (mut job, mut samples) = (task.job()?, Samples::with_room(RELEASES));
        for _ in 0..RELEASES {
            let waits = monitor.report().gate_waits;
            let watch = |(): &mut ()| {
                let (began, mut longest) = (Instant::now(), Duration::ZERO);
                let (mut last, mut released) = (began, false);
                while !released && last - began < Duration::from_secs(1) {
                    released = monitor.report().gate_waits > waits;
                    let now = Instant::now();
                    longest = longest.max(now - std::mem::replace(&mut last, now));
                }
                longest
            };
            samples.add(handle.update_untested(&mut job, watch)?, 1);
        }
        Ok(samples)
    })
}
