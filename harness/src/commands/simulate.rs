//! `left-rs simulate`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use left_rs::analysis::{Protocol, Task};
use serde::Serialize;

use super::outputs::Outputs;
use super::schedule::{self, PROTOCOLS};
use super::{Outcome, caveat, protocol_parser};
use crate::file::TaskFile;
use crate::output::timeline::{JobSpan, Timeline};
use crate::output::{self, Page, Table, TimeColumn, trace};
use crate::sim::{Finding, Simulation};
use crate::time::{self, nanos};

/// Of a trace, and of a picture.
const MAX_EVENTS: usize = 500_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The task-set file, or - for standard input
    file: PathBuf,
    /// The protocol to simulate
    #[arg(long, default_value = "left-rs", value_parser = protocol_parser(&PROTOCOLS))]
    protocol: Protocol,
    /// For how long jobs are released, such as 2s [default: four of the longest periods]
    #[arg(long, value_parser = time::parse)]
    duration: Option<Duration>,
    /// Fixes offsets, section order, lengths and faults; 0 starts all tasks together
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Hunt for the worst responses over this many seeds, from --seed upwards
    #[arg(long, value_name = "RUNS", value_parser = clap::value_parser!(u64).range(1..))]
    search: Option<u64>,
    /// Write the worst run as Chrome trace JSON, for Perfetto; - is standard output
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write an HTML page with the timeline of the worst job
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

struct Results<'a> {
    args: &'a Args,
    file: &'a TaskFile,
    simulation: Simulation<'a>,
    rows: Vec<Row<'a>>,
    notes: Vec<String>,
}

struct Row<'a> {
    index: usize,
    task: &'a Task,
    finding: Finding,
    bound: Option<u64>,
}

#[derive(Serialize)]
struct SimulationJson<'a> {
    protocol: String,
    duration_ns: u64,
    runs: u64,
    seed: u64,
    notes: &'a [String],
    tasks: Vec<TaskJson<'a>>,
}

#[derive(Serialize)]
struct TaskJson<'a> {
    name: &'a str,
    jobs: u64,
    faults: u64,
    deadline_misses: u64,
    deadline_ns: u64,
    worst_response_ns: u64,
    bound_ns: Option<u64>,
    worst_seed: u64,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let file = TaskFile::read(&args.file)?;
    let files = [("--report", &args.report), ("--trace", &args.trace)];
    let mut outputs = Outputs::check(&args.file, &files, args.json)?;
    let simulation = Simulation::new(&file.set, args.protocol, args.duration.map(nanos))?;
    let runs = args.search.unwrap_or(1);
    let last = args
        .seed
        .checked_add(runs - 1)
        .context("the last seed would overflow; lower --seed")?;
    let progress = output::progress(runs);
    let findings = simulation.search(args.seed..=last, || progress.inc(1))?;
    progress.finish_and_clear();

    let (bounds, notes) = schedule::bounds(&file.set, args.protocol);
    let rows = file.set.tasks().iter().zip(findings).zip(bounds);
    let rows = rows.zip(0..).map(|(((task, finding), bound), index)| Row {
        index,
        task,
        finding,
        bound,
    });
    let mut results = Results {
        args,
        file: &file,
        simulation,
        rows: rows.collect(),
        notes,
    };
    results.note_exceeded_bounds();
    outputs.write(&args.report, || results.page())?;
    outputs.write(&args.trace, || results.trace())?;

    let passed = results.misses() == 0;
    if args.json {
        return Ok(Outcome::json(&results.json(), passed));
    }
    Ok(outputs.finish(Outcome {
        text: format!(
            "{}\n{}",
            results.table().text(),
            output::lines(&results.summary())
        ),
        passed,
    }))
}

impl Results<'_> {
    fn misses(&self) -> u64 {
        self.rows
            .iter()
            .map(|row| row.finding.observed.deadline_misses)
            .sum()
    }

    /// The task that used the largest share of its deadline.
    fn worst(&self) -> &Row<'_> {
        let share = |row| self.worst_job_of(row).share();
        self.rows.iter().fold(&self.rows[0], |worst, row| {
            if share(row) > share(worst) {
                row
            } else {
                worst
            }
        })
    }

    fn note_exceeded_bounds(&mut self) {
        let exceeds = |row: &&Row| {
            row.bound
                .is_some_and(|bound| row.finding.observed.worst_response > bound)
        };
        for row in self.rows.iter().filter(exceeds) {
            self.notes.push(format!(
                "\"{}\" exceeded its bound, with seed {}.",
                row.task.name, row.finding.seed
            ));
        }
        self.notes
            .extend(caveat(self.args.protocol).map(str::to_owned));
    }

    fn table(&self) -> Table {
        let mut table = Table::new([
            "task",
            "core",
            "jobs",
            "faults",
            "misses",
            "worst response",
            "bound",
            "deadline",
            "seed",
        ]);
        let times = |row: &Row| {
            [
                row.finding.observed.worst_response,
                nanos(row.task.deadline),
            ]
        };
        let column = TimeColumn::fitting(self.rows.iter().flat_map(times));
        for Row {
            task,
            finding: Finding { observed, seed },
            bound,
            ..
        } in &self.rows
        {
            table.row([
                task.name.clone(),
                task.core.to_string(),
                observed.jobs.to_string(),
                observed.faults.to_string(),
                observed.deadline_misses.to_string(),
                column.up(observed.worst_response),
                bound.map_or("-".to_owned(), |bound| column.up(bound)),
                column.down(nanos(task.deadline)),
                seed.to_string(),
            ]);
        }
        table
    }

    fn summary(&self) -> Vec<String> {
        let (protocol, duration) = (self.args.protocol, time::format(self.simulation.duration()));
        let verdict = schedule::verdict(self.misses());
        let runs = match self.args.search {
            None | Some(1) => "1 run".to_owned(),
            Some(runs) => format!("{runs} runs"),
        };
        let mut lines = vec![format!(
            "{verdict} in {runs} of {duration} under {protocol}."
        )];
        if self.args.search.is_some() {
            let Row { task, finding, .. } = self.worst();
            let options = format!(
                "--protocol {protocol} --duration {duration} --seed {}",
                finding.seed
            );
            lines.push(format!(
                "To replay the worst job of \"{}\", simulate with: {options}",
                task.name
            ));
        }
        [lines, self.notes.clone()].concat()
    }

    fn json(&self) -> impl Serialize {
        let tasks = self.rows.iter().map(|row| TaskJson {
            name: &row.task.name,
            jobs: row.finding.observed.jobs,
            faults: row.finding.observed.faults,
            deadline_misses: row.finding.observed.deadline_misses,
            deadline_ns: nanos(row.task.deadline),
            worst_response_ns: row.finding.observed.worst_response,
            bound_ns: row.bound,
            worst_seed: row.finding.seed,
        });
        SimulationJson {
            protocol: self.args.protocol.to_string(),
            duration_ns: self.simulation.duration(),
            runs: self.args.search.unwrap_or(1),
            seed: self.worst().finding.seed,
            notes: &self.notes,
            tasks: tasks.collect(),
        }
    }

    /// Replays the worst run, since recording every run would slow the search.
    fn record(&self, window: RangeInclusive<u64>) -> Timeline {
        let mut timeline = Timeline::new(window, MAX_EVENTS);
        self.simulation
            .run(self.worst().finding.seed, Some(&mut timeline));
        timeline
    }

    fn worst_job_of(&self, row: &Row<'_>) -> JobSpan {
        let (seen, set) = (row.finding.observed, &self.file.set);
        JobSpan::new(set, row.index, seen.worst_release, seen.worst_response)
    }

    fn worst_job(&self) -> JobSpan {
        self.worst_job_of(self.worst())
    }

    fn trace(&mut self) -> String {
        let mut timeline = self.record(0..=u64::MAX);
        if timeline.cut_at.is_some() {
            let from = *self.worst_job().surroundings().start();
            timeline = self.record(from..=u64::MAX);
            self.notes.push(format!(
                "The trace holds at most {MAX_EVENTS} events, starting at {}, by the worst job.",
                time::format(from)
            ));
        }
        trace::chrome_json(&self.file.set, &timeline)
    }

    fn page(&self) -> String {
        let mut page = Page::new(&format!("Simulation of {}", self.file.source));
        self.summary().iter().for_each(|line| page.paragraph(line));
        page.table(&self.table());
        let job = self.worst_job();
        page.worst_job(&self.file.set, &job, &self.record(job.surroundings()));
        page.finish()
    }
}
