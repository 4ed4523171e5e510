//! `left-rs doctor`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use left_rs::internals::notation::writer;
use left_rs::preflight::{self, Check, Status};
use serde::Serialize;

use super::Outcome;
use crate::calibrate::Calibration;
use crate::output::{self, Table, TimeColumn};
use crate::time;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Measure wake-up latency and the protocols' costs, and print them for a task-set file
    #[arg(long)]
    calibrate: bool,
    /// For how long --calibrate measures wake-ups
    #[arg(long, default_value = "3s", value_parser = time::parse_positive, requires = "calibrate")]
    duration: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    let checks = preflight::checks();
    let passed = checks.iter().all(|check| check.status != Status::Fail);
    let calibration = (args.calibrate && passed)
        .then(|| Calibration::measure(args.duration))
        .transpose()?;
    if args.json {
        return Ok(Outcome::json(&json(&checks, calibration.as_ref()), passed));
    }
    let mut lines = Vec::new();
    for Check {
        name,
        status,
        detail,
        fix,
        ..
    } in &checks
    {
        lines.push(format!("{status:4}  {name:15}  {detail}"));
        if !fix.is_empty() {
            lines.push(format!("{:21}  fix: {fix}", ""));
        }
    }
    let verdict = match (passed, args.calibrate) {
        (true, _) => "Real-time tasks can run here.",
        (false, false) => "Real-time tasks cannot run here; `left-rs run --best-effort` can.",
        (false, true) => "Real-time tasks cannot run here, so nothing was calibrated.",
    };
    lines.extend([String::new(), verdict.to_owned()]);
    let text = output::lines(&lines) + &calibration.as_ref().map(describe).unwrap_or_default();
    Ok(Outcome { text, passed })
}

/// The checks, for a page.
pub(super) fn table(checks: &[Check]) -> Table {
    let mut table = Table::new(["check", "status", "detail", "fix"]).prose();
    for check in checks {
        table.row([
            check.name,
            &check.status.to_string(),
            &check.detail,
            &check.fix,
        ]);
    }
    table
}

fn describe(calibration: &Calibration) -> String {
    let mut table = Table::new(["measurement", "samples", "p50", "p99", "max"]);
    let longest = calibration
        .measurements
        .iter()
        .map(|(_, times)| times.max());
    let column = TimeColumn::fitting(longest);
    for (name, times) in &calibration.measurements {
        let figures =
            [times.quantile(0.5), times.quantile(0.99), times.max()].map(|time| column.up(time));
        table.row(
            [name.clone(), times.count().to_string()]
                .into_iter()
                .chain(figures),
        );
    }
    let mut overheads = writer::Table::new("[overheads]");
    let comment =
        "Measured, not guaranteed: latency is the maximum, the others the 99th percentile.";
    overheads.comments.push(comment.to_owned());
    for (key, time) in calibration.overheads() {
        match time {
            Some(time) => overheads.time(key, time::round_up(time)),
            None => overheads.comment(&format!("{key} needs two CPUs to measure")),
        };
    }
    format!("\n{}\n{overheads}", table.text())
}

#[derive(Serialize)]
struct DoctorJson<'a> {
    checks: Vec<CheckJson<'a>>,
    measurements: Vec<MeasurementJson<'a>>,
    overheads: Option<BTreeMap<String, Option<u64>>>,
}

#[derive(Serialize)]
struct CheckJson<'a> {
    name: &'a str,
    status: String,
    detail: &'a str,
    fix: &'a str,
}

#[derive(Serialize)]
struct MeasurementJson<'a> {
    name: &'a str,
    samples: u64,
    p50_ns: u64,
    p99_ns: u64,
    max_ns: u64,
}

fn json<'a>(checks: &'a [Check], calibration: Option<&'a Calibration>) -> DoctorJson<'a> {
    let checks = checks.iter().map(|check| CheckJson {
        name: check.name,
        status: check.status.to_string(),
        detail: &check.detail,
        fix: &check.fix,
    });
    let measured = calibration.into_iter().flat_map(|all| &all.measurements);
    let measurements = measured.map(|(name, times)| MeasurementJson {
        name,
        samples: times.count(),
        p50_ns: times.quantile(0.5),
        p99_ns: times.quantile(0.99),
        max_ns: times.max(),
    });
    let field = |(key, time)| (format!("{key}_ns"), time);
    DoctorJson {
        checks: checks.collect(),
        measurements: measurements.collect(),
        overheads: calibration.map(|all| all.overheads().map(field).into()),
    }
}
