//! What it costs to release a job.

use std::time::Duration;

use anyhow::Result;
use left_rs::{Flow, Task};

use crate::distribution::Distribution;
use crate::time::{self, nanos};

const PERIOD: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Samples {
    latency: Distribution,
    release: Distribution,
    last_cpu_time: Option<u64>,
}

/// Runs an empty periodic task on each CPU. Returns its latencies, and its processor time a job.
pub fn measure(
    cpus: &[usize],
    priority: i32,
    duration: Duration,
) -> Result<(Distribution, Distribution)> {
    let jobs = nanos(duration).div_ceil(nanos(PERIOD)).max(2);
    let spawn = |&cpu: &usize| {
        // The offset makes the first job wake from a sleep, like the others.
        let task = Task::builder("calibrate")
            .cpu(cpu)
            .priority(priority)
            .offset(10 * PERIOD);
        task.spawn_periodic(PERIOD, Samples::default(), move |samples, job| {
            let now = time::thread_cpu();
            samples.latency.record(nanos(job.latency()));
            if let Some(last) = samples.last_cpu_time.replace(now) {
                samples.release.record(now - last);
            }
            Ok(if samples.latency.count() < jobs {
                Flow::Continue
            } else {
                Flow::Stop
            })
        })
    };
    let mut all = Samples::default();
    for task in cpus.iter().map(spawn).collect::<Result<Vec<_>, _>>()? {
        let samples = task.join().state;
        all.latency.merge(&samples.latency);
        all.release.merge(&samples.release);
    }
    Ok((all.latency, all.release))
}
