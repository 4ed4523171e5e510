//! One sweep as a line chart.

use anyhow::Result;

use super::{Method, Point, Sweep};
use crate::output::chart::{LineChart, Scale};

/// An SVG document of the share of systems that each method schedules at the points of `sweep`.
pub fn svg(sweep: Sweep, points: &[Point]) -> Result<String> {
    let points: Vec<_> = points.iter().filter(|point| point.sweep == sweep).collect();
    let systems = points.first().map_or(0, |point| point.systems());
    let line = |method: Method| {
        let share = |point: &&Point| {
            let percent = 100.0 * point.schedulable(method) as f64 / systems as f64;
            (point.value, percent)
        };
        (method.name(), points.iter().map(share).collect())
    };
    let chart = LineChart {
        x_title: sweep.axis().to_owned(),
        y_title: format!("Schedulable (% of {systems} systems)"),
        scale: Scale::Linear,
        y_max: Some(100.0),
        lines: Method::ALL.map(line).into(),
    };
    chart.svg()
}
