//! The requests that we send. Each has exactly one reply.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

/// memcached takes a greater lifetime for a date.
const THIRTY_DAYS: u32 = 30 * 24 * 3600;
/// Its limit of 250 bytes applies before it decodes base64.
const LONGEST_ENCODED_KEY: usize = 186;

pub enum Request<'a> {
    /// A command and its line end.
    Text(&'a str),
    /// With `is_use`, the server counts the item as recently used.
    Get { key: &'a [u8], is_use: bool },
    /// Asks only whether there is an item.
    Exists { key: &'a [u8] },
    /// Over the item with this CAS value, or else only where there is none.
    Store {
        key: &'a [u8],
        is_binary: bool,
        value: &'a [u8],
        flags: u64,
        expiry: u32,
        over: Option<u64>,
    },
    /// The item with this CAS value, or else any.
    Delete { key: &'a [u8], cas: Option<u64> },
    /// Marks a stale item stale again, so that the next client to read it will refresh it.
    ReturnToken { key: &'a [u8], cas: u64 },
}

fn needs_encoding(key: &[u8]) -> bool {
    key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}

/// Only the binary protocol can name a key that is not.
pub fn is_reachable(key: &[u8]) -> bool {
    key.len() <= LONGEST_ENCODED_KEY || !needs_encoding(key)
}

/// What to send for a lifetime, to a server whose clock shows `now`.
pub fn expiry(lifetime: u32, now: u64) -> u32 {
    match lifetime {
        ..=THIRTY_DAYS => lifetime,
        _ => (now + u64::from(lifetime)).min(i32::MAX as u64) as u32,
    }
}

/// Each argument is its letter and a number. `write!` would take a third of a copy's time.
fn write_line(
    out: &mut Vec<u8>,
    command: &str,
    key: &[u8],
    is_binary: bool,
    arguments: &[(&str, u64)],
    flags: &str,
) {
    let is_encoded = is_binary || needs_encoding(key);
    out.extend_from_slice(command.as_bytes());
    match is_encoded {
        true => out.extend_from_slice(BASE64.encode(key).as_bytes()),
        false => out.extend_from_slice(key),
    }
    for &(letter, number) in arguments {
        out.extend_from_slice(letter.as_bytes());
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
    out.extend_from_slice(flags.as_bytes());
    out.extend_from_slice(if is_encoded { b" b\r\n" } else { b"\r\n" });
}

impl Request<'_> {
    pub fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Text(text) => out.extend_from_slice(text.as_bytes()),
            Self::Get { key, is_use } => {
                // `k` shows the binary-key mark, but would echo an unmarked key's blanks as they are.
                let flags = match (needs_encoding(key), is_use) {
                    (false, false) => " v f c t k u",
                    (false, true) => " v f c t k",
                    (true, false) => " v f c t u",
                    (true, true) => " v f c t",
                };
                write_line(out, "mg ", key, false, &[], flags);
            }
            Self::Exists { key } => write_line(out, "mg ", key, false, &[], " u"),
            Self::Store { key, is_binary, value, flags, expiry, over } => {
                let length = (" ", value.len() as u64);
                let cas = (" C", over.unwrap_or(0));
                let arguments = [length, (" F", flags), (" T", expiry.into()), cas];
                match over {
                    Some(_) => write_line(out, "ms ", key, is_binary, &arguments, " c"),
                    None => write_line(out, "ms ", key, is_binary, &arguments[..3], " c ME"),
                }
                out.extend_from_slice(value);
                out.extend_from_slice(b"\r\n");
            }
            Self::Delete { key, cas } => {
                write_line(out, "md ", key, false, cas.map(|cas| (" C", cas)).as_slice(), "");
            }
            Self::ReturnToken { key, cas } => {
                write_line(out, "md ", key, false, &[(" C", cas)], " I");
            }
        }
    }
}
