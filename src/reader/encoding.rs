//! Encodings and line ends.

use std::borrow::Cow;

pub const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// The text without its byte-order mark or a DOS end-of-file mark, and as UTF-8 if it was UTF-16.
/// What cannot be decoded stays invalid, since that is an error only outside comments.
pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    match text {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes).into(),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes).into(),
        _ => {
            let text = text.strip_prefix(UTF8_MARK).unwrap_or(text);
            text.strip_suffix(b"\x1a").unwrap_or(text).into()
        }
    }
}

pub fn has_mark(text: &[u8]) -> bool {
    [UTF8_MARK, b"\xff\xfe", b"\xfe\xff"].iter().any(|mark| text.starts_with(mark))
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    const NEVER_UTF8: u8 = 0xff;
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = Vec::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(character) => text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            Err(_) => text.push(NEVER_UTF8),
        }
    }
    if !odd_byte.is_empty() {
        text.push(NEVER_UTF8);
    }
    text
}

/// Each line with its number, from 1. A line ends in LF, CRLF or CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let up_to_lf = text.split_inclusive(|&byte| byte == b'\n');
    (1..).zip(up_to_lf.flat_map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r')))
}

/// The line up to its first byte that is not UTF-8.
pub fn readable_start(line: &[u8]) -> &str {
    line.utf8_chunks().next().map_or("", |chunk| chunk.valid())
}

/// Includes what word processors and joined files leave behind unseen.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}')
}

pub fn words(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split(is_blank).filter(|word| !word.is_empty())
}
