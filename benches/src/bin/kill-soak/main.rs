//! Kills and stops the processes that use a shared resource, at random instants, and checks that
//! no update is lost, no state is torn, and no slot or buffer leaks.

mod audit;
mod peer;
mod process;
mod progress;
mod state;
mod supervisor;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use left_rs_harness::output;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use supervisor::{Setup, Supervisor};

/// Kills and stops processes that share a resource, and checks that nothing is lost, torn or leaked
#[derive(Parser)]
#[command(after_help = "Exit status: 0 fine, 1 a check failed, 2 the soak could not run or finish")]
struct Options {
    /// How many processes to kill. About as many are stopped and continued
    #[arg(long, default_value_t = 10_000)]
    kills: u64,
    #[command(flatten)]
    setup: Setup,
    /// Be this peer of the soak that started this process
    #[arg(long, hide = true, requires = "resource")]
    peer: Option<usize>,
    #[arg(long, hide = true)]
    resource: Option<String>,
}

/// How many kills lie between two audits of the slots and buffers.
const AUDIT_PERIOD: u64 = 250;

/// Returns false if a signal ended it early.
fn soak(supervisor: &mut Supervisor, kills: u64, interrupted: &AtomicBool) -> Result<bool> {
    let bar = output::progress(kills);
    for kill in 1..=kills {
        if interrupted.load(Relaxed) {
            return Ok(false);
        }
        let step = supervisor.stop_and_kill().and_then(|()| {
            match kill % AUDIT_PERIOD == 0 || kill == kills {
                true => supervisor.audit(),
                false => Ok(()),
            }
        });
        step.with_context(|| format!("at kill {kill}"))?;
        bar.inc(1);
    }
    supervisor.counts.ensure_each_release_was_hit()?;
    Ok(true)
}

fn run(options: &Options) -> Result<ExitCode> {
    if let (Some(index), Some(resource)) = (options.peer, &options.resource) {
        match peer::run(index, resource, options.setup.seed)? {}
    }
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let began = Instant::now();
    let mut supervisor = Supervisor::start(options.setup.clone())?;
    let result = soak(&mut supervisor, options.kills, &interrupted);
    println!("{} in {:.1?}", supervisor.counts, began.elapsed());
    match result {
        Ok(true) => println!("Nothing was lost, torn or leaked."),
        Ok(false) => anyhow::bail!("interrupted"),
        Err(error) => {
            println!("FAILED {error:#}");
            return Ok(ExitCode::FAILURE);
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}
