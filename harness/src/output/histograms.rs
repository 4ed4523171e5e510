//! Each task's measured times against its bound and deadline, on one logarithmic axis.

use left_rs::analysis::{Protocol, Task};

use super::svg::{GRID, INK, LATE, element};
use super::{colour, escape};
use crate::distribution::Distribution;
use crate::time::{self, nanos};

const LEFT: f64 = 30.0;
const PLOT: f64 = 1040.0;
const TOP: f64 = 34.0;
const ROW: f64 = 68.0;
const BARS: f64 = 40.0;
const BINS: usize = 208;
/// The axis is labelled again after this many rows, so that it is in sight in a long picture.
const ROWS_PER_AXIS: usize = 10;
const LATENCY: &str = "#b5b5b5";

/// One task's part of the picture.
pub struct Row<'a> {
    /// Gives the name and the deadline.
    pub task: &'a Task,
    /// From becoming ready until the thread ran.
    pub latency: &'a Distribution,
    /// From release to end.
    pub response: &'a Distribution,
    /// From the analysis.
    pub bound: Option<u64>,
}

/// Whole powers of ten, in nanoseconds.
struct Axis(u32, u32);

impl Axis {
    fn share(&self, time: u64) -> f64 {
        ((time.max(1) as f64).log10() - f64::from(self.0)) / f64::from(self.1 - self.0)
    }

    fn x(&self, time: u64) -> f64 {
        LEFT + PLOT * self.share(time).clamp(0.0, 1.0)
    }

    /// Heights are logarithmic too, so that a single late job shows.
    fn bars(&self, times: &Distribution, base: f64, colour: &str) -> String {
        let mut bins = [(0, 0); BINS];
        for (time, count) in times.buckets() {
            let bin = &mut bins[((self.share(time) * BINS as f64) as usize).min(BINS - 1)];
            *bin = (time, bin.1 + count);
        }
        let width = PLOT / BINS as f64;
        let bar = |(index, &(time, count)): (usize, &(u64, u64))| {
            let height = BARS * (count as f64).ln_1p() / (times.count() as f64).ln_1p();
            format!(
                "<rect x='{:.1}' y='{:.1}' width='{width}' height='{height:.1}' fill='{colour}' opacity='.85'>\
                 <title>{count} near {}</title></rect>",
                LEFT + width * index as f64,
                base - height,
                time::format_rounded(time)
            )
        };
        bins.iter()
            .enumerate()
            .filter(|(_, bin)| bin.1 > 0)
            .map(bar)
            .collect()
    }
}

/// `<svg>` elements with a row for each task, all on one scale.
pub fn svg(rows: &[Row<'_>], protocol: Protocol) -> String {
    let measured = rows.iter().filter(|row| row.response.count() > 0);
    let times = measured.flat_map(|row| [row.latency.quantile(0.0), row.response.max()]);
    let limits = rows
        .iter()
        .flat_map(|row| row.bound.into_iter().chain([nanos(row.task.deadline)]));
    let decades: Vec<_> = times
        .chain(limits)
        .map(|time| time.max(1).ilog10())
        .collect();
    let axis = Axis(
        *decades.iter().min().unwrap_or(&0),
        decades.iter().max().unwrap_or(&0) + 1,
    );
    let response = colour::of(&protocol.to_string()).to_string();
    let parts = rows.chunks(ROWS_PER_AXIS);
    parts.map(|rows| part(rows, &axis, &response)).collect()
}

fn part(rows: &[Row<'_>], axis: &Axis, response: &str) -> String {
    let bottom = TOP + ROW * rows.len() as f64;
    let mut svg = String::new();
    let legend = [
        ("wake-up latency", LATENCY, 14),
        ("response", response, 14),
        ("bound", INK, 2),
        ("deadline", LATE, 2),
    ];
    for ((label, colour, width), x) in legend.into_iter().zip((30..).step_by(150)) {
        svg += &format!(
            "<rect x='{x}' y='6' width='{width}' height='14' fill='{colour}'/><text x='{}' y='17'>{label}</text>",
            x + width + 6
        );
    }
    for time in (axis.0..=axis.1).filter_map(|decade| 10u64.checked_pow(decade)) {
        let x = axis.x(time);
        svg += &format!(
            "<path d='M{x:.1} {TOP}V{bottom}' stroke='{GRID}'/><text x='{x:.1}' y='{}' text-anchor='middle'>{}</text>",
            bottom + 16.0,
            time::format(time)
        );
    }
    for (row, number) in rows.iter().zip(1..) {
        let base = TOP + ROW * f64::from(number);
        svg += &format!(
            "\n<path d='M{LEFT} {base}h{PLOT}' stroke='#888'/><text x='{}' y='{}' font-weight='bold'>{}</text>",
            LEFT + 4.0,
            base - BARS - 8.0,
            escape::markup(&row.task.name)
        );
        svg += &axis.bars(row.latency, base, LATENCY);
        svg += &axis.bars(row.response, base, response);
        for (label, colour, limit) in [
            ("bound", INK, row.bound),
            ("deadline", LATE, Some(nanos(row.task.deadline))),
        ] {
            svg.extend(limit.map(|limit| {
                format!(
                    "<path d='M{:.1} {base}v-{}' stroke='{colour}' stroke-width='2'><title>{label} {}</title></path>",
                    axis.x(limit),
                    BARS + 6.0,
                    time::format(limit)
                )
            }));
        }
    }
    let label = "Latencies and responses, one row a task";
    element(label, bottom + 24.0, 12, &svg)
}
