//! From the bytes that an editor saved to text.

use super::Problem;

/// Decodes UTF-8 or UTF-16, drops byte-order marks and makes every line end in `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Problem> {
    // Without a mark, UTF-16 still shows in the zero byte of the ASCII character that opens a file.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Problem::at_line(
                1,
                "this is UTF-32 or not text; save the file as UTF-8",
            ));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => return Err(undecodable(&bytes[..error.valid_up_to()], "UTF-8")),
        },
    };
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let mut text = String::with_capacity(bytes.len() / 2);
    for character in char::decode_utf16(bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])))
    {
        text.push(character.map_err(|_| undecodable(text.as_bytes(), "UTF-16"))?);
    }
    if bytes.len() % 2 == 1 {
        return Err(undecodable(text.as_bytes(), "UTF-16"));
    }
    Ok(text)
}

fn undecodable(before: &[u8], encoding: &str) -> Problem {
    let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
    Problem::at_line(
        line,
        format!("this line is not valid {encoding}; save the file as UTF-8"),
    )
}
