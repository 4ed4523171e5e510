//! Runs every contender through every scenario, interleaved in one process, and prints percentiles.

mod results;
mod sweeps;
mod targets;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use clap::builder::PossibleValuesParser;
use left_rs_benches::machine::{self, Machine};
use left_rs_benches::scenarios::SCENARIOS;
use left_rs_harness::time;
use serde::Serialize;

use results::{Named, Results};
use targets::Verdict;

/// Measures left-rs against MSRP-FT and the usual locks, on pinned SCHED_FIFO threads.
#[derive(Parser)]
struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Run only these scenarios; separate them with commas, or repeat the option
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|s| s.name)))]
    scenario: Vec<String>,
    /// How long each scenario runs, such as 1s [default: 1s to 6s, by the scenario]
    #[arg(long, value_parser = time::parse_positive, conflicts_with = "quick")]
    duration: Option<Duration>,
    /// Take one slice of each, to see that everything runs
    #[arg(long)]
    quick: bool,
    /// Sweep the neighbour's faults and the state's size instead, into charts and CSV files here
    #[arg(long, value_name = "DIR", conflicts_with_all = ["json", "scenario"])]
    charts: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    machine: Machine,
    scenarios: Results,
    targets: Vec<Verdict>,
}

fn measure(options: &Options, cpus: &[usize], time: Option<Duration>) -> Result<Results> {
    let mut results = Vec::new();
    for scenario in SCENARIOS {
        let named = options.scenario.iter().any(|name| name == scenario.name);
        if !named && !options.scenario.is_empty() {
            continue;
        }
        if let Err(reason) = (scenario.prepare)() {
            eprintln!("{} is left out: {reason}.", scenario.name);
        } else if cpus.len() >= scenario.cpus {
            let time = time.unwrap_or(Duration::from_secs(scenario.seconds));
            results.push((scenario.name, results::measure(scenario, cpus, time)?));
        } else if named || scenario.cpus == 2 {
            eprintln!(
                "{} needs {} CPUs, and is left out.",
                scenario.name, scenario.cpus
            );
        }
    }
    Ok(Named(results))
}

fn run(options: &Options) -> Result<String> {
    let cpus = machine::cpus()?;
    let machine = Machine::describe(cpus.len());
    let time = options.duration.or(options.quick.then_some(Duration::ZERO));
    if let Some(folder) = &options.charts {
        return Ok(format!(
            "{machine}\n\n{}",
            sweeps::run(&cpus, time, folder)?
        ));
    }
    let scenarios = measure(options, &cpus, time)?;
    let targets = targets::judge(&scenarios);
    if options.json {
        let report = Report {
            machine,
            scenarios,
            targets,
        };
        return Ok(serde_json::to_string_pretty(&report)? + "\n");
    }
    let (figures, targets) = (results::tables(&scenarios), targets::table(&targets));
    Ok(format!("{machine}\n\n{figures}{targets}"))
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(output) => {
            // A closed pipe is the reader's choice.
            let _ = std::io::stdout().write_all(output.as_bytes());
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
