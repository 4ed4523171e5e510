//! How a task-set file is written. Recordings and the command both write such files.

pub mod writer;

/// Writes nanoseconds exactly, in a unit that suits them.
pub fn format_time(nanos: u64) -> String {
    let (digits, unit) = match nanos {
        0..1_000 => return format!("{nanos}ns"),
        1_000..1_000_000 => (3, "us"),
        1_000_000..1_000_000_000 => (6, "ms"),
        _ => (9, "s"),
    };
    let scale = 10u64.pow(digits);
    let number = format!("{}.{:02$}", nanos / scale, nanos % scale, digits as usize);
    format!(
        "{}{unit}",
        number.trim_end_matches('0').trim_end_matches('.')
    )
}

/// A measured time with three digits, rounded up.
pub fn round_up(nanos: u64) -> u64 {
    let step = 10u64.pow(nanos.max(1).ilog10().saturating_sub(2));
    nanos.div_ceil(step).saturating_mul(step)
}

/// Whether a character would steer a terminal, or reorder what it shows.
fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Spells out the characters that would steer a terminal.
pub fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// A TOML string that is safe on a terminal too.
fn quoted(text: &str) -> String {
    let characters = text.chars().map(|character| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if steers(character) => format!("\\u{:04X}", u32::from(character)),
        _ => character.to_string(),
    });
    format!("\"{}\"", String::from_iter(characters))
}

/// Nanoseconds as a TOML value.
fn quoted_time(nanos: u64) -> String {
    quoted(&format_time(nanos))
}

/// A TOML key, in quotes only if it needs them.
fn key(name: &str) -> String {
    let is_bare = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
    if name.bytes().all(is_bare) {
        name.to_owned()
    } else {
        quoted(name)
    }
}
