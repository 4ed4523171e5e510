//! The command line, with one module a command.

mod analyze;
mod choice;
mod completions;
mod doctor;
mod example;
mod import;
mod inspect;
mod outputs;
mod plan;
mod run;
mod schedule;
mod simulate;
mod study;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use left_rs::analysis::Protocol;

/// Check whether fault-tolerant real-time tasks that share state meet their deadlines
#[derive(Parser)]
#[command(
    name = "left-rs",
    version,
    after_help = "Start with: left-rs example > tasks.toml && left-rs analyze tasks.toml\n\
                  Exit status: 0 fine, 1 a negative verdict, 2 bad input or an unusable machine"
)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Bound each task's response time, and explain the bound
    Analyze(analyze::Args),
    /// Choose cores, priorities and retry policies, and print the file with them
    Plan(plan::Args),
    /// Print a task-set file made from an Amalthea model
    Import(import::Args),
    /// Simulate the schedule, or search for the worst one
    Simulate(simulate::Args),
    /// Run the tasks on real cores, with injected faults, and compare with the bounds
    Run(run::Args),
    /// Check that this machine is fit for real-time work, and measure its overheads
    Doctor(doctor::Args),
    /// Show the resources that processes share, and who is using them
    Inspect(inspect::Args),
    /// Compare the protocols on random systems, as the paper does
    Study(study::Args),
    /// Print a commented task-set file to start from
    Example,
    /// Print a completion script for a shell
    Completions(completions::Args),
}

/// What a command has to say.
pub struct Outcome {
    /// All of standard output.
    pub text: String,
    /// False for a negative verdict.
    pub passed: bool,
}

impl Outcome {
    fn json(object: &impl serde::Serialize, passed: bool) -> Self {
        let text = serde_json::to_string_pretty(object).expect("every key is a string");
        Self {
            text: text + "\n",
            passed,
        }
    }
}

impl Cli {
    /// Runs the command. An error means bad input or an unusable machine.
    pub fn run(self) -> Result<Outcome> {
        match self.command {
            Command::Analyze(args) => analyze::run(&args),
            Command::Plan(args) => plan::run(&args),
            Command::Import(args) => import::run(&args),
            Command::Simulate(args) => simulate::run(&args),
            Command::Run(args) => run::run(&args),
            Command::Doctor(args) => doctor::run(&args),
            Command::Inspect(args) => inspect::run(&args),
            Command::Study(args) => study::run(&args),
            Command::Example => Ok(example::run()),
            Command::Completions(args) => completions::run(&args),
        }
    }
}

/// Parses `--protocol` as one of `allowed`.
fn protocol_parser(allowed: &'static [Protocol]) -> impl TypedValueParser<Value = Protocol> {
    PossibleValuesParser::new(allowed.iter().map(Protocol::to_string)).try_map(move |name| {
        allowed
            .iter()
            .copied()
            .find(|protocol| protocol.to_string() == name)
            .ok_or("unknown protocol")
    })
}

/// Why a protocol's figures are no guarantee, if they are not.
fn caveat(protocol: Protocol) -> Option<&'static str> {
    match protocol {
        Protocol::LeftRsPublished => Some(
            "The published bound can be too low. It is here to reproduce the paper; rely on --protocol left-rs.",
        ),
        Protocol::MsrpFt | Protocol::MsrpFtOverheadFree => Some(
            "The MSRP-FT bound is for comparison: with three or more cores in a queue it can be too low.",
        ),
        _ => None,
    }
}
