//! The mean cost of an access, under criterion. `compare` gives the tail, and the other scenarios.

use std::time::Duration;

use anyhow::Result;
use criterion::{Criterion, SamplingMode};
use left_rs_benches::machine;
use left_rs_benches::samples::Samples;
use left_rs_benches::scenarios::SCENARIOS;

/// Runs whole slices on real-time threads until there are enough operations.
fn bench(
    criterion: &mut Criterion,
    scenario: &str,
    contender: &str,
    slice: impl Fn() -> Result<Samples>,
) {
    let mut group = criterion.benchmark_group(scenario);
    group
        .sampling_mode(SamplingMode::Flat)
        .bench_function(contender, |bencher| {
            bencher.iter_custom(|wanted| {
                let mut samples = Samples::default();
                while samples.operations < wanted {
                    samples.merge(slice().expect("the slice runs"));
                }
                samples
                    .total
                    .mul_f64(wanted as f64 / samples.operations as f64)
            });
        });
}

fn main() -> Result<()> {
    let cpus = &machine::cpus()?;
    let criterion = &mut Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for scenario in SCENARIOS {
        if !scenario.back_to_back || scenario.cpus > cpus.len() {
            continue;
        }
        if let Err(reason) = (scenario.prepare)() {
            eprintln!("{} is left out: {reason}.", scenario.name);
        } else {
            for (contender, slice) in (scenario.entries)(cpus) {
                bench(criterion, scenario.name, contender, slice);
            }
        }
    }
    criterion.final_summary();
    Ok(())
}
