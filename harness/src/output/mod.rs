//! Pieces of output that the commands share.

pub mod chart;
pub mod colour;
mod column;
pub mod escape;
mod gantt;
pub mod histograms;
mod page;
pub mod svg;
mod table;
pub mod timeline;
pub mod trace;

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::ProgressBar;

pub use column::TimeColumn;
pub use page::Page;
pub use table::Table;

/// A progress bar on standard error. It shows only on a terminal, and clears itself when dropped.
pub fn progress(steps: u64) -> ProgressBar {
    ProgressBar::new(steps)
}

/// Writes a file, and names it in the error.
pub fn save(path: &Path, contents: &str) -> Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

/// Prints a warning on standard error. If that is closed, it is no reason to stop.
pub fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "warning: {}", escape::terminal(text));
}

/// Lines for a terminal, each with its newline.
pub fn lines(lines: &[String]) -> String {
    lines
        .iter()
        .map(|line| escape::terminal(line) + "\n")
        .collect()
}

/// A share as a percentage.
pub fn percent(share: f64) -> String {
    format!("{:.1} %", 100.0 * share)
}

/// One warning for each core whose load reaches `threshold`. The cure depends on the kernel, since
/// Linux 6.12 has a second mechanism with a switch of its own.
pub fn throttling_warnings(
    loads: impl IntoIterator<Item = (usize, f64)>,
    threshold: f64,
) -> Vec<String> {
    let warn = |(core, load)| {
        format!(
            "The load on core {core} can reach {}, and the kernel throttles real-time threads at {}. \
             No bound holds then. Lower the load, or turn throttling off: `left-rs doctor` says how.",
            percent(load),
            percent(threshold)
        )
    };
    let heavy = loads.into_iter().filter(|&(_, load)| load >= threshold);
    heavy.map(warn).collect()
}
