//! What `stats` says of a server.

use serde::{Deserialize, Serialize};

use super::reply::Table;

/// Markers store these.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    pid: u64,
    started: u64,
    pub version: [u32; 3],
    /// Its clock.
    pub time: u64,
    pub items: u64,
    /// 1 while its crawler is at work.
    pub crawls: u64,
    pub deletes: u64,
    /// Those of them that found no item.
    pub missed_deletes: u64,
    /// `incr` and `decr` that found no item.
    pub missed_counts: u64,
    /// Stores that failed for their size or for lack of memory. Each removes the item that was there.
    pub refused_stores: u64,
    pub writes: u64,
    pub flushes: u64,
    pub evictions: u64,
    pub expiries: u64,
    /// Log lines that a worker had no room for.
    pub lines_dropped: u64,
    bytes_read: u64,
    stored: u64,
    cas_hits: u64,
    connections: u64,
}

/// What the counters owe to our own requests.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub deletes: u64,
    pub missed_deletes: u64,
    pub refused_stores: u64,
    pub writes: u64,
}

impl Counters {
    /// `None` if they are not memcached's.
    pub fn parse(table: &Table) -> Option<Self> {
        let mut all = Self::default();
        let mut uptime = None;
        let mut flushes = None;
        for (name, value) in table.rows() {
            let figure = || value.parse::<u64>().unwrap_or(0);
            let sum = match name {
                "version" => {
                    let mut parts = value.split(|c: char| !c.is_ascii_digit());
                    all.version =
                        [(); 3].map(|()| parts.next().and_then(|n| n.parse().ok()).unwrap_or(0));
                    continue;
                }
                "uptime" => uptime.insert(0),
                "pid" => &mut all.pid,
                "time" => &mut all.time,
                "curr_items" => &mut all.items,
                "delete_hits" => &mut all.deletes,
                "delete_misses" => &mut all.missed_deletes,
                "incr_misses" | "decr_misses" => &mut all.missed_counts,
                "cmd_set" | "cmd_touch" | "incr_hits" | "decr_hits" => &mut all.writes,
                "cmd_flush" => flushes.insert(0),
                "store_too_large" | "store_no_memory" => &mut all.refused_stores,
                "lru_crawler_running" => &mut all.crawls,
                "evictions" | "slab_reassign_evictions_nomem" | "slab_reassign_busy_deletes" => {
                    &mut all.evictions
                }
                "slab_reassign_busy_nomem" | "extstore_objects_evicted" | "miss_from_extstore" => {
                    &mut all.evictions
                }
                "reclaimed" | "crawler_reclaimed" | "slab_reassign_inline_reclaim" => {
                    &mut all.expiries
                }
                "get_expired" | "get_flushed" => &mut all.expiries,
                "log_worker_dropped" => &mut all.lines_dropped,
                "bytes_read" => &mut all.bytes_read,
                "total_items" => &mut all.stored,
                "cas_hits" => &mut all.cas_hits,
                "total_connections" => &mut all.connections,
                _ => continue,
            };
            *sum = sum.wrapping_add(figure());
        }
        all.deletes = all.deletes.wrapping_add(all.missed_deletes);
        all.started = all.time.checked_sub(uptime?)?;
        all.flushes = flushes?;
        Some(all)
    }

    /// Differs after a restart, when the server counts its CAS values afresh.
    pub fn process(&self) -> u64 {
        self.pid << 32 ^ self.started
    }

    pub fn delete_hits(&self) -> u64 {
        self.deletes.wrapping_sub(self.missed_deletes)
    }

    /// Whether `stats reset` has lowered the counters since `earlier`.
    pub fn was_reset_since(&self, earlier: &Self) -> bool {
        let rising = |of: &Self| [of.bytes_read, of.stored, of.cas_hits, of.connections];
        rising(self).into_iter().zip(rising(earlier)).any(|(now, then)| now < then)
            // Without our own deletes, the count may be below zero.
            || self.delete_hits().wrapping_sub(earlier.delete_hits()).cast_signed() < 0
    }

    /// The higher the counters that only rise, the surer it is that a later `stats reset` shows.
    pub fn raised_to(mut self, later: &Self, more_cas_hits: u64) -> Self {
        self.bytes_read = self.bytes_read.max(later.bytes_read);
        self.stored = self.stored.max(later.stored);
        self.cas_hits = self.cas_hits.max(later.cas_hits + more_cas_hits);
        self.connections = self.connections.max(later.connections);
        self
    }

    pub fn without(self, own: Activity) -> Self {
        self.combined(own, u64::wrapping_sub)
    }

    pub fn with(self, own: Activity) -> Self {
        self.combined(own, u64::wrapping_add)
    }

    fn combined(mut self, own: Activity, combine: fn(u64, u64) -> u64) -> Self {
        self.deletes = combine(self.deletes, own.deletes);
        self.missed_deletes = combine(self.missed_deletes, own.missed_deletes);
        self.refused_stores = combine(self.refused_stores, own.refused_stores);
        self.writes = combine(self.writes, own.writes);
        self
    }
}
