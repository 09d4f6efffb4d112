//! The lines of `watch` and of `lru_crawler metadump`.
//!
//! Every command that names a key looks the key up first, and that look-up is logged as a fetch. So
//! `incr`, `touch` and all deletes do show, as fetches that cannot be told from reads.

use std::borrow::Cow;

use percent_encoding::percent_decode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Found,
    Missed,
    Stored,
    /// Stored by `add`, as our fills are.
    Added,
    /// Stored by `append` or `prepend`, which build on the value that was there.
    Extended,
    NotStored,
    /// Only `watch deletions` has these.
    Deleted,
}

#[derive(Debug, PartialEq)]
pub enum LogLine<'a> {
    Request {
        /// Lines arrive out of order. The server numbers them in the order of the requests.
        order: u64,
        /// Microseconds since 1970, by the server's clock.
        time: u64,
        key: Cow<'a, [u8]>,
        access: Access,
        /// The server's number for the connection, which it uses again once that has closed.
        from: Option<u32>,
    },
    Connected {
        order: u64,
        descriptor: u32,
        host: &'a [u8],
        port: &'a [u8],
    },
    Disconnected {
        order: u64,
        descriptor: u32,
    },
    /// The watcher read too slowly, and the server left lines out.
    Skipped,
    OtherEvent,
}

pub struct Listed<'a> {
    pub key: Cow<'a, [u8]>,
    pub cas: u64,
    /// With memcached's own overhead.
    pub size: u32,
}

/// Each field is looked for after the one before it.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn next(&mut self, name: &str) -> Option<&'a [u8]> {
        while !self.0.is_empty() {
            let end = self.0.iter().position(|&byte| byte == b' ').unwrap_or(self.0.len());
            let field = &self.0[..end];
            self.0 = self.0.get(end + 1..).unwrap_or_default();
            if let Some(value) = field.strip_prefix(name.as_bytes()) {
                return Some(value);
            }
        }
        None
    }
}

/// `str::parse` would first check each of millions of fields for UTF-8.
pub fn number<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let digit = |sum: u64, byte: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into())
    };
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())?.try_into().ok()
}

/// The digits after the point are a number of microseconds, with no zeros in front.
fn microseconds(text: &[u8]) -> Option<u64> {
    let point = memchr::memchr(b'.', text)?;
    let seconds: u64 = number(&text[..point])?;
    seconds.checked_mul(1_000_000)?.checked_add(number(&text[point + 1..])?)
}

/// `None` if it is no line of a log.
pub fn log_line(line: &[u8]) -> Option<LogLine<'_>> {
    if line.starts_with(b"skipped=") || line.starts_with(b"[skipped") {
        return Some(LogLine::Skipped);
    }
    let mut fields = Fields(line.starts_with(b"ts=").then_some(line)?);
    let time = fields.next("ts=").and_then(microseconds).unwrap_or(0);
    let order = Fields(fields.0).next("gid=").and_then(number).unwrap_or(0);
    Some(match fields.next("type=")? {
        b"conn_new" => {
            let host = fields.next("rip=")?;
            let port = fields.next("rport=")?;
            LogLine::Connected { order, descriptor: number(fields.next("cfd=")?)?, host, port }
        }
        b"conn_close" => LogLine::Disconnected { order, descriptor: number(fields.next("cfd=")?)? },
        kind @ (b"item_get" | b"item_store" | b"deleted") => {
            let key = percent_decode(fields.next("key=")?).into();
            let status = fields.next("status=");
            let access = match (kind, status) {
                (b"deleted", _) => Access::Deleted,
                (b"item_get", Some(b"found")) => Access::Found,
                (b"item_get", _) => Access::Missed,
                (_, Some(b"stored")) => match Fields(fields.0).next("cmd=") {
                    Some(b"add") => Access::Added,
                    Some(b"append" | b"prepend") => Access::Extended,
                    _ => Access::Stored,
                },
                _ => Access::NotStored,
            };
            // Some versions log a number at random for these. If an item is dropped, a fetch follows.
            let is_anonymous = matches!(status, Some(b"too_large" | b"no_memory"));
            let from = fields.next("cfd=").and_then(number).filter(|_| !is_anonymous);
            LogLine::Request { order, time, key, access, from }
        }
        _ => LogLine::OtherEvent,
    })
}

fn split_listed(line: &[u8]) -> Option<(Cow<'_, [u8]>, Fields<'_>)> {
    let line = line.strip_prefix(b"key=")?;
    let (key, rest) = line.split_at(memchr::memchr(b' ', line)?);
    Some((percent_decode(key).into(), Fields(rest.strip_prefix(b" exp=")?)))
}

/// For listings from any version, some of which lack the other fields.
pub fn listed_key(line: &[u8]) -> Option<Cow<'_, [u8]>> {
    split_listed(line).map(|(key, _)| key)
}

pub fn listed(line: &[u8]) -> Option<Listed<'_>> {
    let (key, mut fields) = split_listed(line)?;
    let cas = number(fields.next("cas=")?)?;
    let size = number(fields.next("size=")?)?;
    (1..=250).contains(&key.len()).then_some(Listed { key, cas, size })
}
