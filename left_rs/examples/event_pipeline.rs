//! An event-driven pipeline on threads that the program already has.
//!
//! A source sends samples to two workers. Each worker keeps its own loop and channel, and opens a
//! job for each event: it adds the sample to a private sum, then to the totals that both share.

use std::error::Error;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use left_rs::{AdoptedTask, Checkpointed, GlobalResource, Handle, Task, preflight};

type Failure = Box<dyn Error + Send + Sync>;

const PRIORITIES: [i32; 2] = [50, 51];
const EVENTS: u64 = 800;
const FAULT_EVERY: u64 = 25;

struct Event {
    sample: u64,
    at: Instant,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Totals {
    events: u64,
    sum: u64,
}

/// A worker's loop. Returns its private sum.
fn work(
    mut task: AdoptedTask,
    mut totals: Handle<Totals>,
    events: Receiver<Event>,
) -> Result<u64, Failure> {
    let mut own_sum = Checkpointed::new(0_u64);
    task.attach()?;
    // Wait between jobs, never inside one: a job is protected from its release until it sleeps.
    for Event { sample, at } in events {
        let mut job = task.job_released_at(at)?;

        // An injected fault is transient: it flips a bit in the section's first run only.
        let mut flip = u64::from(sample % FAULT_EVERY == 0) << 40;
        own_sum.run(
            &mut job,
            |sum| *sum += sample ^ std::mem::take(&mut flip),
            |before, after, ()| *after == before + sample,
        )?;

        let mut flip = u64::from(sample % FAULT_EVERY == 0) << 40;
        totals.update(
            &mut job,
            |totals| {
                totals.events += 1;
                totals.sum += sample ^ std::mem::take(&mut flip);
            },
            |before, after, ()| after.sum == before.sum + sample,
        )?;
    }
    Ok(own_sum.into_inner())
}

fn main() -> Result<(), Failure> {
    let best_effort = match preflight::check_priority(PRIORITIES[1]) {
        Ok(()) => false,
        Err(error) if error.is_privilege() => {
            println!("running best-effort, with no time bound: {error}");
            true
        }
        Err(error) => return Err(error.into()),
    };
    let cpus = preflight::usable_cpus();
    let totals = GlobalResource::new(Totals::default());

    let (mut inboxes, mut workers) = (Vec::new(), Vec::new());
    for (priority, &cpu) in PRIORITIES.into_iter().zip(cpus.iter().cycle()) {
        let task = Task::builder("worker")
            .cpu(cpu)
            .priority(priority)
            .best_effort(best_effort)
            .fault_budget(2)
            .prepare()?;
        let (monitor, handle) = (task.monitor(), totals.handle()?);
        let (inbox, events) = sync_channel(16);
        inboxes.push(inbox);
        workers.push((thread::spawn(|| work(task, handle, events)), monitor));
    }

    for (sample, inbox) in (1..=EVENTS).zip(inboxes.iter().cycle()) {
        let at = Instant::now();
        if inbox.send(Event { sample, at }).is_err() {
            break; // The worker failed, and joining it says why.
        }
        thread::sleep(Duration::from_millis(1));
    }
    drop(inboxes);

    let (mut private_sums, mut faults) = (0, 0);
    for (worker, monitor) in workers {
        private_sums += worker.join().map_err(|_| "a worker panicked")??;
        let report = monitor.report();
        faults += report.faults;
        println!(
            "{} jobs, {} faults rolled back, worst response {:?}, real-time: {}",
            report.jobs, report.faults, report.worst_response, report.real_time
        );
    }

    let found = totals.reader()?.read(|totals| *totals);
    let expected = Totals {
        events: EVENTS,
        sum: (1..=EVENTS).sum(),
    };
    println!("{found:?}");
    // A fault in a run that was overtaken is not charged, so only the private ones are certain.
    if found != expected || private_sums != expected.sum || faults < EVENTS / FAULT_EVERY {
        return Err(format!("expected {expected:?}; the private sums make {private_sums}").into());
    }
    Ok(())
}
