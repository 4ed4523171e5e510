//! Runs every contender through every scenario, interleaved in one process, and prints percentiles.

mod chart;
mod scenarios;
mod sweeps;
mod targets;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use left_rs_benches::machine;
use left_rs_harness::output::Table;
use serde_json::{Map, Value, json};

use scenarios::Results;

/// Measures left-rs against MSRP-FT and the usual locks, on pinned SCHED_FIFO threads.
#[derive(Parser)]
struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Run only this scenario; may be repeated
    #[arg(long, value_name = "NAME", value_parser = scenarios::NAMES)]
    scenario: Vec<String>,
    /// Take one slice of each, to see that everything runs
    #[arg(long)]
    quick: bool,
    /// Sweep the neighbour's faults and the state's size instead, into charts and CSV files here
    #[arg(long, value_name = "DIR", conflicts_with_all = ["json", "scenario"])]
    charts: Option<PathBuf>,
}

const PERCENTILES: [(&str, usize); 3] = [("p50_ns", 50), ("p99_ns", 99), ("max_ns", 100)];

fn table(results: &Results) -> String {
    let one = |(scenario, contenders): &(&str, scenarios::Standings)| {
        let mut table = Table::new([*scenario, "p50 (ns)", "p99 (ns)", "max (ns)"]);
        for (name, samples) in contenders {
            let cells =
                PERCENTILES.map(|(_, percent)| format!("{:.1}", samples.percentile(percent)));
            table.row([name.to_string()].into_iter().chain(cells));
        }
        table.text() + "\n"
    };
    results.iter().map(one).collect()
}

fn scenarios_json(results: &Results) -> Map<String, Value> {
    let mut scenarios = Map::new();
    for (scenario, contenders) in results {
        let entry = scenarios.entry(*scenario).or_insert(json!({}));
        for (name, samples) in contenders {
            for (key, percent) in PERCENTILES {
                entry[name][key] = json!((samples.percentile(percent) * 100.0).round() / 100.0);
            }
        }
    }
    scenarios
}

fn run(options: &Options) -> Result<String> {
    let cpus = machine::cpus()?;
    let (kernel, cpu, preempt_rt) = machine::describe();
    let kind = if preempt_rt {
        "PREEMPT_RT"
    } else {
        "not PREEMPT_RT"
    };
    let heading = format!("Linux {kernel}, {kind}; {cpu}, {} CPUs\n\n", cpus.len());
    if let Some(folder) = &options.charts {
        return Ok(heading + &sweeps::run(&cpus, options.quick, folder)?);
    }
    let results = scenarios::run(&cpus, &options.scenario, options.quick)?;
    if options.json {
        let machine =
            json!({"kernel": kernel, "cpu": cpu, "cpus": cpus.len(), "preempt_rt": preempt_rt});
        return Ok(format!(
            "{:#}\n",
            json!({"machine": machine, "scenarios": scenarios_json(&results)})
        ));
    }
    Ok(heading + &table(&results) + &targets::table(&results))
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
