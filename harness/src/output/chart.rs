//! A line chart, with a line for each protocol.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::colour::{self, Colour};

const FONT: (&str, u32) = ("sans-serif", 17);
const PLOT_WIDTH: u32 = 545;
const HEIGHT: u32 = 400;
/// Enough for an average character of the legend.
const CHARACTER_WIDTH: u32 = 8;

/// How values are placed along both axes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// The vertical axis starts at zero.
    Linear,
    /// For values of 1 and more.
    Logarithmic,
}

/// The contents of a chart.
#[derive(Clone, Debug)]
pub struct LineChart {
    /// The title of the horizontal axis.
    pub x_title: String,
    /// The title of the vertical axis.
    pub y_title: String,
    /// Of both axes.
    pub scale: Scale,
    /// The top of the vertical axis. Without it, a little above the largest value.
    pub y_max: Option<f64>,
    /// Each line's label and points. [`colour::of`] the label gives its colour.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

impl LineChart {
    /// The chart as an SVG document.
    pub fn svg(&self) -> Result<String> {
        let labels = self.lines.iter().map(|(label, _)| label.chars().count());
        let legend_width = 44 + CHARACTER_WIDTH * labels.max().unwrap_or(0) as u32;
        let mut document = String::new();
        let root = SVGBackend::with_string(&mut document, (PLOT_WIDTH + legend_width, HEIGHT))
            .into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_horizontally(PLOT_WIDTH);
        self.draw(&plot, &legend)?;
        root.present()?;
        drop((plot, legend, root));
        Ok(document)
    }

    fn place(&self, value: f64) -> f64 {
        match self.scale {
            Scale::Linear => value,
            Scale::Logarithmic => value.max(1.0).log10(),
        }
    }

    fn tick_label(&self, place: f64) -> String {
        match self.scale {
            // Adding zero turns -0 into 0.
            Scale::Linear => ((place * 100.0).round() / 100.0 + 0.0).to_string(),
            Scale::Logarithmic if (place - place.round()).abs() > 1e-6 => String::new(),
            Scale::Logarithmic => format!("{:.0}", 10_f64.powf(place)),
        }
    }

    fn ranges(&self) -> (Range<f64>, Range<f64>) {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let xs = || points().map(|&(x, _)| self.place(x));
        let left = xs().reduce(f64::min).unwrap_or(0.0);
        let right = xs().reduce(f64::max).unwrap_or(0.0);
        let margin = if right > left {
            (right - left) / 40.0
        } else {
            1.0
        };
        let highest = points().map(|&(_, y)| self.place(y)).fold(1.0, f64::max);
        let top = self.y_max.map_or(highest * 1.05, |y| self.place(y));
        (left - margin..right + margin, 0.0..top)
    }

    fn draw(&self, plot: &Area, legend: &Area) -> Result<()> {
        let (x_range, y_range) = self.ranges();
        let points = self.lines.iter().map(|(_, points)| points.len()).max();
        let mut chart = ChartBuilder::on(plot)
            .margin(14)
            .x_label_area_size(46)
            .y_label_area_size(if self.y_max.is_some() { 56 } else { 76 })
            .build_cartesian_2d(x_range, y_range)?;
        chart
            .configure_mesh()
            .x_labels(points.unwrap_or(0).clamp(4, 9) + 1)
            .y_labels(8)
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .x_label_formatter(&|&place| self.tick_label(place))
            .y_label_formatter(&|&place| self.tick_label(place))
            .x_desc(&self.x_title)
            .y_desc(&self.y_title)
            .label_style(FONT)
            .draw()?;
        for ((label, points), row) in self.lines.iter().zip(0..) {
            let Colour(red, green, blue) = colour::of(label);
            // Other lines often coincide with LEFT-RS's, so that one is wide enough to show behind.
            let width = if colour::of(label) == colour::of("left-rs") {
                5
            } else {
                2
            };
            let style = RGBColor(red, green, blue).filled().stroke_width(width);
            let places = points.iter().map(|&(x, y)| (self.place(x), self.place(y)));
            chart.draw_series(LineSeries::new(places, style).point_size(width / 2 + 2))?;
            let y = 30 + 24 * row;
            legend.draw(&PathElement::new([(0, y), (26, y)], style))?;
            legend.draw(&Text::new(label.as_str(), (34, y - 6), FONT))?;
        }
        Ok(())
    }
}
