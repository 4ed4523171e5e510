//! `left-rs run`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result};
use left_rs::analysis::{Protocol, Task};
use left_rs::preflight;
use serde_json::{Value, json};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::outputs::Outputs;
use super::schedule::{self, PROTOCOLS};
use super::{Outcome, caveat, doctor, protocol_parser};
use crate::file::TaskFile;
use crate::output::{self, Page, Table, escape, histograms, trace};
use crate::run::{Measured, Plan, Results, Settings};
use crate::time::{self, format_rounded, nanos};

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
    /// Write the run as Chrome trace JSON, for Perfetto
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
    if !args.best_effort {
        let mut warnings = preflight::throttling_threshold()
            .map_or(Vec::new(), |share| plan.throttling_warnings(share));
        let unlocked = left_rs::lock_memory().err();
        warnings
            .extend(unlocked.map(|error| format!("Page faults can delay jobs, because {error}.")));
        for warning in &warnings {
            // A closed standard error is no reason not to run.
            let _ = writeln!(io::stderr(), "warning: {}", escape::terminal(warning));
        }
        notes.extend(warnings);
    }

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

    fn task_notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for (index, (task, measured, bound)) in self.rows().enumerate() {
            let (name, worst) = (&task.name, measured.response.max());
            let (what, limit) =
                bound.map_or(("deadline", nanos(task.deadline)), |bound| ("bound", bound));
            if worst > limit {
                let mut seen = self.results.explain(index, limit).join("; ");
                if seen.is_empty() {
                    seen += "no late wake-up or long section that explains it";
                }
                notes.push(format!(
                    "\"{name}\" exceeded its {what} of {} by {}. Seen in that job: {seen}.",
                    time::format(limit),
                    format_rounded(worst - limit)
                ));
            }
            if measured.unfinished_jobs > 0 {
                notes.push(format!(
                    "\"{name}\" had overdue jobs unfinished at the end, which count as misses: {}.",
                    measured.unfinished_jobs
                ));
            }
            if measured.rounds.is_some_and(|rounds| !rounds.within_bound) {
                notes.push(format!(
                    "A request of \"{name}\" saw more rounds than its bound."
                ));
            }
        }
        notes
    }

    fn run_notes(&self) -> Vec<String> {
        let results = &self.results;
        let mut pairs = self.file.set.tasks().iter().zip(self.priorities);
        let ranked = pairs.any(|(task, &priority)| task.priority != i64::from(priority));
        let dropped = results.total(|task| task.dropped_events) > 0;
        let notes = [
            (results.interrupted, "The run was interrupted."),
            (
                !results.realtime,
                "This was a best-effort run, unpinned and without priorities, so the time bounds do not apply.",
            ),
            (
                ranked,
                "Priorities outside 1 to 99 were replaced by their ranks on the core.",
            ),
            (
                dropped,
                "Events came faster than they were collected, so timelines and explanations have gaps. The figures are complete.",
            ),
            (
                results.trace_is_cut(),
                "The trace holds only the start of the run and the time around the worst job.",
            ),
        ];
        let notes = notes.into_iter().filter(|note| note.0).map(|note| note.1);
        notes
            .chain(caveat(self.args.protocol))
            .map(str::to_owned)
            .collect()
    }

    fn table(&self) -> Table {
        let mut table = Table::new([
            "task", "core", "jobs", "misses", "wake p99", "wake max", "p50", "p99", "max", "bound",
            "deadline", "rounds",
        ]);
        for (task, measured, bound) in self.rows() {
            let Measured {
                response, latency, ..
            } = measured;
            let time = |text: String| {
                if response.count() > 0 {
                    text
                } else {
                    "-".to_owned()
                }
            };
            let rounds = measured.rounds.filter(|rounds| rounds.bound > 0);
            table.row([
                task.name.clone(),
                task.core.to_string(),
                response.count().to_string(),
                measured.deadline_misses.to_string(),
                time(format_rounded(latency.quantile(0.99))),
                time(format_rounded(latency.max())),
                time(format_rounded(response.quantile(0.5))),
                time(format_rounded(response.quantile(0.99))),
                time(format_rounded(response.max())),
                bound.map_or("-".to_owned(), time::format),
                time::format(nanos(task.deadline)),
                rounds.map_or("-".to_owned(), |rounds| {
                    format!("{}/{}", rounds.worst, rounds.bound)
                }),
            ]);
        }
        table
    }

    fn summary(&self) -> Vec<String> {
        let results = &self.results;
        let mut lines = vec![
            format!(
                "{} in {} under {}.",
                schedule::verdict(results.total(|task| task.deadline_misses)),
                time::format(results.duration),
                self.args.protocol
            ),
            format!(
                "Faults: {} injected {} {} detected + {} discarded with a stale copy.",
                results.total(|task| task.faults_injected),
                if results.faults_add_up() {
                    "="
                } else {
                    "is NOT"
                },
                results.total(|task| task.faults_detected),
                results.total(|task| task.faults_discarded)
            ),
            format!(
                "Commits: {}. Corrupt commits: {}. Lost updates: {}.",
                results.total(|task| task.commits),
                results.corrupt_commits,
                results.lost_updates
            ),
        ];
        let (stalls, evictions) = (
            results.total(|task| task.stalls),
            results.total(|task| task.evictions),
        );
        if stalls + evictions > 0 {
            lines.push(format!(
                "Stalls: {stalls}. Evictions: {evictions}. Accesses given up: {}. The bounds assume none of these.",
                results.total(|task| task.failed_accesses)
            ));
        }
        if self.rounds_within_bound() == Some(true) {
            lines.push("No request saw more rounds than its bound.".to_owned());
        }
        [lines, self.notes.clone()].concat()
    }

    fn json(&self) -> Value {
        let results = &self.results;
        let tasks = self
            .rows()
            .enumerate()
            .map(|(index, (task, measured, bound))| {
                json!({
                    "name": task.name,
                    "priority": self.priorities.get(index),
                    "jobs": measured.response.count(),
                    "faults": measured.faults_detected,
                    "deadline_misses": measured.deadline_misses,
                    "unfinished_jobs": measured.unfinished_jobs,
                    "deadline_ns": nanos(task.deadline),
                    "p50_latency_ns": measured.latency.quantile(0.5),
                    "p99_latency_ns": measured.latency.quantile(0.99),
                    "worst_latency_ns": measured.latency.max(),
                    "p50_response_ns": measured.response.quantile(0.5),
                    "p99_response_ns": measured.response.quantile(0.99),
                    "worst_response_ns": measured.response.max(),
                    "bound_ns": bound,
                    "worst_rounds": measured.rounds.map(|rounds| rounds.worst),
                    "rounds_bound": measured.rounds.map(|rounds| rounds.bound),
                })
            });
        json!({
            "protocol": self.args.protocol.to_string(),
            "duration_ns": results.duration,
            "seed": self.args.seed,
            "fault_rate": self.args.fault_rate,
            "realtime": results.realtime,
            "interrupted": results.interrupted,
            "commits": results.total(|task| task.commits),
            "faults_injected": results.total(|task| task.faults_injected),
            "faults_detected": results.total(|task| task.faults_detected),
            "faults_discarded": results.total(|task| task.faults_discarded),
            "corrupt_commits": results.corrupt_commits,
            "lost_updates": results.lost_updates,
            "stalls": results.total(|task| task.stalls),
            "evictions": results.total(|task| task.evictions),
            "failed_accesses": results.total(|task| task.failed_accesses),
            "replicas": results.total(|task| task.replicas),
            "rounds_within_bound": self.rounds_within_bound(),
            "notes": self.notes,
            "tasks": tasks.collect::<Value>(),
        })
    }

    fn page(&self) -> String {
        let mut page = Page::new(&format!("Run of {}", self.file.source));
        self.summary().iter().for_each(|line| page.paragraph(line));
        page.table(&self.table());
        page.heading("Latencies and responses");
        page.paragraph(
            "Both count from the release, so latency includes the wait for more urgent jobs. Times and \
             heights are logarithmic. Point at a bar for its number of jobs.",
        );
        let rows = self.rows().map(|(task, measured, bound)| histograms::Row {
            task,
            latency: &measured.latency,
            response: &measured.response,
            bound,
        });
        page.figure(&histograms::svg(&rows.collect::<Vec<_>>()));
        if let Some(job) = self.results.worst_job() {
            let task = &self.file.set.tasks()[job.task];
            page.heading("The worst job");
            page.paragraph(&format!(
                "\"{}\" on core {} was released at {} and took {}, against a deadline of {}. {}",
                task.name,
                task.core,
                time::format(job.release),
                time::format(job.response),
                time::format(nanos(task.deadline)),
                if job.incomplete {
                    "There were too many events to keep, so the picture has gaps."
                } else {
                    "Point at a bar or a mark for its task, resource and times."
                }
            ));
            page.timeline(&self.file.set, &job.timeline);
        }
        page.heading("The machine");
        page.table(&doctor::table(&preflight::checks()));
        page.finish()
    }
}
