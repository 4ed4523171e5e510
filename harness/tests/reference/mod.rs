//! The study's expected results. `study.tsv` holds schedulable systems per 1,000, which a separate
//! implementation of the generator and the analyses got from 5,000 systems per point.

use left_rs::analysis::Protocol;
use left_rs_harness::study::{Method, Point, Sweep};

const REFERENCE_SYSTEMS: f64 = 5_000.0;

/// With close to 300 counts to compare, chance alone often passes three standard errors.
pub const TOLERANCE: f64 = 4.0;

/// The tuning in `study.tsv` has no yielding. With it, the same implementation got these.
const WITH_YIELDING: [(Sweep, f64, f64); 4] = [
    (Sweep::Default, 0.0, 847.0),
    (Sweep::Faults, 1.0, 945.0),
    (Sweep::Cores, 16.0, 160.0),
    (Sweep::Length, 300.0, 372.0),
];

fn expected_per_thousand(point: &Point, method: Method) -> f64 {
    let mut yielding = WITH_YIELDING.iter().filter(|_| method == Method::Tuned);
    if let Some(row) = yielding.find(|row| (row.0, row.1) == (point.sweep, point.value)) {
        return row.2;
    }
    let mut rows = include_str!("study.tsv")
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let column = rows
        .next()
        .unwrap()
        .iter()
        .position(|&title| title == method.name())
        .unwrap();
    let row = rows
        .find(|row| row[0] == point.sweep.name() && row[1].parse().unwrap_or(0.0) == point.value)
        .unwrap();
    row[column].parse().unwrap()
}

/// How far a count is from the reference, in standard errors of the difference of two shares.
/// Tuning is a search, so for it only a count below the reference is a deviation.
pub fn deviation(point: &Point, method: Method) -> f64 {
    let expected = expected_per_thousand(point, method) / 1_000.0;
    // The arcsine of a share's root has a variance of 1/4n, near 0 and 1 too.
    let angle = |share: f64| share.sqrt().asin();
    let systems = point.systems() as f64;
    let share = point.schedulable(method) as f64 / systems;
    let excess =
        (angle(share) - angle(expected)) / (0.25 / systems + 0.25 / REFERENCE_SYSTEMS).sqrt();
    match method {
        Method::Tuned => (-excess).max(0.0),
        Method::Plain(_) => excess.abs(),
    }
}

/// By how many standard errors tuned LEFT-RS trails the best baseline on the same systems
/// (McNemar's test). Negative when it leads.
pub fn shortfall(point: &Point) -> f64 {
    let behind = |baseline| {
        let lost = point.only(Method::Plain(baseline), Method::Tuned) as f64;
        let won = point.only(Method::Tuned, Method::Plain(baseline)) as f64;
        (lost - won) / (lost + won).max(1.0).sqrt()
    };
    [
        Protocol::MsrpFt,
        Protocol::MsrpFtOverheadFree,
        Protocol::Checkpointing,
    ]
    .map(behind)
    .into_iter()
    .fold(f64::MIN, f64::max)
}
