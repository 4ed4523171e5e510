//! A controller shares a plan with a planner in another process, which is killed again and again.
//!
//! They share it first through left-rs, and then through a robust pthread mutex. The exit status is
//! 0 only if the state under left-rs was always whole, and is exact at the end.

mod robust_mutex;

use std::error::Error;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};
use left_rs::{AccessError, End, Flow, GlobalResource, Job, Task, preflight};

use robust_mutex::RobustMutex;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KILLS: u32 = 200;
const PERIOD: Duration = Duration::from_millis(1);
const OVERRUN_LIMIT: Duration = Duration::from_micros(500);
const WAYPOINTS: usize = 50;
/// How long the planner computes each waypoint. Between two plans it sleeps as long as one takes.
const WAYPOINT_TIME: Duration = Duration::from_micros(2);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct State {
    /// The controller's steps.
    steps: u64,
    /// The planner's plans.
    plans: u64,
    /// Each holds the number of the plan that it belongs to.
    waypoints: [u64; WAYPOINTS],
}

impl State {
    fn plan(&mut self) {
        self.plans += 1;
        for waypoint in &mut self.waypoints {
            let began = Instant::now();
            while began.elapsed() < WAYPOINT_TIME {}
            *waypoint = self.plans;
        }
    }

    /// Returns whether the plan was whole. It mends a torn one, so that each is counted once.
    fn step(&mut self) -> bool {
        self.steps += 1;
        let whole = [self.plans; WAYPOINTS];
        std::mem::replace(&mut self.waypoints, whole) == whole
    }
}

/// What the controller notes for itself, outside the shared state.
struct Notes {
    /// How long each of its updates took.
    delays: Vec<Duration>,
    torn: u64,
}

/// The second process. It plans until it is killed.
fn planner(resource: Option<&str>) -> Result<bool> {
    // SAFETY: this only asks the kernel to kill us if the controller's process ends first.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL, 0, 0, 0) };
    let mut plan: Box<dyn FnMut() -> Result<()>> = if let Some(name) = resource {
        let mut writer = GlobalResource::<State>::shared(name).open()?.handle()?;
        let mut task = Task::builder("planner").best_effort(true).prepare()?;
        Box::new(
            move || match writer.update_untested(&mut task.job()?, State::plan) {
                // It is an ordinary process, so it may lose its CPU for longer than the limit.
                Ok(()) | Err(AccessError::Evicted) => Ok(()),
                Err(error) => Err(error.into()),
            },
        )
    } else {
        let mutex = RobustMutex::from_standard_input()?;
        Box::new(move || {
            mutex.with(State::plan);
            Ok(())
        })
    };
    plan()?;
    println!("planning");
    loop {
        sleep(WAYPOINT_TIME * WAYPOINTS as u32);
        plan()?;
    }
}

/// Starts a planner, lets it work for `time`, and kills it.
fn start_and_kill(command: &mut Command, time: Duration) -> Result<()> {
    let mut child: Child = command.stdout(Stdio::piped()).spawn()?;
    if let Some(output) = &mut child.stdout {
        // One that ends without a word shows in its status.
        let _ = std::io::Read::read(output, &mut [0]);
    }
    sleep(time);
    child.kill()?;
    match child.wait()? {
        status if status.signal() == Some(libc::SIGKILL) => Ok(()),
        status => Err(format!("the planner ended with {status}").into()),
    }
}

/// Runs the controller, with `step` in each job, while planners come and go.
fn trial(
    planner: &mut Command,
    mut step: impl FnMut(&mut Job<'_>) -> std::result::Result<bool, AccessError> + Send + 'static,
) -> Result<Notes> {
    let notes = Notes {
        delays: Vec::with_capacity(1 << 20),
        torn: 0,
    };
    let controller = Task::builder("controller")
        .cpu(preflight::usable_cpus()[0])
        .priority(80)
        .best_effort_if_refused()
        .spawn_periodic(PERIOD, notes, move |notes, job| {
            let began = Instant::now();
            let whole = step(job)?;
            notes.delays.push(began.elapsed());
            notes.torn += u64::from(!whole);
            Ok(Flow::Continue)
        })?;
    for kill in 0..KILLS {
        if INTERRUPTED.load(Relaxed) {
            return Err("interrupted".into());
        }
        start_and_kill(planner, PERIOD * 2 + PERIOD * kill / KILLS)?;
        // The controller, and not the next planner, finds what this one has left.
        let (monitor, began) = (controller.monitor(), Instant::now());
        let jobs = monitor.report().jobs;
        while monitor.report().jobs < jobs + 2 {
            if began.elapsed() > Duration::from_secs(30) {
                return Err("the controller has stopped".into());
            }
            sleep(PERIOD);
        }
    }
    let finished = controller.stop();
    match finished.end {
        End::Stopped => Ok(finished.state),
        end => Err(format!("the controller ended: {end:?}").into()),
    }
}

fn print_row(name: &str, notes: &mut Notes) {
    notes.delays.sort();
    let Notes { delays, torn } = notes;
    let [p99, worst] =
        [99, 100].map(|percent| delays[(delays.len() - 1) * percent / 100].as_micros());
    println!("{name:<12} {KILLS:>6} {torn:>12} {p99:>10} µs {worst:>10} µs");
}

/// Removes the resource however this program ends, short of being killed itself.
struct Remove<'a>(&'a str);

impl Drop for Remove<'_> {
    fn drop(&mut self) {
        let _ = left_rs::remove_shared(self.0);
    }
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

extern "C" fn note_interrupt(_: i32) {
    INTERRUPTED.store(true, Relaxed);
}

fn compare() -> Result<bool> {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::signal(signal, note_interrupt as extern "C" fn(i32) as usize) };
    }
    if let Err(error) = preflight::check_priority(80) {
        println!("The controller runs best-effort, so its delays have no bound: {error}.\n");
    }
    println!(
        "A controller updates the state every {PERIOD:?}. The planner is killed {KILLS} times.\n"
    );
    println!("               kills  torn states     p99 delay   worst delay");
    let program = std::env::current_exe()?;

    let name = format!("survive-a-crash.{}", std::process::id());
    let _remove = Remove(&name);
    let resource = GlobalResource::shared(&name)
        .overrun_limit(OVERRUN_LIMIT)
        .open_or_create(State::zeroed())?;
    let mut writer = resource.handle()?;
    let mut ours = trial(
        Command::new(&program).args(["planner", &name]),
        move |job| writer.update_untested(job, State::step),
    )?;
    print_row("left-rs", &mut ours);

    let (mutex, file) = RobustMutex::create()?;
    let mut theirs = trial(
        Command::new(&program).arg("planner").stdin(file),
        move |_| Ok(mutex.with(State::step)),
    )?;
    print_row("robust mutex", &mut theirs);

    println!(
        "\nA delay is the time of the controller's update. Under both, the kernel tells it at once\n\
         that the planner is dead. But the mutex comes with whatever the planner had half written.\n\
         Longer delays come from the machine: see `left-rs doctor`.\n"
    );
    let (state, commits) = resource
        .reader()?
        .read_numbered(|state, commits| (*state, commits));
    let (State { steps, plans, .. }, counted) = (state, ours.delays.len() as u64);
    let exact = ours.torn == 0 && steps == counted && commits == steps + plans;
    let verdict = if exact { "exact" } else { "WRONG" };
    println!(
        "left-rs holds {steps} of {counted} steps and {plans} plans, after {commits} commits: {verdict}"
    );
    Ok(exact)
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let result = match arguments.first().map(String::as_str) {
        Some("planner") => planner(arguments.get(1).map(String::as_str)),
        _ => compare(),
    };
    match result {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
