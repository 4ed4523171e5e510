//! A line chart of one sweep.

use anyhow::Result;
use plotters::prelude::*;

const FONT: (&str, u32) = ("sans-serif", 17);
/// From the Okabe-Ito palette. Lines often coincide, so each is thinner than the one before.
const STYLES: [(RGBColor, u32); 4] = [
    (RGBColor(86, 180, 233), 7),
    (RGBColor(0, 0, 0), 2),
    (RGBColor(230, 159, 0), 2),
    (RGBColor(204, 121, 167), 2),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Axes {
    Linear,
    Logarithmic,
}

pub struct Chart {
    pub name: &'static str,
    pub x: &'static str,
    pub y: &'static str,
    axes: Axes,
    pub lines: [&'static str; 4],
    /// For each x, the y of each line.
    pub points: Vec<(f64, Vec<f64>)>,
}

impl Chart {
    pub fn new(
        name: &'static str,
        x: &'static str,
        y: &'static str,
        axes: Axes,
        lines: [&'static str; 4],
    ) -> Self {
        Self {
            name,
            x,
            y,
            axes,
            lines,
            points: Vec::new(),
        }
    }

    pub fn svg(&self) -> Result<String> {
        let logarithmic = self.axes == Axes::Logarithmic;
        let place = |value: f64| if logarithmic { value.log10() } else { value };
        let label = |at: &f64| {
            format!(
                "{:.0}",
                if logarithmic {
                    10_f64.powf(*at)
                } else {
                    *at + 0.0
                }
            )
        };
        let right = self.points.last().map_or(1.0, |(x, _)| place(*x));
        let top = self
            .points
            .iter()
            .flat_map(|(_, ys)| ys)
            .fold(1.0, |top, &y| place(y).max(top));

        let mut document = String::new();
        let root = SVGBackend::with_string(&mut document, (640, 380)).into_drawing_area();
        root.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&root)
            .margin(14)
            .x_label_area_size(46)
            .y_label_area_size(72)
            .build_cartesian_2d(0.0..right * 1.03, 0.0..top * 1.05)?;
        chart
            .configure_mesh()
            .x_labels(9)
            .y_labels(if logarithmic { 7 } else { 10 })
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .x_desc(self.x)
            .y_desc(self.y)
            .label_style(FONT)
            .draw()?;
        for (index, (name, (colour, width))) in self.lines.into_iter().zip(STYLES).enumerate() {
            let style = colour.filled().stroke_width(width);
            let points = self
                .points
                .iter()
                .map(|(x, ys)| (place(*x), place(ys[index])));
            let line = chart.draw_series(LineSeries::new(points, style).point_size(3))?;
            line.label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        let corner = if logarithmic {
            SeriesLabelPosition::LowerRight
        } else {
            SeriesLabelPosition::UpperLeft
        };
        chart
            .configure_series_labels()
            .position(corner)
            .background_style(WHITE)
            .label_font(FONT)
            .draw()?;
        root.present()?;
        drop((chart, root));
        Ok(document)
    }
}
