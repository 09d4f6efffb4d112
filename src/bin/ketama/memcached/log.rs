//! `watch`: a server's log of its clients' requests.
//!
//! Every command that names a key looks the key up first, and that look-up is logged as a fetch. So
//! `incr`, `touch` and all deletes do show, as fetches that cannot be told from reads.

use std::borrow::Cow;
use std::collections::HashMap;

use percent_encoding::percent_decode;

use super::connection::{Connection, number};
use crate::io::output::Failure;

/// The server's number for a connection, which it uses again once that has closed.
pub type Descriptor = u32;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Found,
    Missed,
    Stored,
}

pub enum Line<'a> {
    Request {
        key: Cow<'a, [u8]>,
        access: Access,
        from: Descriptor,
    },
    Connected {
        descriptor: Descriptor,
        host: String,
    },
    /// We read too slowly, and the server left lines out.
    Skipped,
    Other,
}

impl Connection {
    /// From now on the connection has only log lines. The inner error is the server's refusal.
    pub fn watch(&mut self) -> Result<Result<(), String>, Failure> {
        self.queued.extend(b"watch fetchers mutations connevents\r\n");
        Ok(if self.next_line()? == b"OK" { Ok(()) } else { Err(self.last_line()) })
    }

    /// The host at the other end of each open connection.
    pub fn clients(&mut self) -> Result<HashMap<Descriptor, String>, Failure> {
        let client = |(name, value): (String, String)| {
            let descriptor = name.strip_suffix(":addr")?.parse().ok()?;
            let host = match value.split_once(':')? {
                ("unix", _) => "unix",
                (_, address) => address.rsplit_once(':')?.0.trim_matches(['[', ']']),
            };
            Some((descriptor, host.to_owned()))
        };
        Ok(self.table("stats conns\r\n")?.into_iter().filter_map(client).collect())
    }
}

pub fn parse(line: &[u8]) -> Line<'_> {
    if line.starts_with(b"skipped=") {
        return Line::Skipped;
    }
    let mut fields = line.split(|&byte| byte == b' ');
    // Each field is looked for after the one before it.
    let mut field = |name: &str| fields.find_map(|field| field.strip_prefix(name.as_bytes()));
    let mut parse = || match field("type=")? {
        b"conn_new" => {
            let host = String::from_utf8_lossy(field("rip=")?).into_owned();
            Some(Line::Connected { descriptor: number(field("cfd=")?)?, host })
        }
        kind @ (b"item_get" | b"item_store") => {
            let key = field("key=")?;
            let access = match (kind, field("status=")?) {
                (b"item_get", b"found") => Access::Found,
                (b"item_get", _) => Access::Missed,
                (_, b"stored") => Access::Stored,
                // The look-up before it has told all there is.
                _ => return None,
            };
            let from = number(field("cfd=")?)?;
            Some(Line::Request { key: percent_decode(key).into(), access, from })
        }
        _ => None,
    };
    parse().unwrap_or(Line::Other)
}
