//! Each task's bound as a bar of stacked parts, against its deadline.
//!
//! Deadlines in one set can differ a thousandfold, so each bar is scaled to its own.

use std::cmp::Reverse;

use left_rs::analysis::{Cause, Task, TaskReport};

use super::analysis::{Analysis, demand, label};
use crate::output::svg::{GREY, INK, LATE, NAME_WIDTH as LEFT, element, row_name, tick};
use crate::output::{TimeColumn, escape};
use crate::time::nanos;

const PLOT: f64 = 690.0;
const TOP: f64 = 62.0;
const ROW: f64 = 22.0;
const BAR: f64 = 15.0;
const CHARACTER: f64 = 7.0;
/// A longer bar is squeezed to this many deadlines.
const LONGEST: f64 = 2.0;

struct Picture<'a> {
    analysis: &'a Analysis<'a>,
    unit: TimeColumn,
    /// The right edge, in deadlines.
    extent: f64,
}

/// An `<svg>` element, with each core's tasks under it, most urgent first.
pub(super) fn svg(analysis: &Analysis) -> String {
    let shares = analysis
        .decided_tasks()
        .map(|(task, result)| share(task, demand(result)));
    let picture = Picture {
        analysis,
        unit: TimeColumn::fitting(analysis.tasks().map(|(task, _)| nanos(task.deadline))),
        extent: shares.fold(1.0, f64::max).min(LONGEST),
    };
    let mut tasks: Vec<_> = analysis.tasks().collect();
    tasks.sort_by_key(|(task, _)| (task.core, Reverse(task.priority)));
    let (mut rows, mut y) = (String::new(), TOP);
    for on_core in tasks.chunk_by(|a, b| a.0.core == b.0.core) {
        let core = on_core[0].0.core;
        rows += &format!(
            "<text y='{}' font-weight='bold'>core {core}</text>\n",
            y + 14.0
        );
        for &(task, result) in on_core {
            y += ROW;
            rows += &picture.row(task, result, y);
        }
        y += ROW;
    }
    let deadline = format!(
        "<path d='M{:.1} {TOP}V{y}' stroke='{LATE}' stroke-width='2'/>",
        picture.x(1.0)
    );
    let contents = [picture.legend(), picture.axis(y), rows, deadline].join("\n");
    element("Bounds against deadlines", y + 24.0, 13, &contents)
}

impl Picture<'_> {
    fn x(&self, share: f64) -> f64 {
        LEFT + PLOT * share / self.extent
    }

    fn legend(&self) -> String {
        let (mut svg, mut x) = (String::new(), 0.0);
        for (index, part) in self.analysis.report.tasks[0].parts.iter().enumerate() {
            let mut tasks = self.analysis.decided_tasks();
            if tasks.any(|(_, result)| !result.parts[index].time.is_zero()) {
                let label = label(part.cause);
                svg += &format!(
                    "<rect x='{x}' y='8' width='14' height='14' fill='{}'/><text x='{}' y='20'>{label}</text>\n",
                    colour(part.cause),
                    x + 19.0
                );
                x += 34.0 + CHARACTER * label.len() as f64;
            }
        }
        svg
    }

    fn axis(&self, bottom: f64) -> String {
        let draw = |quarter: u32| {
            let (label, fill) = match quarter {
                4 => ("deadline".to_owned(), LATE),
                _ => (format!("{} %", 25 * quarter), GREY),
            };
            tick(self.x(f64::from(quarter) / 4.0), TOP, bottom, &label, fill)
        };
        (0..=(4.0 * self.extent) as u32).map(draw).collect()
    }

    fn row(&self, task: &Task, result: &TaskReport, y: f64) -> String {
        let (time, deadline) = (
            self.unit.up(demand(result)),
            self.unit.down(nanos(task.deadline)),
        );
        let (note, fill, bar) = match result.bound {
            Some(_) => (
                format!("{time} of {deadline}"),
                INK,
                self.bar(task, result, y),
            ),
            None if result.misses => (
                format!("MISS: {time} of {deadline}"),
                LATE,
                self.bar(task, result, y),
            ),
            None => ("no bound".to_owned(), GREY, String::new()),
        };
        format!(
            "<g fill='{fill}'><title>{}</title><text x='12' y='{baseline}'>{}</text>\
             <text x='{}' y='{baseline}'>{note}</text></g>{bar}\n",
            escape::markup(&task.name),
            row_name(&task.name),
            LEFT + PLOT + 22.0,
            baseline = y + 12.0,
        )
    }

    fn bar(&self, task: &Task, result: &TaskReport, y: f64) -> String {
        let shares = result
            .parts
            .iter()
            .map(|part| share(task, nanos(part.time)));
        let scale = (LONGEST / shares.clone().sum::<f64>()).min(1.0);
        let (mut svg, mut x) = (String::new(), LEFT);
        for (part, share) in result.parts.iter().zip(shares).filter(|it| it.1 > 0.0) {
            let width = self.x(share * scale) - LEFT;
            svg += &format!(
                "<rect x='{x:.2}' y='{y}' width='{width:.2}' height='{BAR}' fill='{}'><title>{}</title></rect>",
                colour(part.cause),
                escape::markup(&self.analysis.describe_part(task, part)),
            );
            x += width;
        }
        if scale < 1.0 {
            svg += &format!(
                "<path d='M{:.1} {y}l12 7.5l-12 7.5z' fill='{LATE}'><title>longer than drawn</title></path>",
                x + 2.0
            );
        }
        svg
    }
}

fn share(task: &Task, time: u64) -> f64 {
    time as f64 / nanos(task.deadline) as f64
}

/// Paul Tol's muted palette, which suits colour-blind readers.
fn colour(cause: Cause) -> &'static str {
    match cause {
        Cause::OwnWork => "#332288",
        Cause::Faults => "#cc6677",
        Cause::Preemption => "#88ccee",
        Cause::RemoteWaiting => "#ddcc77",
        Cause::JoinWaiting => "#117733",
        Cause::ArrivalBlocking => "#aa4499",
        Cause::WastedWaits => "#44aa99",
        Cause::Jitter => "#999933",
        _ => "#bbbbbb",
    }
}
