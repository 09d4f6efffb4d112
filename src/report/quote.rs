//! Users' bytes, made safe to put in a message.

use std::fmt::Write;
use std::path::Path;

/// Enough to recognise the text, and little enough to leave a C caller room for the rest.
const QUOTE_BYTES: usize = 40;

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
    let text = escape(&bytes[..bytes.len().min(QUOTE_BYTES + 4)]);
    if text.len() <= QUOTE_BYTES {
        return text;
    }
    format!("{}...", head(&text, QUOTE_BYTES))
}

/// The longest start of `text` that fits in `bytes`.
pub fn head(text: &str, bytes: usize) -> &str {
    (0..=bytes.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

/// The longest end of `text` that fits in `bytes`.
pub fn tail(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..).find_map(|start| text.get(start..)).unwrap_or_default()
}
