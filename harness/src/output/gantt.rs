//! One job as a picture, above what every task did meanwhile: a row for each, under its core.

use std::cmp::Reverse;

use left_rs::analysis::TaskSet;

use super::escape;
use super::svg::{GREY, INK, LATE, NAME_WIDTH as LEFT, WIDTH, element, row_name, tick};
use super::timeline::{Activity, JobSpan, Mark, Moment, Span, Timeline, describe};
use crate::time;

const PLOT: f64 = 880.0;
const JOB_TOP: f64 = 74.0;
const ROW: f64 = 20.0;
const BAR: f64 = 14.0;
const CHARACTER: f64 = 6.8;
/// Yields, or misses, that are closer than this are drawn as one.
const MARK_SPACING: f64 = 28.0;
/// A row whose releases are closer than this shows none: a part of them would suggest another period.
const RELEASE_SPACING: f64 = 8.0;
/// Above this many tasks, those that did nothing get no row.
const MAX_IDLE_ROWS: usize = 100;

const ACTIVITIES: [(Activity, &str); 7] = [
    (Activity::Work, "#7fb2dc"),
    (Activity::Critical, "#00876c"),
    (Activity::Read, "#8e7cc3"),
    (Activity::Faulted, "#e2622b"),
    (Activity::Discarded, "#a8a8a8"),
    (Activity::Waiting, "#f0cf3c"),
    (Activity::Helping, "#d98cc0"),
];
/// Commits and faults get no mark, since each ends a bar of its own colour.
const MOMENTS: [(Moment, Shape); 3] = [
    (
        Moment::Release,
        (
            "m0 9v-17m-2 3l2 -3l2 3",
            INK,
            "fill='none' stroke-width='.8'",
        ),
    ),
    (Moment::Yield, ("m0 4l4 -8h-8z", INK, "fill='#fff'")),
    (
        Moment::DeadlineMiss,
        ("m-3.5 -3.5l7 7m0 -7l-7 7", LATE, "stroke-width='2'"),
    ),
];

/// A path, the colour of its line, and its other attributes.
type Shape = (&'static str, &'static str, &'static str);

/// An `<svg>` element of the timeline's window. Every bar and mark has a tooltip.
pub(super) fn svg(set: &TaskSet, job: &JobSpan, timeline: &Timeline) -> String {
    let from = *timeline.window.start();
    let to = (*timeline.window.end()).max(from + 1);
    let chart = Chart { set, job, from, to };
    let (rows, bottom) = chart.rows(timeline);
    let parts = [
        legend(timeline),
        chart.axis(bottom),
        rows,
        chart.job(bottom),
    ];
    let label = "The worst job, and a row for each task";
    element(label, bottom + 24.0, 12, &parts.join("\n"))
}

struct Chart<'a> {
    set: &'a TaskSet,
    job: &'a JobSpan,
    from: u64,
    to: u64,
}

impl Chart<'_> {
    fn x(&self, time: u64) -> f64 {
        let offset = time.clamp(self.from, self.to) - self.from;
        LEFT + PLOT * offset as f64 / (self.to - self.from) as f64
    }

    /// A time as seen from the job's release.
    fn relative(&self, time: u64) -> String {
        let sign = if time < self.job.release { "-" } else { "" };
        format!("{sign}{}", time::format(time.abs_diff(self.job.release)))
    }

    fn axis(&self, bottom: f64) -> String {
        let length = self.to - self.from;
        let decade = 10u64.pow((length / 10).max(1).ilog10());
        let mut steps = [1, 2, 5].into_iter().map(|factor| factor * decade);
        let step = steps
            .find(|step| length / step <= 10)
            .unwrap_or(10 * decade);
        let ticks = (self.job.release..=self.to).step_by(step as usize);
        let top = JOB_TOP + 2.0 * ROW;
        let draw = |time| tick(self.x(time), top, bottom, &self.relative(time), GREY);
        ticks.map(draw).collect()
    }

    /// The job's own bar, with lines down the picture at its release, end and deadline.
    fn job(&self, bottom: f64) -> String {
        let JobSpan {
            release,
            response,
            deadline,
            ..
        } = *self.job;
        let due = release.saturating_add(deadline);
        let [start, end, limit] = [release, self.job.end(), due].map(|time| self.x(time));
        let name = escape::markup(&self.set.tasks()[self.job.task].name);
        let (took, allowed) = (time::format_rounded(response), time::format(deadline));
        let line = |x: f64, top: f64, style: &str| {
            let (gap, rows) = (JOB_TOP + ROW, JOB_TOP + 2.0 * ROW);
            format!("<path d='M{x:.1} {top}V{gap}M{x:.1} {rows}V{bottom}' {style}/>")
        };
        let mut svg = format!(
            "<text x='0' y='{0}' font-weight='bold'>the worst job</text>\
             <text x='{start:.1}' y='{1}' font-weight='bold'>{name}: {took} from release to end</text>{2}",
            JOB_TOP + 11.0,
            JOB_TOP - 6.0,
            bar(INK, start, JOB_TOP, end - start)
        );
        if response > deadline {
            svg += &bar(LATE, limit, JOB_TOP, end - limit);
        }
        for x in [start, end] {
            svg += &line(
                x,
                JOB_TOP,
                &format!("stroke='{INK}' stroke-dasharray='3 3'"),
            );
        }
        let label = if due <= self.to {
            svg += &line(
                limit,
                JOB_TOP - 2.0,
                &format!("stroke='{LATE}' stroke-width='2'"),
            );
            format!("deadline {allowed}")
        } else {
            format!("deadline {allowed}, beyond the picture →")
        };
        let anchor = if limit > WIDTH - 200.0 {
            "end"
        } else {
            "start"
        };
        svg + &format!(
            "<text x='{limit:.1}' y='{}' text-anchor='{anchor}' fill='{LATE}' font-weight='bold'>{label}</text>",
            JOB_TOP - 22.0
        )
    }

    /// The job's core comes first, and on each core the most urgent task. Also returns the bottom.
    fn rows(&self, timeline: &Timeline) -> (String, f64) {
        let tasks = self.set.tasks();
        let (mut spans, mut marks) = (vec![Vec::new(); tasks.len()], vec![Vec::new(); tasks.len()]);
        timeline
            .spans
            .iter()
            .for_each(|span| spans[span.task].push(span));
        timeline
            .marks
            .iter()
            .for_each(|mark| marks[mark.task].push(mark));
        let mut order = Vec::from_iter(0..tasks.len());
        if tasks.len() > MAX_IDLE_ROWS {
            order.retain(|&task| task == self.job.task || !spans[task].is_empty());
        }
        let core_of = |task| timeline.core_of(self.set, task);
        order.sort_by_key(|&task| {
            let (core, own) = (core_of(task), core_of(self.job.task));
            (core != own, core, Reverse(tasks[task].priority))
        });
        let (mut svg, mut y) = (String::new(), JOB_TOP + 2.0 * ROW);
        for core in order.chunk_by(|&a, &b| core_of(a) == core_of(b)) {
            svg += &format!(
                "\n<path d='M0 {y}H{}' stroke='#888'/><text x='0' y='{}' font-weight='bold'>{}</text>",
                LEFT + PLOT,
                y + 15.0,
                core_of(core[0]).map_or("unpinned".to_owned(), |core| format!("core {core}"))
            );
            y += ROW;
            for &task in core {
                svg += &self.row_title(task, y);
                svg += &self.bars(&mut spans[task], y + (ROW - BAR) / 2.0);
                svg += &self.marks(&mut marks[task], y + ROW / 2.0);
                y += ROW;
            }
            y += 4.0;
        }
        if order.len() < tasks.len() {
            let idle = tasks.len() - order.len();
            y += ROW;
            svg += &format!("<text x='0' y='{y}'>{idle} more did not run</text>");
        }
        (svg, y)
    }

    fn row_title(&self, index: usize, y: f64) -> String {
        let task = &self.set.tasks()[index];
        let (shade, weight) = if index == self.job.task {
            (0.1, "bold")
        } else {
            (0.025, "normal")
        };
        format!(
            "\n<rect x='0' y='{}' width='{}' height='{}' opacity='{shade}'/>\
             <text x='12' y='{}' font-weight='{weight}'><title>{}, priority {}</title>{}</text>",
            y + 1.0,
            LEFT + PLOT,
            ROW - 2.0,
            y + 14.0,
            escape::markup(&task.name),
            task.priority,
            row_name(&task.name)
        )
    }

    /// Where several spans lie within a pixel, the longest stands for all.
    fn bars(&self, spans: &mut [&Span], y: f64) -> String {
        spans.sort_by_key(|span| span.start);
        let is_thin = |span: &Span| self.x(span.end) - self.x(span.start) < 1.0;
        let pixel = |span: &Span| self.x(span.start) as u32;
        let groups = spans.chunk_by(|a, b| is_thin(a) && is_thin(b) && pixel(a) == pixel(b));
        let draw = |group: &[&Span]| {
            let span = group.iter().max_by_key(|span| span.end - span.start)?;
            let (_, colour) = ACTIVITIES
                .iter()
                .find(|(known, _)| *known == span.activity)?;
            let (left, right) = (self.x(group[0].start), self.x(group.last()?.end));
            let title = describe(self.set, span.task, span.activity.label(), span.resource);
            // A hairline parts one execution from the next.
            let gap = if right - left > 4.0 { 0.5 } else { 0.0 };
            Some(format!(
                "<g><title>{}, from {} for {}{}</title>{}</g>",
                escape::markup(&title),
                self.relative(span.start),
                time::format(span.end - span.start),
                others(group.len()),
                bar(colour, left, y, right - left - gap)
            ))
        };
        groups.filter_map(draw).collect()
    }

    fn marks(&self, marks: &mut [&Mark], y: f64) -> String {
        marks.sort_by_key(|mark| mark.time);
        let mut svg = String::new();
        for (moment, shape) in MOMENTS {
            let all = Vec::from_iter(marks.iter().filter(|mark| mark.moment == moment));
            let is_release = moment == Moment::Release;
            let gap = |pair: &[&&Mark]| self.x(pair[1].time) - self.x(pair[0].time);
            if is_release && all.windows(2).any(|pair| gap(pair) < RELEASE_SPACING) {
                continue;
            }
            let spacing = if is_release {
                RELEASE_SPACING
            } else {
                MARK_SPACING
            };
            let mut rest = &all[..];
            while let Some(first) = rest.first() {
                let x = self.x(first.time);
                let near = rest.partition_point(|mark| self.x(mark.time) < x + spacing);
                svg += &format!(
                    "<g><title>{} at {}{}</title>{}</g>",
                    escape::markup(&describe(
                        self.set,
                        first.task,
                        moment.label(),
                        first.resource
                    )),
                    self.relative(first.time),
                    others(near),
                    symbol(shape, x, y)
                );
                rest = &rest[near..];
            }
        }
        svg
    }
}

fn others(count: usize) -> String {
    match count {
        1 => String::new(),
        _ => format!(", and {} more beside it", count - 1),
    }
}

/// Of what the picture shows.
fn legend(timeline: &Timeline) -> String {
    let (mut svg, mut x) = (String::new(), 0.0);
    let mut entry = |label: &str, draw: &dyn Fn(f64) -> String| {
        svg += &format!("{}<text x='{:.0}' y='20'>{label}</text>", draw(x), x + 20.0);
        x += 34.0 + CHARACTER * label.len() as f64;
    };
    for (activity, colour) in ACTIVITIES {
        if timeline.spans.iter().any(|span| span.activity == activity) {
            entry(activity.label(), &|x| bar(colour, x, 9.0, 15.0));
        }
    }
    for (moment, shape) in MOMENTS {
        if timeline.marks.iter().any(|mark| mark.moment == moment) {
            entry(moment.label(), &|x| symbol(shape, x + 9.0, 15.0));
        }
    }
    svg
}

/// At least wide enough to be seen.
fn bar(colour: &str, x: f64, y: f64, width: f64) -> String {
    let width = width.max(0.7);
    format!("<rect x='{x:.1}' y='{y}' width='{width:.1}' height='{BAR}' fill='{colour}'/>")
}

fn symbol((path, colour, style): Shape, x: f64, y: f64) -> String {
    format!("<path d='M{x:.1} {y}{path}' stroke='{colour}' {style}/>")
}
