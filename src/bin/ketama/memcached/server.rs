//! Questions about a whole server: its counters, and the list of its items.

use std::borrow::Cow;
use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};

use super::connection::{Connection, number};
use crate::io::output::Failure;

/// Before it, a conditional delete compares the CAS value with zero.
const OLDEST: Version = [1, 6, 13];
/// Before it, the crawler holds a lock while it waits for its reader.
pub const SAFE_TO_SUSPEND: Version = [1, 6, 19];
/// Before it, an item that is moved in memory gets a new CAS value.
const KEEPS_CAS: Version = [1, 6, 24];

const DELETES: [&str; 2] = ["delete_hits", "delete_misses"];
const WRITES: [&str; 4] = ["cmd_set", "cmd_touch", "incr_hits", "decr_hits"];
const EVICTIONS: [&str; 6] = [
    "evictions",
    "slab_reassign_evictions_nomem",
    "slab_reassign_busy_deletes",
    "slab_reassign_busy_nomem",
    "extstore_objects_evicted",
    "miss_from_extstore",
];
const EXPIRIES: [&str; 5] = [
    "reclaimed",
    "crawler_reclaimed",
    "get_expired",
    "get_flushed",
    "slab_reassign_inline_reclaim",
];
const RENUMBERINGS: [&str; 2] = ["slab_reassign_rescues", "recache_from_extstore"];

pub type Version = [u32; 3];
pub type Table = HashMap<String, String>;

/// What a journal from release 2.2.0 lacks is 0.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pid: u64,
    started: u64,
    pub version: Version,
    /// Its clock.
    pub time: u64,
    pub items: u64,
    pub deletes: u64,
    /// Those of them that found no item.
    pub missed_deletes: u64,
    pub writes: u64,
    pub flushes: u64,
    pub evictions: u64,
    pub expiries: u64,
    /// Log lines that a worker had no room for, and that a watcher was too slow for.
    pub lines_dropped: u64,
    pub lines_skipped: u64,
    bytes_read: u64,
    stored: u64,
    renumbered: u64,
}

impl Stats {
    pub fn is_same_process(&self, other: &Self) -> bool {
        self.pid == other.pid && self.started == other.started
    }

    /// Whether `stats reset` may have lowered the counters since `earlier`.
    pub fn was_reset_since(&self, earlier: &Self) -> bool {
        self.bytes_read < earlier.bytes_read
            || self.stored < earlier.stored
            // More items than were ever stored show a reset even to a mark that lacks those two.
            || (earlier.bytes_read == 0 && self.stored < self.items)
    }

    pub fn may_have_renumbered(&self) -> bool {
        self.version < KEEPS_CAS && self.renumbered > 0
    }
}

pub struct Listed<'a> {
    pub key: Cow<'a, [u8]>,
    pub cas: u64,
    /// With memcached's own overhead.
    pub size: u32,
}

impl Connection {
    pub fn table(&mut self, command: &str) -> Result<Table, Failure> {
        self.queued.extend(command.as_bytes());
        let mut table = HashMap::new();
        loop {
            let line = String::from_utf8_lossy(self.next_line()?);
            match line.strip_prefix("STAT ").map(|row| row.split_once(' ').unwrap_or((row, ""))) {
                Some((name, value)) if table.len() < 10_000_000 => {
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
        let sum =
            |names: &[&str]| names.iter().filter_map(|name| read(name)).fold(0, u64::wrapping_add);
        let stats = || {
            let parts = table.get("version")?.split(|c: char| !c.is_ascii_digit());
            let mut parts = parts.map(|part| part.parse().ok());
            Some(Stats {
                pid: read("pid")?,
                started: read("time")?.checked_sub(read("uptime")?)?,
                version: [parts.next()??, parts.next()??, parts.next()??],
                time: read("time")?,
                items: sum(&["curr_items"]),
                deletes: sum(&DELETES),
                missed_deletes: sum(&["delete_misses"]),
                writes: sum(&WRITES),
                flushes: read("cmd_flush")?,
                evictions: sum(&EVICTIONS),
                expiries: sum(&EXPIRIES),
                lines_dropped: sum(&["log_worker_dropped"]),
                lines_skipped: sum(&["log_watcher_skipped"]),
                bytes_read: sum(&["bytes_read"]),
                stored: sum(&["total_items"]),
                renumbered: sum(&RENUMBERINGS),
            })
        };
        stats().ok_or_else(|| self.fault("does not have memcached's statistics"))
    }

    /// Fails if the server lacks what conditional writes need.
    pub fn check(&mut self) -> Result<Stats, Failure> {
        let stats = self.stats()?;
        if stats.version < OLDEST {
            let [major, minor, patch] = stats.version;
            return Err(self.fault(&format!(
                "is memcached {major}.{minor}.{patch}, and warm needs 1.6.13 or later to delete safely. Upgrade it, or go on without its items: --down with its address"
            )));
        }
        match self.table("stats settings\r\n")?.get("cas_enabled").map(String::as_str) {
            Some("no") => {
                Err(self.fault("runs with -C, and warm needs CAS values to tell what has changed"))
            }
            _ => Ok(stats),
        }
    }

    /// Visits each item once. `visit` must be quick, as the server's crawler waits for it.
    pub fn list(&mut self, mut visit: impl FnMut(Listed)) -> Result<(), Failure> {
        const COMMAND: &[u8] = b"lru_crawler metadump hash\r\n";
        let (deadline, mut has_begun) = (Instant::now() + self.timeout, false);
        self.queued.extend(COMMAND);
        loop {
            let line = self.next_line()?;
            let is_busy = line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
            if let Some(item) = parse_listed(line) {
                has_begun = true;
                visit(item);
            } else if line == b"END" {
                return Ok(());
            } else if is_busy && !has_begun && Instant::now() < deadline {
                sleep(Duration::from_millis(20));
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
