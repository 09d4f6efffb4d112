//! Questions about a whole server: its counters, and the list of its items.

use std::borrow::Cow;
use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};

use super::connection::{Connection, number};
use crate::io::output::Failure;

/// Every way in which an item can go, or a delete can arrive.
const REMOVALS: [&str; 7] = [
    "delete_hits",
    "delete_misses",
    "evictions",
    "reclaimed",
    "crawler_reclaimed",
    "get_expired",
    "get_flushed",
];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stats {
    pid: u64,
    started: u64,
    /// Its clock.
    pub time: u64,
    pub evictions: u64,
    pub flushes: u64,
    pub removals: u64,
}

impl Stats {
    pub fn is_same_process(&self, other: &Self) -> bool {
        self.pid == other.pid && self.started == other.started
    }
}

pub struct Listed<'a> {
    pub key: Cow<'a, [u8]>,
    pub cas: u64,
    /// With memcached's own overhead.
    pub size: u32,
}

impl Connection {
    fn table(&mut self, command: &str) -> Result<HashMap<String, String>, Failure> {
        self.queued.extend(command.as_bytes());
        let mut table = HashMap::new();
        loop {
            let line = String::from_utf8_lossy(self.next_line()?);
            match line.strip_prefix("STAT ").map(|row| row.split_once(' ').unwrap_or((row, ""))) {
                Some((name, value)) if table.len() < 1000 => {
                    table.insert(name.into(), value.into())
                }
                None if line == "END" => return Ok(table),
                _ => return Err(self.unexpected()),
            };
        }
    }

    pub fn stats(&mut self) -> Result<Stats, Failure> {
        let table = self.table("stats\r\n")?;
        let read = |name: &str| table.get(name)?.parse::<u64>().ok();
        let stats = || {
            Some(Stats {
                pid: read("pid")?,
                started: read("time")?.checked_sub(read("uptime")?)?,
                time: read("time")?,
                evictions: read("evictions")?,
                flushes: read("cmd_flush")?,
                removals: REMOVALS.into_iter().filter_map(read).fold(0, u64::saturating_add),
            })
        };
        stats().ok_or_else(|| self.fault("does not have memcached's statistics"))
    }

    pub fn require_cas(&mut self) -> Result<(), Failure> {
        match self.table("stats settings\r\n")?.get("cas_enabled").map(String::as_str) {
            Some("no") => {
                Err(self.fault("runs with -C, and warm needs CAS values to tell what has changed"))
            }
            _ => Ok(()),
        }
    }

    /// Visits each item once. `visit` must be quick, as the server's crawler waits for it.
    pub fn list(
        &mut self,
        mut visit: impl FnMut(Listed) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        const COMMAND: &[u8] = b"lru_crawler metadump hash\r\n";
        let (deadline, mut has_begun) = (Instant::now() + self.timeout, false);
        self.queued.extend(COMMAND);
        loop {
            let line = self.next_line()?;
            let is_busy = line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
            if let Some(item) = parse_listed(line) {
                has_begun = true;
                visit(item)?;
            } else if line == b"END" {
                return Ok(());
            } else if is_busy && !has_begun && Instant::now() < deadline {
                sleep(Duration::from_millis(100));
                self.queued.extend(COMMAND);
            } else if line != b"OK" {
                return Err(self.unexpected());
            }
        }
    }
}

fn parse_listed(line: &[u8]) -> Option<Listed<'_>> {
    let mut fields = line.strip_prefix(b"key=")?.split(|&byte| byte == b' ');
    let key: Cow<[u8]> = percent_decode(fields.next()?).into();
    let cas = number(fields.find_map(|field| field.strip_prefix(b"cas="))?)?;
    let size = number(fields.find_map(|field| field.strip_prefix(b"size="))?)?;
    (1..=250).contains(&key.len()).then_some(Listed { key, cas, size })
}
