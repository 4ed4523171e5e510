//! A control loop that shared its state through `Arc<Mutex<Axis>>`, ported line by line.
//!
//! Each "Was" comment shows the line that the code below it replaces. The port also gains
//! something: a step that comes out wrong is rolled back and runs again.

use std::error::Error;
use std::time::Duration;

use left_rs::{End, Flow, GlobalResource, Task, preflight};

const PRIORITY: i32 = 60;
const STEPS: u32 = 1000;
const FAULT_EVERY: u32 = 100;
const MAX_MOVE: f64 = 0.5;
const TARGET: f64 = 10.0;

#[derive(Clone, Copy, Debug, Default)]
struct Axis {
    target: f64,
    position: f64,
    steps: u32,
}

impl Axis {
    fn step(&mut self) {
        self.position += (0.1 * (self.target - self.position)).clamp(-MAX_MOVE, MAX_MOVE);
        self.steps += 1;
    }

    fn can_follow(&self, before: &Self) -> bool {
        self.steps == before.steps + 1 && (self.position - before.position).abs() < 2.0 * MAX_MOVE
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let best_effort = match preflight::check_priority(PRIORITY) {
        Ok(()) => false,
        Err(error) if error.is_privilege() => {
            println!("running best-effort, with no time bound: {error}");
            true
        }
        Err(error) => return Err(error.into()),
    };
    let cpu = *preflight::usable_cpus().last().ok_or("no usable CPU")?;

    // Was: Arc::new(Mutex::new(Axis::default())), and an Arc::clone for each thread.
    let axis = GlobalResource::new(Axis::default());
    let mut controller = axis.handle()?;
    let mut panel = axis.updater(Duration::from_secs(5))?;
    let mut display = axis.reader()?;

    // Was: thread::spawn(move || loop { …; thread::sleep(period) }).
    let control = Task::builder("control")
        .cpu(cpu)
        .priority(PRIORITY)
        .best_effort(best_effort)
        .fault_budget(1)
        .stop_on_error(true)
        .spawn_periodic(Duration::from_millis(1), (), move |_, job| {
            // An injected fault is transient: it strikes a job's first run only.
            let mut fault_pending = true;
            // Was: axis.lock().unwrap().step().
            let step = |axis: &mut Axis| {
                axis.step();
                if axis.steps % FAULT_EVERY == 0 && std::mem::take(&mut fault_pending) {
                    axis.position += 1e6;
                }
                // Return what the loop needs: only the committed run's value comes back.
                axis.steps == STEPS
            };
            let done = controller.update(job, step, |before, after, _| after.can_follow(before))?;
            Ok(if done { Flow::Stop } else { Flow::Continue })
        })?;

    // Was: axis.lock().unwrap().target = TARGET.
    panel.update_untested(|axis| axis.target = TARGET)?;

    // Was: *axis.lock().unwrap(), which could hold up the controller. A read cannot.
    let mut furthest = 0.0_f64;
    for _ in 0..90 {
        furthest = furthest.max(display.read(|axis| axis.position));
        std::thread::sleep(Duration::from_millis(10));
    }

    let finished = control.join();
    let (last, report) = (display.read(|axis| *axis), finished.report);
    println!(
        "{last:?}\n{} jobs, {} faults rolled back, worst response {:?}, real-time: {}",
        report.jobs, report.faults, report.worst_response, report.real_time
    );
    if !matches!(finished.end, End::Completed) {
        return Err(format!("the controller ended with {:?}", finished.end).into());
    }
    if u64::from(last.steps) != report.jobs || last.target != TARGET {
        return Err("an update was lost".into());
    }
    if report.faults == 0 || furthest.max(last.position) > TARGET {
        return Err("a fault was not rolled back".into());
    }
    Ok(())
}
