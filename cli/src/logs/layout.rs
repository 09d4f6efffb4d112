//! The layouts that a log may have, and how a line of each is read.

use super::access::Access;
use super::columns::{self, number};
use super::part::Part;
use super::record::Record;
use super::w3c::W3c;
use super::{json, memcached};

#[derive(Clone, PartialEq)]
pub enum Layout {
    Dump,
    Watch,
    Access {
        part: Part,
        is_haproxy: bool,
    },
    W3c(W3c),
    Json(json::Fields),
    Columns(Columns),
    KeyAndCount,
    /// As `uniq -c` prints.
    CountAndKey,
    Keys,
    Raw,
}

#[derive(Clone, PartialEq)]
pub struct Columns {
    pub delimiter: u8,
    /// From 0, like the next.
    pub key: usize,
    pub count: Option<usize>,
    /// The title row and any lines above it, which come again where files are joined.
    pub titles: Vec<Vec<u8>>,
}

impl Layout {
    /// Fails with what is wrong, to follow the words "line 3".
    pub fn read<'a>(&self, line: &'a [u8]) -> Result<Record<'a>, String> {
        let is_memcached = matches!(self, Self::Dump | Self::Watch);
        if (*self != Self::Raw && line.trim_ascii().is_empty())
            || (is_memcached && memcached::is_frame(line))
        {
            return Ok(Record::Nothing);
        }
        if is_memcached && memcached::is_refusal(line) {
            return Err(
                "is an error from memcached, so keys are missing; ask that server again".to_owned()
            );
        }
        self.record(line).ok_or_else(|| {
            format!("is not {}, as the start of the text has it; {OTHER_WAYS}", self.describe())
        })
    }

    pub fn record<'a>(&self, line: &'a [u8]) -> Option<Record<'a>> {
        match self {
            Self::Dump => memcached::dumped(line),
            Self::Watch => memcached::watched(line),
            Self::W3c(w3c) => w3c.record(line),
            Self::Json(fields) => fields.record(line),
            Self::Access { part, .. } => {
                let unread = Record::LeftOut("of the access log with no request that can be read");
                Some(Access::parse(line).and_then(|access| access.record(part)).unwrap_or(unread))
            }
            Self::Columns(columns) => columns.record(line),
            Self::KeyAndCount => {
                let line = line.trim_ascii_end();
                let tab = line.iter().rposition(|&byte| byte == b'\t')?;
                Some(Record::Key(line[..tab].into(), number(&line[tab + 1..])?))
            }
            Self::CountAndKey => {
                let line = line.trim_ascii_start();
                let blank = line.iter().position(|&byte| byte == b' ')?;
                Some(Record::Key(line[blank + 1..].into(), number(&line[..blank])?))
            }
            Self::Keys
                if line.contains(&b'\t') || line.contains(&b'\r') || line.trim_ascii() != line =>
            {
                None
            }
            Self::Keys | Self::Raw => Some(Record::Key(line.into(), 1)),
        }
    }

    /// Whether it finds the part of a request by itself, and is not told a column.
    pub fn reads_requests(&self) -> bool {
        matches!(self, Self::Access { .. } | Self::W3c(W3c { part: Some(_), .. }))
    }

    /// For JSON.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Dump => "dump",
            Self::Watch => "watch",
            Self::Access { is_haproxy: false, .. } => "access",
            Self::Access { is_haproxy: true, .. } => "haproxy",
            Self::W3c(_) => "w3c",
            Self::Json(_) => "json",
            Self::Columns(_) => "columns",
            Self::KeyAndCount => "key_count",
            Self::CountAndKey => "uniq_c",
            Self::Keys | Self::Raw => "keys",
        }
    }

    /// What one line is.
    pub fn describe(&self) -> String {
        match self {
            Self::Dump => "a line of a dump".to_owned(),
            Self::Watch => "a line of memcached's watch".to_owned(),
            Self::Access { is_haproxy: false, .. } => "a line of an access log".to_owned(),
            Self::Access { is_haproxy: true, .. } => "a line of HAProxy's HTTP log".to_owned(),
            Self::W3c(W3c { key, .. }) => {
                format!("a line of a W3C log with a key in column {}", key + 1)
            }
            Self::Json(json::Fields { key, count }) => {
                let count =
                    count.as_ref().map(|count| format!(" and a whole number in \"{count}\""));
                format!("a JSON object with a key in \"{key}\"{}", count.unwrap_or_default())
            }
            Self::Columns(Columns { key, count, .. }) => {
                let count =
                    count.map(|count| format!(" and a whole number in column {}", count + 1));
                format!("a row with a key in column {}{}", key + 1, count.unwrap_or_default())
            }
            Self::KeyAndCount => "a key, a tab and a whole number".to_owned(),
            Self::CountAndKey => "a count and a key from `uniq -c`".to_owned(),
            Self::Keys | Self::Raw => "a key with no tab, CR or outer blank".to_owned(),
        }
    }
}

pub const OTHER_WAYS: &str = "--key-field and --count-field pick columns, by number or title, or JSON fields, and --raw takes each whole line for a key";

impl Columns {
    fn record<'a>(&self, line: &'a [u8]) -> Option<Record<'a>> {
        if self.titles.iter().any(|title| title == line) {
            return Some(Record::Nothing);
        }
        let mut cells = columns::split(line, self.delimiter)?;
        if cells.iter().all(|cell| cell.is_empty()) {
            return Some(Record::Nothing);
        }
        let count = self.count.map_or(Some(1), |column| number(cells.get(column)?))?;
        let key = std::mem::take(cells.get_mut(self.key)?);
        Some(if key.is_empty() {
            Record::LeftOut("whose key is empty")
        } else {
            Record::Key(key, count)
        })
    }
}
