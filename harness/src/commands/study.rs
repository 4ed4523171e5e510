//! `left-rs study`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use left_rs::analysis::Protocol;
use serde_json::{Map, Value, json};

use super::Outcome;
use crate::output::{self, Table};
use crate::study::{Method, Platform, Point, Study, Sweep, chart};
use crate::{file, time};

const MSRP_FT: Method = Method::Plain(Protocol::MsrpFt);
/// Those that are set against MSRP-FT system by system.
const CHALLENGERS: [Method; 3] = [
    Method::Plain(Protocol::LeftRsPublished),
    Method::Plain(Protocol::LeftRs),
    Method::Tuned,
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Run only this sweep [default: the paper's six]
    #[arg(long, value_name = "NAME")]
    sweep: Option<Sweep>,
    /// Systems a point, at most a million
    #[arg(long, value_name = "N", default_value_t = 1_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    systems: u32,
    /// Fixes every system, on any number of threads
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Write study.csv, exclusive.csv and a chart for each sweep into this directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Take the platform's costs from the overheads table of this TOML file
    #[arg(long, value_name = "FILE")]
    overheads: Option<PathBuf>,
    /// Put a checkpoint at least this often, such as 200us [default: one a job]
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    max_segment: Option<Duration>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<Outcome> {
    ensure!(
        args.max_segment != Some(Duration::ZERO),
        "--max-segment is zero; give a time above zero"
    );
    let overheads = args
        .overheads
        .as_deref()
        .map(file::read_overheads)
        .transpose()?
        .unwrap_or_default();
    if let Some(directory) = &args.out {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
    }
    let sweeps = args
        .sweep
        .map_or(Sweep::PAPER.to_vec(), |sweep| vec![sweep]);
    let platform = Platform {
        overheads,
        max_segment: args.max_segment,
    };
    let point_count: usize = sweeps.iter().map(|sweep| sweep.values().len()).sum();
    let progress = output::progress(point_count as u64 * u64::from(args.systems));
    let points = Study {
        systems: args.systems,
        seed: args.seed,
        platform,
    }
    .run(&sweeps, || progress.inc(1))?;
    progress.finish_and_clear();

    if let Some(directory) = &args.out {
        save(directory, &sweeps, &points)?;
    }
    if args.json {
        let points: Value = points.iter().map(point_json).collect();
        return Ok(Outcome::json(
            &json!({ "seed": args.seed, "points": points }),
            true,
        ));
    }
    let text = format!(
        "Schedulable systems\n{}\nSystems that only msrp-ft / only the other schedules\n{}",
        schedulable(&points).text(),
        exclusive(&points).text()
    );
    Ok(Outcome { text, passed: true })
}

fn save(directory: &Path, sweeps: &[Sweep], points: &[Point]) -> Result<()> {
    output::save(&directory.join("study.csv"), &schedulable(points).csv())?;
    let mut pairs = Table::new([
        "sweep",
        "value",
        "systems",
        "analysis",
        "only-msrp-ft",
        "only-analysis",
    ]);
    for point in points {
        for method in CHALLENGERS {
            let counts = [point.only(MSRP_FT, method), point.only(method, MSRP_FT)]
                .map(|count| count.to_string());
            pairs.row(place(point).chain([method.name()]).chain(counts));
        }
    }
    output::save(&directory.join("exclusive.csv"), &pairs.csv())?;
    for &sweep in sweeps.iter().filter(|&&sweep| sweep != Sweep::Default) {
        output::save(
            &directory.join(format!("study-{}.svg", sweep.name())),
            &chart::svg(sweep, points)?,
        )?;
    }
    Ok(())
}

fn value(point: &Point) -> Value {
    match point.sweep {
        Sweep::Default => Value::Null,
        Sweep::Sharing => point.value.into(),
        _ => (point.value as u64).into(),
    }
}

fn place(point: &Point) -> impl Iterator<Item = String> {
    let value = value(point)
        .as_number()
        .map(ToString::to_string)
        .unwrap_or_default();
    [
        point.sweep.name().to_owned(),
        value,
        point.systems().to_string(),
    ]
    .into_iter()
}

fn by_method(
    points: &[Point],
    methods: &[Method],
    cell: impl Fn(&Point, Method) -> String,
) -> Table {
    let titles = ["sweep", "value", "systems"].map(str::to_owned);
    let mut table = Table::new(
        titles
            .into_iter()
            .chain(methods.iter().map(|method| method.name())),
    );
    for point in points {
        table.row(place(point).chain(methods.iter().map(|&method| cell(point, method))));
    }
    table
}

fn schedulable(points: &[Point]) -> Table {
    by_method(points, &Method::ALL, |point, method| {
        point.schedulable(method).to_string()
    })
}

fn exclusive(points: &[Point]) -> Table {
    by_method(points, &CHALLENGERS, |point, method| {
        format!(
            "{}/{}",
            point.only(MSRP_FT, method),
            point.only(method, MSRP_FT)
        )
    })
}

fn point_json(point: &Point) -> Value {
    let schedulable = Method::ALL.map(|method| (method.name(), point.schedulable(method).into()));
    let exclusive = CHALLENGERS.map(|method| {
        (method.name(), json!({ "only_msrp_ft": point.only(MSRP_FT, method), "only_this": point.only(method, MSRP_FT) }))
    });
    json!({
        "sweep": point.sweep.name(),
        "value": value(point),
        "systems": point.systems(),
        "schedulable": Map::from_iter(schedulable),
        "exclusive": Map::from_iter(exclusive),
    })
}
