//! `left-rs run`.

mod json;
mod notes;
mod page;
mod text;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result};
use left_rs::analysis::{Protocol, Task};
use left_rs::preflight;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::outputs::Outputs;
use super::schedule::{self, PROTOCOLS};
use super::{Outcome, protocol_parser};
use crate::file::TaskFile;
use crate::output::{self, trace};
use crate::run::{Measured, Plan, Results, Settings};
use crate::time;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The task-set file, or - for standard input
    file: PathBuf,
    /// The protocol for global resources
    #[arg(long, default_value = "left-rs", value_parser = protocol_parser(&PROTOCOLS))]
    protocol: Protocol,
    /// For how long jobs are released; Ctrl-C stops sooner and still prints the results
    #[arg(long, default_value = "10s", value_parser = time::parse_positive)]
    duration: Duration,
    /// Fixes each thread's random numbers
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The chance, from 0 to 1, that an execution faults while its job still has budget
    #[arg(long, value_name = "R", default_value = "0", value_parser = chance, allow_negative_numbers = true)]
    fault_rate: f64,
    /// The chance, from 0 to 1, that an execution on a global resource stalls
    #[arg(long, value_name = "R", default_value = "0", value_parser = chance, allow_negative_numbers = true)]
    stall_rate: f64,
    /// For how long a stalled thread sleeps
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = time::parse_positive, requires = "stall_rate")]
    stall: Duration,
    /// Use ordinary, unpinned threads: no privileges needed, and no time bound holds
    #[arg(long)]
    best_effort: bool,
    /// Write the run as Chrome trace JSON, for Perfetto; - is standard output
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write an HTML page with the distributions, the worst job and the machine's state
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn chance(text: &str) -> Result<f64, &'static str> {
    let chance = text
        .trim()
        .parse()
        .ok()
        .filter(|chance| (0.0..=1.0).contains(chance));
    chance.ok_or("write a number from 0 to 1, as in 0.05")
}

/// A finished run, for each form of output.
struct View<'a> {
    args: &'a Args,
    file: &'a TaskFile,
    priorities: &'a [i32],
    results: Results<'a>,
    bounds: Vec<Option<u64>>,
    notes: Vec<String>,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let file = TaskFile::read(&args.file)?;
    let files = [("--report", &args.report), ("--trace", &args.trace)];
    let mut outputs = Outputs::check(&args.file, &files, args.json)?;
    let settings = Settings {
        protocol: args.protocol,
        duration: args.duration,
        seed: args.seed,
        fault_rate: args.fault_rate,
        stall_rate: args.stall_rate,
        stall: args.stall,
        best_effort: args.best_effort,
        trace: args.trace.is_some(),
        acceptance_test: true,
    };
    let plan = Plan::new(&file, settings)?;
    let (bounds, mut notes) = schedule::bounds(&file.set, args.protocol);
    let interrupt = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupt))
            .context("cannot catch Ctrl-C")?;
    }
    // Held while memory is locked, so that the lock fails now if the run would pass its limit.
    let reservation = plan.reserve_memory()?;
    if !args.best_effort {
        let mut warnings = preflight::throttling_threshold()
            .map_or(Vec::new(), |share| plan.throttling_warnings(share));
        let unlocked = left_rs::lock_memory().err();
        warnings
            .extend(unlocked.map(|error| format!("Page faults can delay jobs, because {error}.")));
        warnings.iter().for_each(|warning| output::warn(warning));
        notes.extend(warnings);
    }
    drop(reservation);

    let progress = output::progress(args.duration.as_secs().max(1));
    let results = plan.run(&interrupt, |elapsed| {
        progress.set_position(elapsed.as_secs())
    })?;
    progress.finish_and_clear();

    let mut view = View {
        args,
        file: &file,
        priorities: &plan.priorities,
        results,
        bounds,
        notes,
    };
    view.notes = [view.task_notes(), view.run_notes(), view.notes.clone()].concat();
    outputs.write(&args.report, || view.page())?;
    outputs.write(&args.trace, || {
        trace::chrome_json(&file.set, &view.results.trace())
    })?;
    let passed =
        view.results.total(|task| task.deadline_misses) == 0 && view.results.state_is_right();
    if args.json {
        return Ok(Outcome::json(&view.json(), passed));
    }
    let text = format!(
        "{}\n{}",
        view.table().text(),
        output::lines(&view.summary())
    );
    Ok(outputs.finish(Outcome { text, passed }))
}

impl View<'_> {
    fn rows(&self) -> impl Iterator<Item = (&Task, &Measured, Option<u64>)> {
        let tasks = self.file.set.tasks().iter().zip(&self.results.tasks);
        tasks
            .zip(&self.bounds)
            .map(|((task, measured), &bound)| (task, measured, bound))
    }

    /// `None` unless every task ran under LEFT-RS.
    fn rounds_within_bound(&self) -> Option<bool> {
        let mut tasks = self.results.tasks.iter();
        tasks.try_fold(true, |all, task| Some(task.rounds?.within_bound && all))
    }
}
