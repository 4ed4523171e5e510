//! Access time against the neighbour's faults, and against the state's size.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use left_rs::Retry;
use left_rs_benches::contender::Contender;
use left_rs_benches::neighbour::{Encounters, Neighbour};
use left_rs_benches::samples::Samples;
use left_rs_benches::scenarios::interleave;
use left_rs_benches::throughput::FlatOut;
use left_rs_harness::output::{self, Table};

use crate::chart::{Axes, Chart};

const TIME_FOR_EACH_POINT: Duration = Duration::from_millis(700);
const SIZES: [usize; 7] = [8, 64, 512, 4 << 10, 32 << 10, 256 << 10, 2 << 20];

fn median(slices: impl IntoIterator<Item = Samples>) -> f64 {
    Samples::from_iter(slices).percentile(50)
}

fn faults(cpus: &[usize], time: Duration) -> Result<[Chart; 2]> {
    let lines = [
        ("left-rs, in-place", Contender::LeftRs, Retry::InPlace),
        ("left-rs, requeue", Contender::LeftRs, Retry::Requeue),
        ("msrp-ft", Contender::MsrpFt, Retry::InPlace),
        ("checkpointing", Contender::Checkpointing, Retry::InPlace),
    ];
    let chart = |name, y| {
        Chart::new(
            name,
            "Faults of the neighbour",
            y,
            Axes::Linear,
            lines.map(|line| line.0),
        )
    };
    let mut victim = chart("victim", "The victim's access, p50 (µs)");
    let mut neighbour = chart("faulty-task", "The faulty task's access, p50 (µs)");
    for faults in 0..=7 {
        let slices = interleave(&lines, time, |&(_, contender, retry)| {
            contender.run(&Neighbour::faulty(cpus, faults, retry))
        })?;
        let medians = |slices: Vec<Encounters>| {
            let (victim, neighbour): (Vec<_>, Vec<_>) =
                slices.into_iter().map(|e| (e.victim, e.neighbour)).unzip();
            (median(victim) / 1e3, median(neighbour) / 1e3)
        };
        let (victims, neighbours) = slices.into_iter().map(medians).unzip();
        victim.points.push((faults.into(), victims));
        neighbour.points.push((faults.into(), neighbours));
    }
    Ok([victim, neighbour])
}

fn sizes(cpus: &[usize], time: Duration) -> Result<Chart> {
    let lines = [
        Contender::LeftRs,
        Contender::PiMutex,
        Contender::MsrpFt,
        Contender::CeilingMutex,
    ];
    let names = lines.map(Contender::name);
    let mut chart = Chart::new(
        "size",
        "State (bytes)",
        "Uncontended update, p50 (ns)",
        Axes::Logarithmic,
        names,
    );
    for size in SIZES {
        let batch = ((64 << 10) / size).clamp(1, 256) as u32;
        let workload = FlatOut {
            initial: vec![0_u64; size / 8],
            cpus: &cpus[..1],
            budget: 3,
            batch,
        };
        let slices = interleave(&lines, time, |contender| contender.run(&workload))?;
        chart
            .points
            .push((size as f64, slices.into_iter().map(median).collect()));
    }
    Ok(chart)
}

/// Writes a chart and a CSV file for each sweep, and returns the tables.
pub fn run(cpus: &[usize], time: Option<Duration>, folder: &Path) -> Result<String> {
    std::fs::create_dir_all(folder)?;
    let time = time.unwrap_or(TIME_FOR_EACH_POINT);
    let mut text = String::new();
    for chart in faults(cpus, time)?.into_iter().chain([sizes(cpus, time)?]) {
        let mut table = Table::new([chart.x].into_iter().chain(chart.lines));
        for (x, ys) in &chart.points {
            table.row(
                [x.to_string()]
                    .into_iter()
                    .chain(ys.iter().map(|y| format!("{y:.1}"))),
            );
        }
        let path = folder.join(format!("bench-{}", chart.name));
        output::save(&path.with_extension("svg"), &chart.svg()?)?;
        output::save(&path.with_extension("csv"), &table.csv())?;
        text += &format!("{}\n{}\n", chart.y, table.text());
    }
    Ok(text)
}
