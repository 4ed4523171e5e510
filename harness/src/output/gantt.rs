//! A timeline as a picture, one row a core.

use left_rs::analysis::TaskSet;

use super::escape;
use super::timeline::{Activity, Mark, Moment, Span, Timeline, cores, describe};
use crate::time;

const WIDTH: f64 = 1100.0;
const LEFT: f64 = 70.0;
const PLOT: f64 = 1000.0;
const TOP: f64 = 62.0;
const ROW: f64 = 56.0;
const BAR: f64 = 26.0;
const CHARACTER: f64 = 6.8;

const ACTIVITIES: [Activity; 6] = [
    Activity::Work,
    Activity::Critical,
    Activity::Faulted,
    Activity::Discarded,
    Activity::Waiting,
    Activity::Helping,
];
const MOMENTS: [Moment; 4] = [
    Moment::Release,
    Moment::Commit,
    Moment::Fault,
    Moment::DeadlineMiss,
];

/// An `<svg>` element of the timeline's window. Everything in it has a tooltip.
pub(super) fn svg(set: &TaskSet, timeline: &Timeline) -> String {
    let from = *timeline.window.start();
    let to = timeline
        .cut_at
        .unwrap_or(*timeline.window.end())
        .max(from + 1);
    let chart = Chart {
        set,
        cores: cores(set),
        from,
        to,
    };
    let mut parts = vec![legend(timeline), chart.axes()];
    parts.extend(
        timeline
            .spans
            .iter()
            .filter(|span| span.start < to)
            .map(|span| chart.span(span)),
    );
    parts.extend(
        timeline
            .marks
            .iter()
            .filter(|mark| mark.time <= to)
            .map(|mark| chart.mark(mark)),
    );
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {}' font-size='12' role='img' \
         aria-label='Timeline, one row a core'>\n{}\n</svg>\n",
        chart.bottom() + 24.0,
        parts.join("\n")
    )
}

struct Chart<'a> {
    set: &'a TaskSet,
    cores: Vec<usize>,
    from: u64,
    to: u64,
}

impl Chart<'_> {
    fn x(&self, time: u64) -> f64 {
        LEFT + PLOT * (time.clamp(self.from, self.to) - self.from) as f64
            / (self.to - self.from) as f64
    }

    fn y(&self, task: usize) -> f64 {
        TOP + ROW
            * self
                .cores
                .partition_point(|&core| core < self.set.tasks()[task].core) as f64
    }

    fn bottom(&self) -> f64 {
        TOP + ROW * self.cores.len() as f64 - 12.0
    }

    fn axes(&self) -> String {
        let length = self.to - self.from;
        let decade = 10u64.pow((length / 10).max(1).ilog10());
        let step = [1, 2, 5]
            .into_iter()
            .map(|n| n * decade)
            .find(|step| length / step <= 10)
            .unwrap_or(10 * decade);
        let ticks = (self.from.div_ceil(step)..=self.to / step).map(|tick| {
            let (x, bottom) = (self.x(tick * step), self.bottom());
            format!(
                "<path d='M{x:.1} {}V{bottom}' stroke='#e2e2e2'/><text x='{x:.1}' y='{}' text-anchor='middle'>{}</text>",
                TOP - 18.0,
                bottom + 15.0,
                time::format(tick * step)
            )
        });
        let rows = self.cores.iter().zip(0..).map(|(core, row)| {
            format!(
                "<text x='0' y='{}'>core {core}</text>",
                TOP + ROW * f64::from(row) + 17.0
            )
        });
        ticks.chain(rows).collect()
    }

    fn span(&self, span: &Span) -> String {
        let (x, y) = (self.x(span.start), self.y(span.task));
        let width = self.x(span.end) - x;
        let title = escape::markup(&describe(
            self.set,
            span.task,
            span.activity.label(),
            span.resource,
        ));
        let mut svg = format!(
            "<g><title>{title}, from {} for {}</title>{}",
            time::format(span.start),
            time::format(span.end - span.start),
            bar(span.activity, x, y, width, BAR)
        );
        let name = escape::terminal(&self.set.tasks()[span.task].name);
        // Outside ASCII, allow for double-width characters.
        let columns: f64 = name
            .chars()
            .map(|c| if c.is_ascii() { 1.0 } else { 2.0 })
            .sum();
        if columns * CHARACTER + 4.0 < width {
            let (x, y) = (x + width / 2.0, y + 17.0);
            svg += &format!(
                "<text x='{x:.1}' y='{y}' text-anchor='middle'>{}</text>",
                escape::markup(&name)
            );
        }
        svg + "</g>"
    }

    fn mark(&self, mark: &Mark) -> String {
        let title = escape::markup(&describe(
            self.set,
            mark.task,
            mark.moment.label(),
            mark.resource,
        ));
        let below = matches!(mark.moment, Moment::Release | Moment::DeadlineMiss);
        let y = self.y(mark.task) + if below { BAR + 7.0 } else { -7.0 };
        format!(
            "<g><title>{title} at {}</title>{}</g>",
            time::format(mark.time),
            symbol(mark.moment, self.x(mark.time), y)
        )
    }
}

fn legend(timeline: &Timeline) -> String {
    let mut x = LEFT;
    let mut entry = |label: &str, draw: &dyn Fn(f64) -> String| {
        let svg = format!("{}<text x='{:.0}' y='20'>{label}</text>", draw(x), x + 20.0);
        x += 34.0 + CHARACTER * label.len() as f64;
        svg
    };
    let helped = timeline
        .spans
        .iter()
        .any(|span| span.activity == Activity::Helping);
    let mut svg = String::new();
    for activity in ACTIVITIES
        .into_iter()
        .filter(|&activity| helped || activity != Activity::Helping)
    {
        svg += &entry(activity.label(), &|x| bar(activity, x, 9.0, 15.0, 14.0));
    }
    for moment in MOMENTS {
        svg += &entry(moment.label(), &|x| symbol(moment, x + 9.0, 16.0));
    }
    svg
}

fn bar(activity: Activity, x: f64, y: f64, width: f64, height: f64) -> String {
    let fill = match activity {
        Activity::Work => "#a9d3f0",
        Activity::Critical => "#4cc3a0",
        Activity::Read => "#8e7cc3",
        Activity::Faulted => "#f08a5d",
        Activity::Discarded => "#cfcfcf",
        Activity::Helping => "#d9a3d0",
        Activity::Waiting => "#fbf0a6",
    };
    format!(
        "<rect x='{x:.2}' y='{y}' width='{width:.2}' height='{height}' fill='{fill}' stroke='#555' stroke-width='.4'/>"
    )
}

fn symbol(moment: Moment, x: f64, y: f64) -> String {
    let shape = match moment {
        Moment::Release => "m0 -5l4 9h-8z' fill='#333'",
        Moment::Commit => "m0 -5l4 5l-4 5l-4 -5z' fill='#00785a'",
        Moment::Fault => "m-3.5 -3.5l7 7m0 -7l-7 7' stroke='#c23b00' stroke-width='2'",
        Moment::Yield => "m0 5l4 -9h-8z' fill='#333'",
        Moment::DeadlineMiss => "m-5 -5h10v10h-10z' fill='#c00020'",
    };
    format!("<path d='M{x:.1} {y}{shape}/>")
}
