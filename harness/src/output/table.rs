//! A table that can be shown on a terminal, in a page or as CSV.

use comfy_table::{CellAlignment, presets};

use super::escape;

/// Rows of plain text. The first column names the row, and the others are aligned as numbers.
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
    prose: bool,
}

impl Table {
    /// An empty table with these column titles.
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            header: strings(header),
            rows: Vec::new(),
            prose: false,
        }
    }

    /// Aligns every column to the left.
    pub fn prose(mut self) -> Self {
        self.prose = true;
        self
    }

    /// Adds a row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows.push(strings(cells));
    }

    /// Aligned columns, ending in a newline.
    pub fn text(&self) -> String {
        let safe = |cells: &Vec<String>| {
            cells
                .iter()
                .map(|cell| escape::terminal(cell))
                .collect::<Vec<_>>()
        };
        let mut table = comfy_table::Table::new();
        table
            .load_preset(presets::NOTHING)
            .set_header(safe(&self.header))
            .add_rows(self.rows.iter().map(safe));
        for (index, column) in table.column_iter_mut().enumerate() {
            column.set_padding((0, 2));
            if index > 0 && !self.prose {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        table.trim_fmt() + "\n"
    }

    /// Comma-separated values, with the header.
    pub fn csv(&self) -> String {
        let line = |cells: &Vec<String>| {
            cells
                .iter()
                .map(|cell| escape::csv(cell))
                .collect::<Vec<_>>()
                .join(",")
                + "\n"
        };
        [&self.header]
            .into_iter()
            .chain(&self.rows)
            .map(line)
            .collect()
    }

    /// A `<table>` element.
    pub fn html(&self) -> String {
        let row = |tag: &str, cells: &[String]| {
            let cells: Vec<_> = cells
                .iter()
                .map(|cell| format!("<{tag}>{}</{tag}>", escape::markup(cell)))
                .collect();
            format!("<tr>{}</tr>\n", cells.concat())
        };
        let body: String = self.rows.iter().map(|cells| row("td", cells)).collect();
        let class = if self.prose { " class='prose'" } else { "" };
        format!(
            "<table{class}>\n{}{body}</table>\n",
            row("th", &self.header)
        )
    }
}

fn strings(cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    cells.into_iter().map(|cell| cell.to_string()).collect()
}
