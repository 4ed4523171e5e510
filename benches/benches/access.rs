//! The mean cost of an access, under criterion. `compare` gives the tail, and the other scenarios.

use std::time::Duration;

use anyhow::Result;
use criterion::{Criterion, SamplingMode};
use left_rs_benches::contender::{Contender, Large, Small};
use left_rs_benches::samples::Samples;
use left_rs_benches::throughput::FlatOut;
use left_rs_benches::{machine, reads};
use left_rs_harness::protocols::State;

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

fn updates<T: State + AsRef<[u64]> + AsMut<[u64]>>(
    criterion: &mut Criterion,
    scenario: &str,
    workload: &FlatOut<'_, T>,
) {
    for contender in Contender::ALL {
        bench(criterion, scenario, contender.name(), || {
            contender.run(workload)
        });
    }
}

fn main() -> Result<()> {
    let cpus = &machine::cpus()?;
    let criterion = &mut Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    let small = |cores, budget| FlatOut {
        initial: Small::default(),
        cpus: &cpus[..cores],
        budget,
        batch: 128,
    };
    updates(criterion, "uncontended", &small(1, 3));
    let initial: Large = [0; 8192];
    updates(
        criterion,
        "large",
        &FlatOut {
            initial,
            cpus: &cpus[..1],
            budget: 3,
            batch: 4,
        },
    );
    if cpus.len() > 1 {
        updates(criterion, "contended", &small(2, 0));
        updates(criterion, "contended-budget", &small(2, 3));
        for (contender, measure) in reads::READERS {
            bench(criterion, "read", contender, || measure(cpus));
        }
    }
    if cpus.len() > 2 {
        updates(criterion, "contended-all-cores", &small(cpus.len(), 0));
    }
    criterion.final_summary();
    Ok(())
}
