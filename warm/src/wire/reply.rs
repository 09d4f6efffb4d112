//! The replies to our requests.

use std::collections::BTreeMap;

use memchr::{memchr, memmem};

use super::lines::number;

/// A listing's longest line has a key of 250 bytes, each escaped to three.
pub const LONGEST_LINE: usize = 4096;
/// The most that memcached's -I allows.
const LARGEST_VALUE: usize = 1 << 30;

#[derive(Clone, Debug, Default)]
pub struct Item {
    pub cas: u64,
    pub flags: u64,
    /// Seconds; `None` is for ever.
    pub lifetime: Option<u32>,
    pub value: Vec<u8>,
    pub has_binary_key: bool,
    pub condition: Condition,
    /// Our read took the right to refresh it, which only one client gets.
    pub has_given_token: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Valid,
    /// A client has marked it stale.
    Stale,
    /// It only holds a place for a client that has missed, or it ends this very second.
    Void,
}

/// The rows of a `stats` command, as they came.
#[derive(Clone, Debug, Default)]
pub struct Table(String);

#[derive(Clone, Debug)]
pub enum Reply {
    Item(Item),
    /// `EN` or `NF`.
    Absent,
    /// With the new CAS value, after a store.
    Done(Option<u64>),
    /// The request's condition did not hold.
    Changed,
    /// The server's reason, such as that it is full.
    Refused(String),
    Table(Table),
    Other(String),
}

impl Item {
    /// Whether `incr` would work on it.
    pub fn is_number(&self) -> bool {
        let digits = self.value.trim_ascii_end();
        !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
    }
}

impl Table {
    pub fn rows(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.rows().find(|row| row.0 == name).map(|row| row.1)
    }

    pub fn figures(&self) -> BTreeMap<&str, f64> {
        self.rows().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect()
    }
}

/// The first line without its end, and its length with it; `None` until it is whole.
pub fn line(bytes: &[u8]) -> Option<(&[u8], usize)> {
    match memchr(b'\n', bytes) {
        Some(end) => Some((bytes[..end].strip_suffix(b"\r").unwrap_or(&bytes[..end]), end + 1)),
        None => (bytes.len() > LONGEST_LINE).then_some((bytes, bytes.len())),
    }
}

/// The start of a line, to quote.
pub fn excerpt(line: &[u8]) -> String {
    String::from_utf8_lossy(&line[..line.len().min(100)]).into_owned()
}

/// The first reply and its length; `None` until it is whole.
pub fn parse(bytes: &[u8]) -> Option<(Reply, usize)> {
    let (head, length) = line(bytes)?;
    let mut words = head.split(|&byte| byte == b' ');
    let reply = match words.next()? {
        b"VA" => match parse_item(words) {
            Some((size, mut item)) => {
                bytes.get(length + size + 1)?;
                item.value = bytes[length..length + size].to_vec();
                return Some((Reply::Item(item), length + size + 2));
            }
            None => Reply::Other(excerpt(head)),
        },
        b"STAT" => {
            let end = memmem::find(bytes, b"\nEND\r\n")?;
            let text = String::from_utf8_lossy(&bytes[..=end]).into_owned();
            return Some((Reply::Table(Table(text)), end + 6));
        }
        b"END" => Reply::Table(Table::default()),
        b"EN" | b"NF" => Reply::Absent,
        // A server with `-o meta_response_old` says OK.
        b"HD" | b"OK" => Reply::Done(words.find_map(|flag| number(flag.strip_prefix(b"c")?))),
        b"NS" | b"EX" => Reply::Changed,
        b"SERVER_ERROR" => Reply::Refused(excerpt(head)),
        _ => Reply::Other(excerpt(head)),
    };
    Some((reply, length))
}

/// With the length of the value that follows.
fn parse_item<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Option<(usize, Item)> {
    let size = number(words.next()?)?;
    let mut item = Item::default();
    for word in words {
        match word.split_first()? {
            (b'c', cas) => item.cas = number(cas)?,
            (b'f', flags) => item.flags = number(flags)?,
            (b't', b"-1") => {}
            (b't', seconds) => item.lifetime = Some(number(seconds)?),
            (b'b', _) => item.has_binary_key = true,
            (b'X', _) => item.condition = Condition::Stale,
            // `mg … R` sets this on a valid item too. One that `mg … N` made is empty.
            (b'Z', _) if size == 0 && item.condition == Condition::Valid => {
                item.condition = Condition::Void
            }
            (b'W', _) => item.has_given_token = true,
            _ => {}
        }
    }
    // Sending a lifetime of 0 would make the item last for ever.
    if item.lifetime == Some(0) {
        item.condition = Condition::Void;
    }
    (size <= LARGEST_VALUE).then_some((size, item))
}
