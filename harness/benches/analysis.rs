//! How long the analysis and the study take, and how the full study compares with its reference.

#[path = "../tests/reference/mod.rs"]
mod reference;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use left_rs::analysis::Protocol;
use left_rs_harness::file::TaskFile;
use left_rs_harness::study::{Method, Platform, Study, Sweep};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const CORES: usize = 16;
const RESOURCES: usize = 32;

fn main() -> Result<()> {
    // `cargo test --benches` runs this too, unoptimised and without the flag.
    if std::env::args().any(|argument| argument == "--bench") {
        analysis(1_000)?;
        very_large_system(10_000)?;
        study()?;
    }
    Ok(())
}

/// A schedulable system, so that no analysis can stop early. Every task uses four resources, and
/// the periods grow with the number of tasks, which keeps the load the same.
fn large_file(tasks: usize) -> String {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let resources = (0..RESOURCES).map(|index| {
        format!(
            "[[resource]]\nname = 'r{index}'\nlength = '{}us'\n",
            1 + index % 8
        )
    });
    let task = |index| {
        let period = tasks * random.random_range(10..1_000);
        let wcet = period * CORES / tasks * 3 / 10;
        let uses = rand::seq::index::sample(&mut random, RESOURCES, 4);
        let uses: Vec<_> = uses
            .iter()
            .map(|resource| format!("r{resource} = {}", random.random_range(1..=3)))
            .collect();
        format!(
            "[[task]]\nname = 't{index}'\ncore = {}\nperiod = '{period}us'\nwcet = '{wcet}us'\nsegment = '{}us'\n\
             faults = {}\nuses = {{ {} }}\n",
            index % CORES,
            wcet / 8,
            random.random_range(0..=3),
            uses.join(", ")
        )
    };
    resources.chain((0..tasks).map(task)).collect()
}

fn analysis(tasks: usize) -> Result<()> {
    let text = large_file(tasks);
    let protocols = [Protocol::LeftRs, Protocol::MsrpFt, Protocol::Checkpointing];
    for protocol in protocols {
        let mut times: Vec<Duration> = Vec::new();
        for _ in 0..3 {
            let start = Instant::now();
            let report = TaskFile::parse("generated", text.as_bytes())?
                .set
                .analyze(protocol)?;
            times.push(start.elapsed());
            ensure!(
                report.schedulable,
                "the generated system is not schedulable under {protocol}"
            );
        }
        times.sort();
        println!(
            "read and analyse {tasks} tasks, {protocol}: {:.3?} (median of 3)",
            times[1]
        );
    }
    let set = TaskFile::parse("generated", text.as_bytes())?.set;
    let start = Instant::now();
    set.headroom(Protocol::LeftRs)?;
    println!(
        "headroom of {tasks} tasks, left-rs: {:.3?}",
        start.elapsed()
    );
    Ok(())
}

fn very_large_system(tasks: usize) -> Result<()> {
    let text = large_file(tasks);
    let start = Instant::now();
    let result = TaskFile::parse("generated", text.as_bytes())?
        .set
        .is_schedulable(Protocol::LeftRs);
    let outcome = result.map_err(|error| error.kind());
    println!(
        "read and analyse {tasks} tasks, left-rs: {outcome:?} after {:.1?}",
        start.elapsed()
    );
    Ok(())
}

fn study() -> Result<()> {
    let study = Study {
        systems: 1_000,
        seed: 0,
        platform: Platform::default(),
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build()?;
    let start = Instant::now();
    let points = pool.install(|| study.run(&Sweep::PAPER, || {}))?;
    println!(
        "the whole study, {} points on two threads: {:.1?}",
        points.len(),
        start.elapsed()
    );

    let deviations = points
        .iter()
        .flat_map(|point| Method::ALL.map(|method| reference::deviation(point, method)));
    let deviation = deviations.fold(0.0, f64::max);
    let shortfall = points
        .iter()
        .map(reference::shortfall)
        .fold(f64::MIN, f64::max);
    println!("largest deviation from the reference: {deviation:.1} standard errors");
    println!(
        "largest shortfall of tuned LEFT-RS behind a baseline: {shortfall:.1} standard errors"
    );
    ensure!(
        deviation < reference::TOLERANCE,
        "the study differs from its reference"
    );
    Ok(())
}
