//! From the bytes that an editor saved to text.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

/// What Windows-1252 has at 0x80 to 0x9F. Elsewhere it is the same as Unicode.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// A file's text, without a byte-order mark and with `\n` for every line end.
pub(crate) struct Decoded {
    pub text: String,
    pub has_crlf: bool,
    /// Whether some bytes were not Unicode, and were taken for Windows-1252.
    pub guessed: bool,
}

/// The name for messages, and the bytes, of the file at `path`, or of standard input for `-`.
pub(crate) fn load(path: &Path, max_mebibytes: u64) -> Result<(String, Vec<u8>)> {
    let limit = max_mebibytes << 20;
    let mut bytes = Vec::new();
    let (source, result) = if path == Path::new("-") {
        (
            "<stdin>".to_owned(),
            io::stdin().take(limit + 1).read_to_end(&mut bytes),
        )
    } else {
        (
            path.display().to_string(),
            File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)),
        )
    };
    result.with_context(|| format!("cannot read {source}"))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{source}: the file is above the limit of {max_mebibytes} MiB"
    );
    Ok((source, bytes))
}

/// Decodes UTF-8, UTF-16 or Windows-1252.
pub(crate) fn decode(source: &str, bytes: &[u8]) -> Result<Decoded> {
    // Without a mark, UTF-16 still shows in the zero byte of the ASCII character that opens a file.
    let (text, guessed) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            bail!("{source}:1: this is UTF-32 or not text; save the file as UTF-8")
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => (utf16(source, bytes, u16::from_le_bytes)?, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (utf16(source, bytes, u16::from_be_bytes)?, false),
        _ => utf8_or_windows_1252(bytes),
    };
    let text = text.trim_start_matches('\u{feff}');
    Ok(Decoded {
        has_crlf: text.contains("\r\n"),
        text: text.replace("\r\n", "\n").replace('\r', "\n"),
        guessed,
    })
}

/// Decides byte by byte, since a file that two editors have saved can hold both.
fn utf8_or_windows_1252(bytes: &[u8]) -> (String, bool) {
    let (mut text, mut guessed) = (String::with_capacity(bytes.len()), false);
    let upper: Vec<char> = WINDOWS_1252.chars().collect();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        guessed |= !chunk.invalid().is_empty();
        text.extend(chunk.invalid().iter().map(|&byte| match byte {
            0x80..=0x9f => upper[usize::from(byte - 0x80)],
            _ => char::from(byte),
        }));
    }
    (text, guessed)
}

fn utf16(source: &str, bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    let mut text = String::with_capacity(bytes.len() / 2);
    let decoded = char::decode_utf16(units).try_for_each(|c| c.map(|c| text.push(c)));
    ensure!(
        decoded.is_ok() && bytes.len() % 2 == 0,
        "{source}:{}: this line is not valid UTF-16; save the file as UTF-8",
        1 + text.matches('\n').count()
    );
    Ok(text)
}
