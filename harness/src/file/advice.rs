//! The cure for the usual slips.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use crate::output::escape::excerpt;

/// Comparing names is quadratic in their length, and nobody mistypes one this long by hand.
const LONGEST_SUGGESTED: usize = 64;

/// What other tools, and the library's own builders, call our keys.
const SYNONYMS: [(&str, &[&str]); 13] = [
    (
        "period",
        &["rate", "frequency", "freq", "hz", "interval", "cycle"],
    ),
    ("core", &["cpu", "affinity", "processor"]),
    ("priority", &["prio"]),
    ("wcet", &["runtime", "execution_time", "duration", "length"]),
    ("length", &["wcet", "duration", "time"]),
    ("faults", &["fault_budget", "budget"]),
    ("retry", &["policy"]),
    ("uses", &["resources", "requests", "writes", "updates"]),
    ("kind", &["type"]),
    ("size", &["bytes"]),
    ("overrun_limit", &["timeout", "limit"]),
    ("count", &["requests", "reads"]),
    ("loan", &["lend", "lending", "inheritance"]),
];

/// The one of `keys` that `word` was probably meant to be.
pub(super) fn key_for(word: &str, keys: &[&'static str]) -> Option<&'static str> {
    let word = excerpt(word).to_lowercase().replace('-', "_");
    // As in `period_ms`.
    let stem = word.rsplit_once('_').map_or("", |(stem, _)| stem);
    let means = |key: &&str, word: &str| {
        let mut synonyms = SYNONYMS.iter().filter(|(ours, _)| ours == key);
        *key == word || synonyms.any(|(_, theirs)| theirs.contains(&word))
    };
    let keys = || keys.iter().copied();
    keys()
        .find(|key| means(key, &word))
        .or_else(|| nearest(&word, keys()))
        .or_else(|| keys().find(|key| means(key, stem)))
}

/// The candidate that `word` is most likely a slip for.
pub(super) fn nearest<'a>(
    word: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let length = word.chars().take(LONGEST_SUGGESTED + 1).count();
    if length > LONGEST_SUGGESTED {
        return None;
    }
    let (word, allowed) = (word.to_lowercase(), (length / 3).max(1).min(length / 2));
    let is_close = |candidate: &&str| {
        let characters = candidate.chars().take(2 * LONGEST_SUGGESTED);
        characters.count().abs_diff(length) <= allowed
    };
    let distance = |candidate: &str| strsim::osa_distance(&word, &candidate.to_lowercase());
    candidates
        .filter(is_close)
        .map(|candidate| (distance(candidate), candidate))
        .filter(|&(distance, _)| distance <= allowed)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}

/// What a word processor puts in place of a space or a quote.
pub(super) fn is_typographic(character: char) -> bool {
    character.is_whitespace() && !character.is_ascii() || "“”„‘’«»".contains(character)
}

/// The message for a syntax error at `offset`.
pub(super) fn for_syntax(text: &str, offset: usize, cause: &str) -> String {
    let start = text[..offset].rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].split('\n').next().unwrap_or_default().trim();
    let cure = cure(&without_strings(line), cause).map(|cure| format!("; {cure}"));
    format!("{cause} in `{}`{}", excerpt(line), cure.unwrap_or_default())
}

/// The line without its comment, and with every string emptied.
fn without_strings(line: &str) -> String {
    let code = Source::new(line).lex().map(|token| match token.kind() {
        TokenKind::Comment => "",
        kind if kind.encoding().is_some() => "\"\"",
        _ => &line[token.span().start()..token.span().end()],
    });
    code.collect()
}

fn cure(code: &str, cause: &str) -> Option<&'static str> {
    let value = code.rsplit_once('=').map_or("", |(_, value)| value.trim());
    let numeric = value.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    let in_braces = code.contains('{');
    let foreign_comment = ["//", "/*", "*/", ";", "%", "<!--", "-- "];
    Some(if code.starts_with("```") {
        "remove the Markdown fence around the file"
    } else if code.starts_with("<?xml") {
        "this is XML; `left-rs import` makes a task-set file of an Amalthea model"
    } else if code.ends_with(';') {
        "a line does not end with a semicolon"
    } else if foreign_comment.iter().any(|start| code.contains(start)) {
        "a comment starts with #"
    } else if code.contains(is_typographic) {
        "retype the line with plain spaces and straight quotes (\")"
    } else if code.contains(':') && (in_braces || !code.contains('=')) {
        "write key = value, with an equals sign"
    } else if in_braces && ["expected a key", "expected `=`"].contains(&cause) {
        "give each name a count, and quote one that has spaces or signs, as in { \"/imu raw\" = 2 }"
    } else if cause.contains("basic string") || cause.contains("literal string") {
        "close the quotes on the same line"
    } else if cause.contains("escape") {
        "write a backslash twice, or use 'single quotes'"
    } else if cause.starts_with("expected `,`") {
        return None;
    } else if !in_braces && code.ends_with(',') {
        "a line does not end with a comma"
    } else if numeric && !in_braces && value.contains(',') {
        "a number has no comma, and a time has a decimal point and quotes, as in \"1.5ms\""
    } else if numeric && value.contains(char::is_alphabetic) {
        "put a time in quotes, as in \"1.5ms\", and write other numbers without a unit"
    } else if value.starts_with(char::is_alphabetic) {
        "put text in quotes"
    } else {
        return None;
    })
}
