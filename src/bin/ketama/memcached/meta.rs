//! The meta commands. Each `ask_` method queues a request, and its partner reads the answer.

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
    /// It is marked stale, or only holds a place.
    pub is_invalid: bool,
    /// Our read took the right to refresh it, which only one client gets.
    pub has_given_token: bool,
}

pub enum Stored {
    With(u64),
    /// The condition did not hold.
    Not,
    /// The server's reason, such as that it is full.
    Refused(String),
}

#[derive(Clone, Copy, PartialEq)]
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
    /// Each argument is its letter and a number. `write!` would take a third of a copy's time.
    fn ask(&mut self, command: &str, key: &[u8], arguments: &[(&str, u64)], flags: &str) {
        self.queued.extend(command.as_bytes());
        let is_encoded = needs_encoding(key);
        match is_encoded {
            true => self.queued.extend(BASE64.encode(key).as_bytes()),
            false => self.queued.extend(key),
        }
        for &(letter, number) in arguments {
            self.queued.extend(letter.as_bytes());
            self.queued.extend(itoa::Buffer::new().format(number).as_bytes());
        }
        self.queued.extend(flags.as_bytes());
        self.queued.extend(if is_encoded { &b" b\r\n"[..] } else { b"\r\n" });
    }

    /// The item is not marked as used.
    pub fn ask_for(&mut self, key: &[u8], wants_value: bool) {
        self.ask("mg ", key, &[], if wants_value { " v f c t u" } else { " c t u" });
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Item>, Failure> {
        self.ask_for(key, true);
        self.item()
    }

    /// Leaves a stale item's token where it was.
    pub fn value_of(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
        let Some(item) = self.get(key)? else { return Ok(None) };
        if item.has_given_token {
            self.return_token(key, item.cas)?;
        }
        Ok(Some(item.value))
    }

    pub fn item(&mut self) -> Result<Option<Item>, Failure> {
        let Some((length, item)) = parse_item(self.next_line()?) else {
            return Err(self.unexpected());
        };
        let value = length.map(|length| self.value(length)).transpose()?.unwrap_or_default();
        Ok(item.map(|item| Item { value, ..item }))
    }

    /// Over the item with this CAS value, or else only where there is none.
    pub fn ask_to_store(&mut self, key: &[u8], item: &Item, expiry: u64, over: Option<u64>) {
        let (length, flags) = ((" ", item.value.len() as u64), (" F", item.flags.into()));
        match over {
            Some(cas) => self.ask("ms ", key, &[length, flags, (" T", expiry), (" C", cas)], " c"),
            None => self.ask("ms ", key, &[length, flags, (" T", expiry)], " c ME"),
        }
        self.queued.extend(&item.value);
        self.queued.extend(b"\r\n");
    }

    pub fn stored(&mut self) -> Result<Stored, Failure> {
        let line = self.next_line()?;
        let cas =
            line.split(|&byte| byte == b' ').find_map(|flag| number(flag.strip_prefix(b"c")?));
        let stored = match (line.first_chunk(), cas) {
            (Some(b"HD"), Some(cas)) => Stored::With(cas),
            (Some(b"NS" | b"EX" | b"NF"), _) => Stored::Not,
            _ if line.starts_with(b"SERVER_ERROR") => return Ok(Stored::Refused(self.last_line())),
            _ => return Err(self.unexpected()),
        };
        self.own.writes += 1;
        Ok(stored)
    }

    /// The item with this CAS value, or else any.
    pub fn ask_to_delete(&mut self, key: &[u8], cas: Option<u64>) {
        self.ask("md ", key, cas.map(|cas| (" C", cas)).as_slice(), "");
    }

    pub fn deleted(&mut self) -> Result<Deleted, Failure> {
        self.own.deletes += 1;
        match self.next_line()?.first_chunk() {
            Some(b"HD") => Ok(Deleted::Yes),
            Some(b"NF") => Ok(Deleted::WasGone),
            Some(b"EX") => Ok(Deleted::HadChanged),
            _ => Err(self.unexpected()),
        }
    }

    /// Marks a stale item stale again, so that the next client to read it will refresh it.
    pub fn return_token(&mut self, key: &[u8], cas: u64) -> Result<(), Failure> {
        self.ask("md ", key, &[(" C", cas)], " I");
        if self.deleted()? == Deleted::Yes {
            self.own.deletes -= 1;
        }
        Ok(())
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
    let mut item = Item::default();
    for word in words {
        match word.split_first()? {
            (b'c', cas) => item.cas = number(cas)?,
            (b'f', flags) => item.flags = number(flags)?,
            (b't', b"-1") => {}
            (b'X' | b'Z', _) => item.is_invalid = true,
            (b'W', _) => item.has_given_token = true,
            (b't', seconds) => item.lifetime = Some(number::<u32>(seconds)?.into()),
            _ => {}
        }
    }
    // Sending a lifetime of 0 would make the item last for ever.
    Some((length, (item.lifetime != Some(0)).then_some(item)))
}
