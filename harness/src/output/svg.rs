//! What the pictures in the reports share.

use super::escape;

/// Of every picture, so that their text has one size on a page.
pub const WIDTH: f64 = 1100.0;
/// The room for a task's name, left of its row.
pub const NAME_WIDTH: f64 = 190.0;
const NAME_COLUMNS: usize = 22;

/// For text and plain marks.
pub const INK: &str = "#1c1c1c";
/// For text that matters less.
pub const GREY: &str = "#555";
/// For the lines at an axis's ticks.
pub const GRID: &str = "#e2e2e2";
/// For deadlines, and for what passes one.
pub const LATE: &str = "#c00020";

/// An `<svg>` element. `label` describes it to those who cannot see it.
pub fn element(label: &str, height: f64, font_size: u32, contents: &str) -> String {
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' font-size='{font_size}' \
         role='img' aria-label='{label}'>\n{contents}\n</svg>\n"
    )
}

/// A grid line, labelled above and below, since a picture can be taller than a screen.
pub fn tick(x: f64, top: f64, bottom: f64, label: &str, colour: &str) -> String {
    let [above, below] = [top - 5.0, bottom + 15.0].map(|y| {
        format!("<text x='{x:.1}' y='{y}' text-anchor='middle' fill='{colour}'>{label}</text>")
    });
    format!("<path d='M{x:.1} {top}V{bottom}' stroke='{GRID}'/>{above}{below}")
}

/// As much of a name as fits before its row, as markup.
pub fn row_name(name: &str) -> String {
    escape::markup(&shortened(&escape::terminal(name)))
}

/// Both ends stay, since either may tell the name from others.
fn shortened(name: &str) -> String {
    // Outside ASCII, allow for double-width characters.
    let room = NAME_COLUMNS / if name.is_ascii() { 1 } else { 2 };
    let characters = Vec::from_iter(name.chars());
    let wide = characters.iter().filter(|c| !c.is_ascii()).count();
    if characters.len() + wide <= NAME_COLUMNS {
        return name.to_owned();
    }
    let (start, end) = (
        &characters[..room / 2],
        &characters[characters.len() + 1 - room / 2..],
    );
    format!("{}…{}", String::from_iter(start), String::from_iter(end))
}
