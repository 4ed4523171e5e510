//! From text to a TOML tree, with advice for the usual slips.

use toml::de::{DeTable, Error};

use super::{Lines, Problem};

/// Enough of a line to recognise it.
const QUOTED_CHARACTERS: usize = 60;

pub(super) fn parse<'a>(text: &'a str, lines: &Lines) -> Result<DeTable<'a>, Problem> {
    let error = match DeTable::parse(text) {
        Ok(table) => return Ok(table.into_inner()),
        Err(error) if is_bare_name(text, &error) => {
            let (table, errors) = DeTable::parse_recoverable(text);
            match errors.into_iter().find(|error| !is_bare_name(text, error)) {
                Some(error) => error,
                None => return Ok(table.into_inner()),
            }
        }
        Err(error) => error,
    };
    let number = lines.at(error.span().map_or(0, |span| span.start));
    let line = text.split('\n').nth(number - 1).unwrap_or_default().trim();
    let quoted: String = line.chars().take(QUOTED_CHARACTERS).collect();
    let message = format!(
        "{} in `{quoted}`{}",
        error.message(),
        advice(line, error.message())
    );
    Err(Problem::at_line(number, message))
}

/// TOML wants quotes around a key outside ASCII, but `uses = { 姿勢 = 2 }` has only one meaning.
fn is_bare_name(text: &str, error: &Error) -> bool {
    let first = error
        .span()
        .and_then(|span| text.get(span.start..)?.chars().next());
    error.message().starts_with("invalid unquoted key")
        && first.is_some_and(|c| !c.is_ascii() && !is_typographic(c))
}

fn is_typographic(character: char) -> bool {
    character.is_whitespace() && !character.is_ascii() || "“”„‘’«»".contains(character)
}

fn advice(line: &str, message: &str) -> &'static str {
    let line = line.split('#').next().unwrap_or_default();
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let numeric = value.starts_with(|c: char| c.is_ascii_digit());
    if message.contains("duplicate") {
        "; give each key once, and open every task with [[task]] and every resource with [[resource]]"
    } else if line.starts_with("```") {
        "; remove the Markdown fence around the file"
    } else if line.contains(is_typographic) {
        "; retype the line with plain spaces and straight quotes (\")"
    } else if numeric && value.contains(',') {
        "; a number has no comma, and a time has a decimal point and quotes, as in \"1.5ms\""
    } else if numeric && value.contains(char::is_alphabetic) {
        "; put a time in quotes, as in \"1.5ms\""
    } else {
        ""
    }
}
