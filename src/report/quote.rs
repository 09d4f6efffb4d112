//! Users' bytes, made safe to put in a message.

use std::borrow::Cow;
use std::fmt::Write;
use std::path::Path;

use super::limits::MAX_ADDRESS_BYTES;
use super::password::{hide_password, is_secret_parameter};

/// Enough to recognise the text, and little enough to leave a C caller room for the rest.
const QUOTE_BYTES: usize = 43;

/// Escapes what a terminal would act on or hide, and `%`: callers of `ketama_error` are known to
/// pass its text to `printf` as the format.
fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let is_plain =
                matches!(character, '"' | '\'' | '\\') || character.escape_debug().len() == 1;
            if is_plain && character != '%' {
                text.push(character);
            } else {
                push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

/// For C callers, some of which decode a message as ASCII.
pub fn to_ascii(message: &str) -> String {
    let mut text = String::new();
    for byte in message.bytes() {
        match byte {
            b' '..=b'~' if byte != b'%' => text.push(byte.into()),
            _ => push_hex(&mut text, &[byte]),
        }
    }
    text
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// Escaped and cut short.
pub fn quote(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    if is_secret_parameter(&String::from_utf8_lossy(bytes)) {
        return "***".into();
    }
    // A password that holds a comma has been split, and its end stands alone before the `@`.
    let is_plain_word = |start: &[u8]| !start.iter().any(|byte| b":/ \t".contains(byte));
    match bytes.iter().rposition(|&byte| byte == b'@') {
        Some(at) if at > 0 && is_plain_word(&bytes[..at]) => {
            quote_up_to(&[b"***", &bytes[at..]].concat(), QUOTE_BYTES)
        }
        _ => quote_up_to(bytes, QUOTE_BYTES),
    }
}

/// For a line that the reader is to copy, and so needs whole.
pub fn quote_line(line: String) -> String {
    quote_up_to(line.as_bytes(), 3 * MAX_ADDRESS_BYTES)
}

fn quote_up_to(bytes: &[u8], limit: usize) -> String {
    // What a URL has before an `@` or after a `?` may be a password.
    if let Some(scheme) = bytes.windows(3).position(|three| three == b"://") {
        let host =
            bytes.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1).max(scheme + 3);
        let query = bytes.iter().position(|&byte| byte == b'?').unwrap_or(bytes.len());
        return cut_short(&[&bytes[..scheme + 3], &bytes[host..query.max(host)]].concat(), limit);
    }
    match hide_password(&String::from_utf8_lossy(bytes)) {
        Cow::Owned(hidden) => cut_short(hidden.as_bytes(), limit),
        Cow::Borrowed(_) => cut_short(bytes, limit),
    }
}

fn cut_short(bytes: &[u8], limit: usize) -> String {
    shortened(&escape(&bytes[..bytes.len().min(limit + 4)]), limit)
}

/// In at most `bytes`, the last three of them dots if something is left out.
pub fn shortened(text: &str, bytes: usize) -> String {
    if text.len() <= bytes {
        return text.to_owned();
    }
    let start = (0..=bytes - "...".len()).rev().find_map(|end| text.get(..end));
    format!("{}...", start.unwrap_or_default())
}

/// The longest end of `text` that fits in `bytes`.
pub fn tail(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..).find_map(|start| text.get(start..)).unwrap_or_default()
}
