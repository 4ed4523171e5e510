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
use left_rs_harness::output::chart::{LineChart, Scale};
use left_rs_harness::output::{self, Table};

const TIME_FOR_EACH_POINT: Duration = Duration::from_millis(700);
const SIZES: [usize; 7] = [8, 64, 512, 4 << 10, 32 << 10, 256 << 10, 2 << 20];

fn median(slices: impl IntoIterator<Item = Samples>) -> f64 {
    Samples::from_iter(slices).median()
}

fn chart(x_title: &str, y_title: &str, scale: Scale, labels: &[&str]) -> LineChart {
    LineChart {
        x_title: x_title.into(),
        y_title: y_title.into(),
        scale,
        y_max: None,
        lines: labels
            .iter()
            .map(|&label| (label.into(), Vec::new()))
            .collect(),
    }
}

/// Gives each line its point at `x`.
fn extend(chart: &mut LineChart, x: f64, ys: Vec<f64>) {
    for ((_, points), y) in chart.lines.iter_mut().zip(ys) {
        points.push((x, y));
    }
}

fn table(chart: &LineChart) -> Table {
    let labels = chart.lines.iter().map(|(label, _)| label);
    let mut table = Table::new([&chart.x_title].into_iter().chain(labels));
    for (row, (x, _)) in chart.lines[0].1.iter().enumerate() {
        let ys = chart
            .lines
            .iter()
            .map(|(_, points)| format!("{:.1}", points[row].1));
        table.row([x.to_string()].into_iter().chain(ys));
    }
    table
}

fn faults(cpus: &[usize], time: Duration) -> Result<[LineChart; 2]> {
    let lines = [
        ("left-rs, in-place", Contender::LeftRs, Retry::InPlace),
        ("left-rs, requeue", Contender::LeftRs, Retry::Requeue),
        ("msrp-ft", Contender::MsrpFt, Retry::InPlace),
        ("checkpointing", Contender::Checkpointing, Retry::InPlace),
    ];
    let labels = lines.map(|line| line.0);
    let chart = |y_title| chart("Faults of the neighbour", y_title, Scale::Linear, &labels);
    let mut victim = chart("The victim's access, p50 (µs)");
    let mut neighbour = chart("The faulty task's access, p50 (µs)");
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
        extend(&mut victim, faults.into(), victims);
        extend(&mut neighbour, faults.into(), neighbours);
    }
    Ok([victim, neighbour])
}

fn sizes(cpus: &[usize], time: Duration) -> Result<LineChart> {
    let lines = [
        Contender::LeftRs,
        Contender::MsrpFt,
        Contender::PiMutexInPlace,
    ];
    let mut chart = chart(
        "State (bytes)",
        "Uncontended update, p50 (ns)",
        Scale::Logarithmic,
        &lines.map(Contender::name),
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
        extend(
            &mut chart,
            size as f64,
            slices.into_iter().map(median).collect(),
        );
    }
    Ok(chart)
}

/// Writes a chart and a CSV file for each sweep, and returns the tables.
pub fn run(cpus: &[usize], time: Option<Duration>, folder: &Path) -> Result<String> {
    std::fs::create_dir_all(folder)?;
    let time = time.unwrap_or(TIME_FOR_EACH_POINT);
    let mut text = String::new();
    let charts = faults(cpus, time)?.into_iter().chain([sizes(cpus, time)?]);
    for (name, chart) in ["victim", "faulty-task", "size"].into_iter().zip(charts) {
        let (table, path) = (table(&chart), folder.join(format!("bench-{name}")));
        output::save(&path.with_extension("svg"), &chart.svg()?)?;
        output::save(&path.with_extension("csv"), &table.csv())?;
        text += &format!("{}\n{}\n", chart.y_title, table.text());
    }
    Ok(text)
}
