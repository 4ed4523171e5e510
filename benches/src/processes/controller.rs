//! An urgent periodic task, whose updates are timed.

use std::time::{Duration, Instant};

use super::resource::Resource;
use crate::machine::{self, Worker};
use crate::samples::Samples;
use crate::work::compute;

const PERIOD: Duration = Duration::from_millis(1);
/// These jobs are not timed, since after a `fork` both processes take page faults.
const WARM_UP: usize = 10;
const JOBS: usize = 100;

/// One slice of jobs, each with an update of length `section`. Controllers with the same `start`
/// are released together.
pub fn controller(
    cpu: usize,
    resource: &Resource,
    start: Instant,
    section: Duration,
) -> Worker<'_, Samples> {
    let task = machine::real_time(cpu).period(PERIOD).start_at(start);
    Worker::new(task, move |task| {
        let (mut user, mut samples) = (resource.user()?, Samples::with_room(JOBS));
        for number in 0..WARM_UP + JOBS {
            let mut job = task.next_job()?;
            let began = Instant::now();
            let ended = user.update(&mut job, |_| compute(section))?;
            if number >= WARM_UP {
                samples.add(ended - began, 1);
            }
        }
        // Less urgent threads go on here, and a real-time thread's exit can starve them.
        task.detach()?;
        Ok(samples)
    })
}
