//! `left-rs study`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use left_rs::analysis::Protocol;
use serde::{Serialize, Serializer};
use serde_json::Number;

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
    /// Systems per point, at most a million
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
    /// Put a checkpoint at least this often, such as 200us [default: one per job]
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
        ensure!(
            directory != Path::new("-"),
            "--out takes a directory, for several files; use --json for standard output"
        );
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
        let json = Json {
            seed: args.seed,
            points: points.iter().map(PointJson::new).collect(),
        };
        return Ok(Outcome::json(&json, true));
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

fn value(point: &Point) -> Option<Number> {
    match point.sweep {
        Sweep::Default => None,
        Sweep::Sharing => Number::from_f64(point.value),
        _ => Some((point.value as u64).into()),
    }
}

fn place(point: &Point) -> impl Iterator<Item = String> {
    let value = value(point).map(|it| it.to_string()).unwrap_or_default();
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

#[derive(Serialize)]
struct Json {
    seed: u64,
    points: Vec<PointJson>,
}

#[derive(Serialize)]
struct PointJson {
    sweep: &'static str,
    value: Option<Number>,
    systems: usize,
    #[serde(serialize_with = "by_name")]
    schedulable: [(Method, usize); Method::ALL.len()],
    #[serde(serialize_with = "by_name")]
    exclusive: [(Method, Exclusive); CHALLENGERS.len()],
}

#[derive(Serialize)]
struct Exclusive {
    only_msrp_ft: usize,
    only_this: usize,
}

impl PointJson {
    fn new(point: &Point) -> Self {
        let exclusive = |method| Exclusive {
            only_msrp_ft: point.only(MSRP_FT, method),
            only_this: point.only(method, MSRP_FT),
        };
        Self {
            sweep: point.sweep.name(),
            value: value(point),
            systems: point.systems(),
            schedulable: Method::ALL.map(|method| (method, point.schedulable(method))),
            exclusive: CHALLENGERS.map(|method| (method, exclusive(method))),
        }
    }
}

fn by_name<S: Serializer>(entries: &[(Method, impl Serialize)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(entries.iter().map(|(method, value)| (method.name(), value)))
}
