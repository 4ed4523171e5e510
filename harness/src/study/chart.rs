//! One sweep as a line chart.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Method, Point, Sweep};

const FONT: (&str, u32) = ("sans-serif", 17);
/// In the order of [`Method::ALL`], from the Okabe-Ito palette, which suits colour-blind readers.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 158, 115),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
];

/// An SVG document of the share of systems that each method schedules at the points of `sweep`.
pub fn svg(sweep: Sweep, points: &[Point]) -> Result<String> {
    let mut document = String::new();
    let root = SVGBackend::with_string(&mut document, (720, 400)).into_drawing_area();
    root.fill(&WHITE)?;
    let (plot, legend) = root.split_horizontally(545);
    draw(sweep, points, &plot, &legend)?;
    root.present()?;
    drop((plot, legend, root));
    Ok(document)
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn draw(sweep: Sweep, points: &[Point], plot: &Area, legend: &Area) -> Result<()> {
    let points: Vec<_> = points.iter().filter(|point| point.sweep == sweep).collect();
    let values = sweep.values();
    let (first, last) = (values[0], values[values.len() - 1]);
    let margin = (last - first) / 40.0;
    let systems = points.first().map_or(0, |point| point.systems());
    let mut chart = ChartBuilder::on(plot)
        .margin(14)
        .x_label_area_size(46)
        .y_label_area_size(56)
        .build_cartesian_2d(first - margin..last + margin, 0.0..100.0)?;
    chart
        .configure_mesh()
        .x_labels(values.len() + 1)
        .y_labels(6)
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 228, 228))
        .x_label_formatter(&|value| ((value * 10.0).round() / 10.0 + 0.0).to_string())
        .y_label_formatter(&|share| format!("{share:.0}"))
        .x_desc(sweep.axis())
        .y_desc(format!("Schedulable (% of {systems} systems)"))
        .label_style(FONT)
        .draw()?;

    for ((method, colour), row) in Method::ALL.into_iter().zip(COLOURS).zip(0..) {
        // The two LEFT-RS bounds nearly coincide, so a thin line is drawn over a thick one.
        let width = match colour {
            BLACK => 1,
            _ => 3,
        };
        let line = colour.filled().stroke_width(width);
        let shares = points.iter().map(|point| {
            (
                point.value,
                100.0 * point.schedulable(method) as f64 / systems as f64,
            )
        });
        chart.draw_series(LineSeries::new(shares, line).point_size(width + 1))?;
        let y = 30 + 24 * row;
        legend.draw(&PathElement::new([(0, y), (26, y)], line))?;
        legend.draw(&Text::new(method.name(), (34, y - 6), FONT))?;
    }
    Ok(())
}
