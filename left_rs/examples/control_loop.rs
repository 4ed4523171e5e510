//! Four tasks on two cores keep one shared estimate while bits flip in their private copies.
//!
//! At the end the shared state is checked against counts that the tasks kept on their own. The
//! exit status is 0 only if the two agree exactly.
//!
//! With `--record FILE` it also writes a task-set file, for `left-rs analyze` and `left-rs plan`.

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use left_rs::{
    End, Flow, GlobalResource, HandleMonitor, Recording, Report, SetupError, Task, TaskBuilder,
    preflight,
};

const RUN_TIME: Duration = Duration::from_secs(3);
/// How long one execution of the critical section computes.
const SECTION: Duration = Duration::from_micros(40);
const FAULT_BUDGET: u32 = 3;
/// The chance, in percent, that an execution is hit while its job still has budget.
const FAULT_PERCENT: u64 = 30;
/// What a recording adds to the times that it has observed.
const MARGIN_PERCENT: u32 = 20;

struct Plan {
    name: &'static str,
    core: usize,
    priority: i32,
    period: Duration,
    step: u64,
}

const fn plan(name: &'static str, core: usize, priority: i32, ms: u64, step: u64) -> Plan {
    let period = Duration::from_millis(ms);
    Plan {
        name,
        core,
        priority,
        period,
        step,
    }
}

const PLANS: [Plan; 4] = [
    plan("motor", 0, 80, 2, 3),
    plan("odometry", 1, 70, 2, 5),
    plan("planner", 0, 50, 5, 7),
    plan("camera", 1, 40, 10, 11),
];

/// The shared state: how far each task has moved the estimate, and the sum of that.
#[derive(Clone, Copy, Default)]
struct Estimate {
    moved: [u64; PLANS.len()],
    position: u64,
}

impl Estimate {
    /// The acceptance test. A flip of any one bit breaks it.
    fn is_consistent(&self) -> bool {
        self.moved
            .iter()
            .fold(0_u64, |sum, &moved| sum.wrapping_add(moved))
            == self.position
    }

    fn flip_bit(&mut self, random: u64) {
        let word = self.moved.get_mut(random as usize % (PLANS.len() + 1));
        *word.unwrap_or(&mut self.position) ^= 1 << (random >> 58);
    }
}

/// What a task counts for itself, outside the shared state.
#[derive(Default)]
struct Own {
    updates: u64,
    flips: u64,
    random: u64,
}

impl Own {
    fn next_random(&mut self) -> u64 {
        self.random = self
            .random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        self.random ^ (self.random >> 32)
    }
}

fn spawn(
    index: usize,
    estimate: &GlobalResource<Estimate>,
    task: TaskBuilder,
) -> Result<(Task<Own>, HandleMonitor), SetupError> {
    let Plan { period, step, .. } = PLANS[index];
    let mut writer = estimate.handle()?;
    let monitor = writer.monitor();
    let own = Own {
        random: step,
        ..Own::default()
    };
    let task = task
        .fault_budget(FAULT_BUDGET)
        .spawn_periodic(period, own, move |own, job| {
            let mut flips_left = FAULT_BUDGET;
            let advance = |estimate: &mut Estimate| {
                let began = Instant::now();
                estimate.moved[index] += step;
                estimate.position += step;
                // Injecting is a side effect, on purpose: it happens anew in each execution.
                if flips_left > 0 && own.next_random() % 100 < FAULT_PERCENT {
                    estimate.flip_bit(own.next_random());
                    flips_left -= 1;
                    own.flips += 1;
                }
                while began.elapsed() < SECTION {}
            };
            writer.update(job, advance, |_, after, ()| after.is_consistent())?;
            own.updates += 1;
            Ok(Flow::Continue)
        })?;
    Ok((task, monitor))
}

/// Whether to run best-effort. Says why, and what would be better.
fn choose_best_effort() -> Result<bool, SetupError> {
    match preflight::check_priority(PLANS[0].priority) {
        Ok(()) => {}
        Err(error) if error.is_privilege() => {
            println!("No real-time privileges: {error}.");
            println!("Running best-effort: the state stays exact, but no time bound holds.\n");
            return Ok(true);
        }
        Err(error) => return Err(error),
    }
    if let Err(error) = left_rs::lock_memory() {
        println!("Memory is not locked: {error}.\n");
    }
    Ok(false)
}

/// Shows how much of the response times passed before the threads even ran, and why.
fn print_timing(reports: &[Report]) {
    println!("\n                          wake-up latency (µs)       response time (µs)");
    println!("task      late  skipped   median    99 %   worst   median    99 %   worst");
    for (plan, report) in PLANS.iter().zip(reports) {
        let (late, skipped) = (report.deadline_misses, report.skipped_releases);
        print!("{:<9} {late:>4} {skipped:>8}", plan.name);
        for (times, worst) in [
            (report.latency, report.worst_latency),
            (report.response, report.worst_response),
        ] {
            let [median, p99, worst] = [times.p50, times.p99, worst].map(|time| time.as_micros());
            print!(" {median:>8} {p99:>7} {worst:>7}");
        }
        println!();
    }
    println!(
        "\nA response time includes the latency: the wait for the kernel and for more urgent tasks."
    );
    println!(
        "After a wake-up that is a whole period late, the job is skipped and has no response time."
    );
    for check in preflight::checks() {
        let delays_wake_ups =
            ["preempt-rt", "virtual-machine", "idle-states"].contains(&check.name);
        let known = !check.detail.starts_with("unknown");
        if delays_wake_ups && known && check.status != preflight::Status::Ok {
            println!("Note: {}.", check.detail);
        }
    }
}

/// The file that `--record` names, if it was given.
fn parse_arguments() -> Result<Option<PathBuf>, &'static str> {
    match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [flag, file] if flag == "--record" && !file.as_encoded_bytes().starts_with(b"-") => {
            Ok(Some(file.into()))
        }
        _ => Err("the usage is: control_loop [--record FILE]"),
    }
}

fn run() -> Result<bool, Box<dyn Error>> {
    let record = parse_arguments()?.map(|file| (file, Recording::new()));
    let best_effort = choose_best_effort()?;
    let mut cpus = preflight::usable_cpus();
    // Honour `taskset`, which narrows the process but not what its threads could be pinned to.
    if let Ok(allowed) = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)) {
        cpus.retain(|&cpu| allowed.is_set(cpu) == Ok(true));
    }
    cpus.truncate(2);
    let mode = if best_effort {
        "best-effort".into()
    } else {
        format!("SCHED_FIFO on CPUs {cpus:?}")
    };
    println!("{} tasks, {mode}, for {RUN_TIME:?}\n", PLANS.len());

    let estimate = GlobalResource::builder(Estimate::default())
        .name("estimate")
        .build();
    let start = Instant::now() + Duration::from_millis(100);
    let tasks = PLANS.iter().enumerate().map(|(index, plan)| {
        let mut task = Task::builder(plan.name)
            .cpu(cpus[plan.core % cpus.len()])
            .priority(plan.priority)
            .best_effort(best_effort)
            .start_at(start);
        if let Some((_, recording)) = &record {
            task = task.record(recording);
        }
        spawn(index, &estimate, task)
    });
    let tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    std::thread::sleep(start + RUN_TIME - Instant::now());
    let finished: Vec<_> = tasks
        .into_iter()
        .map(|(task, monitor)| (task.stop(), monitor))
        .collect();

    println!("task      priority   jobs  bit flips  caught  overtakes  worst rounds");
    let shared = estimate.reader()?.read(|estimate| *estimate);
    let mut exact = shared.is_consistent();
    let mut expected = 0;
    for ((plan, (task, monitor)), moved) in PLANS.iter().zip(&finished).zip(shared.moved) {
        let (report, counters) = (task.report, monitor.counters());
        println!(
            "{:<9} {:>8} {:>6} {:>10} {:>7} {:>10} {:>13}",
            plan.name,
            plan.priority,
            report.jobs,
            task.state.flips,
            report.faults,
            counters.overtakes,
            counters.worst_rounds,
        );
        expected += task.state.updates * plan.step;
        exact &= moved == task.state.updates * plan.step;
        exact &= report.jobs > 0 && report.failed_jobs == 0 && matches!(task.end, End::Stopped);
    }
    println!("\nFlips that were not caught hit a copy that was stale, and thrown away anyway.");
    let reports: Vec<_> = finished.iter().map(|(task, _)| task.report).collect();
    print_timing(&reports);
    let verdict = if exact { "exact" } else { "WRONG" };
    println!(
        "\nShared position {}, the tasks' own count {expected}: {verdict}",
        shared.position
    );
    if let Some((file, recording)) = record {
        let written = std::fs::write(&file, recording.task_set(MARGIN_PERCENT)?);
        written.map_err(|error| format!("could not write {file:?}: {error}"))?;
        println!("Wrote the task set to {file:?}.");
    }
    Ok(exact)
}

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
