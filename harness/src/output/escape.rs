//! Keeping users' text as text.

pub use left_rs::internals::notation::escaped as terminal;

/// Enough of a line, a key or a value to recognise it.
const QUOTED_CHARACTERS: usize = 60;

/// The start of a user's text, for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// For the content and the quoted attributes of HTML and SVG.
pub fn markup(text: &str) -> String {
    terminal(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// One CSV cell. An apostrophe keeps a spreadsheet from taking it for a formula.
pub fn csv(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) {
        "'"
    } else {
        ""
    };
    let cell = guard.to_owned() + &terminal(text);
    if cell.contains([',', ';', '"']) {
        format!("\"{}\"", cell.replace('"', "\"\""))
    } else {
        cell
    }
}
