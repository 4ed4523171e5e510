//! The study's expected results. `study.tsv` holds schedulable systems per 1,000, which a separate
//! implementation of the generator and the analyses got from 5,000 systems a point.

use left_rs::analysis::Protocol;
use left_rs_harness::study::{Method, Point};

const REFERENCE_SYSTEMS: f64 = 5_000.0;

/// With close to 300 counts to compare, chance alone often passes three standard errors.
pub const TOLERANCE: f64 = 4.0;

/// How far a count is from the reference, in standard errors of the difference of two shares.
pub fn deviation(point: &Point, method: Method) -> f64 {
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
    let expected = row[column].parse::<f64>().unwrap() / 1_000.0;

    // The arcsine of a share's root has a variance of 1/4n, near 0 and 1 too.
    let angle = |share: f64| share.sqrt().asin();
    let systems = point.systems() as f64;
    let share = point.schedulable(method) as f64 / systems;
    (angle(share) - angle(expected)).abs() / (0.25 / systems + 0.25 / REFERENCE_SYSTEMS).sqrt()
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
