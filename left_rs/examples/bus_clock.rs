//! A periodic loop locks on to a clock that is not its own, as an EtherCAT master must.
//!
//! The bus is simulated. Its clock runs fast, and its cycles begin 0.4 ms before the task's. Each
//! job measures how far its release is from the nearest cycle, and shifts the next release. The exit
//! status is 0 only if the loop has locked on.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use left_rs::{SetupError, Task, preflight};

/// The bus's cycle, in nanoseconds of its own clock.
const CYCLE: i64 = 1_000_000;
const DRIFT_PPM: i64 = 200;
/// No release comes sooner than `CYCLE - MAX_SHIFT` after the last, so the analysis takes that as
/// the task's period.
const MAX_SHIFT: i64 = 20_000;
const JOBS: u32 = 500;
/// The largest error, in nanoseconds, that counts as locked.
const LOCKED: i64 = 1_000;

struct Bus {
    started: Instant,
}

impl Bus {
    /// What the bus's clock showed at `instant`. A real master gets this from a slave's time stamp.
    fn time_at(&self, instant: Instant) -> i64 {
        let elapsed = (instant - self.started).as_nanos() as i64;
        400_000 + elapsed + elapsed * DRIFT_PPM / 1_000_000
    }
}

/// A proportional-integral controller. The integral learns the drift.
#[derive(Default)]
struct PhaseLock {
    drift: f64,
}

impl PhaseLock {
    /// How far to shift the next release, given how late this one was.
    fn shift(&mut self, error: i64) -> i64 {
        let wanted = -(error as f64 / 4.0 + self.drift) as i64;
        // While the shift is clamped the error says nothing about the drift.
        if wanted.abs() < MAX_SHIFT {
            self.drift += error as f64 / 64.0;
        }
        wanted.clamp(-MAX_SHIFT, MAX_SHIFT)
    }
}

fn main() -> Result<ExitCode, SetupError> {
    let bus = Bus {
        started: Instant::now(),
    };
    let mut task = Task::builder("bus")
        .cpu(preflight::usable_cpus()[0])
        .priority(80)
        .best_effort_if_refused()
        .period(Duration::from_nanos(CYCLE as u64))
        .start_at(bus.started)
        .prepare()?;

    let mut lock = PhaseLock::default();
    let mut errors = Vec::with_capacity(JOBS as usize);
    for _ in 0..JOBS {
        let mut job = task.next_job()?;
        // The release, not the time now: latency is noise that the controller should not follow.
        let error = (bus.time_at(job.release()) + CYCLE / 2) % CYCLE - CYCLE / 2;
        job.shift_next_release(lock.shift(error))?;
        errors.push(error);
    }
    task.detach()?;

    println!("  job  release after the bus's cycle");
    for job in [0, 10, 20, 30, 50, 100, errors.len() - 1] {
        println!("{job:>5}  {:>9.2} µs", errors[job] as f64 / 1e3);
    }
    // The median, since a stall of the machine lets the clocks drift apart for some jobs.
    let settled = &mut errors[JOBS as usize / 2..];
    settled.sort_by_key(|error| error.abs());
    let locked = settled[settled.len() / 2].abs() <= LOCKED;
    let verdict = if locked { "Locked" } else { "NOT LOCKED" };
    println!("\n{verdict} on to a clock that is {DRIFT_PPM} ppm fast.");
    let period = Duration::from_nanos((CYCLE - MAX_SHIFT) as u64);
    println!("For the analysis, this task's period is {period:?}.");
    Ok(ExitCode::from(u8::from(!locked)))
}
