//! The meta commands. Each `ask_` method queues a request, and its partner reads the answer.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::connection::{Connection, number};
use crate::io::output::Failure;

/// memcached takes a greater lifetime for a date.
const THIRTY_DAYS: u64 = 30 * 24 * 3600;
/// Its limit of 250 bytes applies before it decodes base64.
const LONGEST_ENCODED_KEY: usize = 186;

#[derive(Default)]
pub struct Item {
    pub cas: u64,
    pub flags: u32,
    /// Seconds; `None` is for ever.
    pub lifetime: Option<u64>,
    /// Empty unless it was asked for.
    pub value: Vec<u8>,
}

pub enum Stored {
    With(u64),
    /// The condition did not hold.
    Not,
    /// The server's reason, such as that it is full.
    Refused(String),
}

#[derive(PartialEq)]
pub enum Deleted {
    Yes,
    WasGone,
    HadChanged,
}

fn needs_encoding(key: &[u8]) -> bool {
    key.iter().any(|byte| b" \r\n\0".contains(byte))
}

/// Only the binary protocol can store a key that is not.
pub fn is_reachable(key: &[u8]) -> bool {
    key.len() <= LONGEST_ENCODED_KEY || !needs_encoding(key)
}

/// What to send for a lifetime, to a server whose clock shows `now`.
pub fn expiry(lifetime: Option<u64>, now: u64) -> u64 {
    match lifetime {
        None => 0,
        Some(seconds @ ..=THIRTY_DAYS) => seconds,
        Some(seconds) => now.saturating_add(seconds).min(i32::MAX as u64),
    }
}

impl Connection {
    fn ask(&mut self, command: &str, key: &[u8], rest: std::fmt::Arguments) {
        self.queued.extend(command.as_bytes());
        let is_encoded = needs_encoding(key);
        match is_encoded {
            true => self.queued.extend(BASE64.encode(key).as_bytes()),
            false => self.queued.extend(key),
        }
        let _ = self.queued.write_fmt(rest);
        self.queued.extend(if is_encoded { &b" b\r\n"[..] } else { b"\r\n" });
    }

    /// The item is not marked as used.
    pub fn ask_for(&mut self, key: &[u8], wants_value: bool) {
        match wants_value {
            true => self.ask("mg ", key, format_args!(" v f c t u")),
            false => self.ask("mg ", key, format_args!(" c t u")),
        }
    }

    /// An item that is marked stale, or only holds a place, counts as none.
    pub fn item(&mut self) -> Result<Option<Item>, Failure> {
        let Some((length, item)) = parse_item(self.next_line()?) else {
            return Err(self.unexpected());
        };
        let value = length.map(|length| self.value(length)).transpose()?.unwrap_or_default();
        Ok(item.map(|item| Item { value, ..item }))
    }

    /// Over the item with this CAS value, or else only where there is none.
    pub fn ask_to_store(&mut self, key: &[u8], item: &Item, expiry: u64, over: Option<u64>) {
        let (length, flags) = (item.value.len(), item.flags);
        match over {
            Some(cas) => {
                self.ask("ms ", key, format_args!(" {length} c F{flags} T{expiry} C{cas}"))
            }
            None => self.ask("ms ", key, format_args!(" {length} c F{flags} T{expiry} ME")),
        }
        self.queued.extend(&item.value);
        self.queued.extend(b"\r\n");
    }

    pub fn stored(&mut self) -> Result<Stored, Failure> {
        let line = self.next_line()?;
        let cas =
            line.split(|&byte| byte == b' ').find_map(|flag| number(flag.strip_prefix(b"c")?));
        match (line.first_chunk(), cas) {
            (Some(b"HD"), Some(cas)) => Ok(Stored::With(cas)),
            (Some(b"NS" | b"EX" | b"NF"), _) => Ok(Stored::Not),
            _ if line.starts_with(b"SERVER_ERROR") => Ok(Stored::Refused(self.last_line())),
            _ => Err(self.unexpected()),
        }
    }

    pub fn ask_to_delete(&mut self, key: &[u8], cas: u64) {
        self.ask("md ", key, format_args!(" C{cas}"));
    }

    pub fn deleted(&mut self) -> Result<Deleted, Failure> {
        match self.next_line()?.first_chunk() {
            Some(b"HD") => Ok(Deleted::Yes),
            Some(b"NF") => Ok(Deleted::WasGone),
            Some(b"EX") => Ok(Deleted::HadChanged),
            _ => Err(self.unexpected()),
        }
    }
}

/// The length of the value that follows, if one does, and the item.
fn parse_item(line: &[u8]) -> Option<(Option<usize>, Option<Item>)> {
    let mut words = line.split(|&byte| byte == b' ');
    let length = match words.next()? {
        b"EN" => return Some((None, None)),
        b"HD" => None,
        b"VA" => Some(number(words.next()?)?),
        _ => return None,
    };
    let (mut item, mut is_good) = (Item::default(), true);
    for word in words {
        match word.split_first()? {
            (b'c', cas) => item.cas = number(cas)?,
            (b'f', flags) => item.flags = number(flags)?,
            (b't', b"-1") => {}
            (b't', b"0") | (b'X' | b'W' | b'Z', _) => is_good = false,
            (b't', seconds) => item.lifetime = Some(number::<u32>(seconds)?.into()),
            _ => {}
        }
    }
    Some((length, is_good.then_some(item)))
}
