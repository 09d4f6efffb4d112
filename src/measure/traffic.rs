//! Real requests, counted in bounded memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::fmt;

use xxhash_rust::xxh3::xxh3_64;

use crate::memory::{ensure_room, try_filled, try_with_capacity};
use crate::report::error::Error;
use crate::ring::Ring;

/// With this many keys known by name, the colder half are forgotten and counted by cell.
const MOST_KEYS: usize = 100_000;
const CELL_BITS: u32 = 20;
/// memcached's own limit.
const NAME_BYTES: usize = 250;

/// How the requests for some keys fall on a ring. It takes about 50 MB at most, however many come.
///
/// ```
/// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1)])?;
/// let mut traffic = ketama::Traffic::new(&ring)?;
/// traffic.add("home", 900);
/// traffic.add("about", 100);
/// assert!(traffic.loads()[ring.lookup("home")] >= 900);
/// assert_eq!(traffic.hottest(1)[0].key, b"home");
/// # Ok::<(), ketama::Error>(())
/// ```
pub struct Traffic {
    ring: Ring,
    loads: Vec<u64>,
    /// By a hash of the whole key.
    keys: HashMap<u64, HotKey>,
    /// The requests for forgotten keys, by equal parts of the hash's values.
    cells: Vec<u64>,
    /// The lowest and the highest of those keys' values, from the start of each cell.
    extents: Vec<(u16, u16)>,
}

/// Some of the hash's values, from `start` up to `end`, and their requests. One key is one value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub start: u64,
    pub end: u64,
    pub requests: u64,
}

/// A key and its requests.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HotKey {
    /// Its first 250 bytes, after any cut that the ring's `key=uri` makes.
    pub key: Vec<u8>,
    /// Exact, but for a key that was once among the colder half, whose requests until then are left out.
    pub requests: u64,
    /// Its server's index.
    pub server: usize,
    /// Which of the hash's values it has.
    value: u64,
}

impl Traffic {
    /// No requests yet. It fails only for lack of memory.
    pub fn new(ring: &Ring) -> Result<Self, Error> {
        let cells = try_filled(0, ring.keying().space().values.min(1 << CELL_BITS) as usize)?;
        let extents = try_filled((u16::MAX, 0), cells.len())?;
        // A name, and a slot in the table as it doubles.
        ensure_room(MOST_KEYS * (NAME_BYTES + 130))?;
        Ok(Self {
            ring: ring.clone(),
            loads: vec![0; ring.servers().len()],
            keys: HashMap::new(),
            cells,
            extents,
        })
    }

    /// Counts so many requests for a key. No count goes past `u64::MAX`.
    pub fn add(&mut self, key: impl AsRef<[u8]>, requests: u64) {
        if self.keys.len() == MOST_KEYS {
            self.drop_less_requested_half();
        }
        let (key, ring) = (key.as_ref(), &self.ring);
        let name = ring.keying().significant_part(key);
        let known = self.keys.entry(xxh3_64(name)).or_insert_with(|| {
            let position = ring.position(key);
            let value = ring.keying().space().values_below(position.into());
            HotKey {
                key: name[..name.len().min(NAME_BYTES)].into(),
                requests: 0,
                server: ring.owner(position),
                value,
            }
        });
        for count in [&mut known.requests, &mut self.loads[known.server]] {
            *count = count.saturating_add(requests);
        }
    }

    fn drop_less_requested_half(&mut self) {
        let mut ranks: Vec<(u64, u64)> =
            self.keys.iter().map(|(&hash, key)| (key.requests, hash)).collect();
        let (median, cell_size) = (*ranks.select_nth_unstable(MOST_KEYS / 2).1, self.cell_size());
        for (_, key) in self.keys.extract_if(|&hash, key| (key.requests, hash) < median) {
            let (cell, offset) = ((key.value / cell_size) as usize, (key.value % cell_size) as u16);
            self.cells[cell] = self.cells[cell].saturating_add(key.requests);
            let (lowest, highest) = self.extents[cell];
            self.extents[cell] = (lowest.min(offset), highest.max(offset));
        }
    }

    fn cell_size(&self) -> u64 {
        self.ring.keying().space().values / self.cells.len() as u64
    }

    /// Each server's requests, exactly, in list order.
    pub fn loads(&self) -> &[u64] {
        &self.loads
    }

    /// Up to `count` keys, the hottest first.
    pub fn hottest(&self, count: usize) -> Vec<&HotKey> {
        let asked = self.keys.iter().filter(|(_, key)| key.requests > 0);
        let mut ranks: BinaryHeap<_> =
            asked.map(|(hash, key)| (key.requests, Reverse((&key.key, key.value, hash)))).collect();
        let ranks = std::iter::from_fn(|| ranks.pop()).take(count);
        ranks.map(|(_, Reverse((.., hash)))| &self.keys[hash]).collect()
    }

    pub(crate) fn ring(&self) -> &Ring {
        &self.ring
    }

    /// The hottest key with this value of the hash.
    pub(crate) fn key_at(&self, value: u64) -> Option<&HotKey> {
        self.keys
            .values()
            .filter(|key| key.value == value)
            .max_by_key(|key| (key.requests, &key.key))
    }

    /// Ascending. One of several values may have others of one value inside it.
    pub(crate) fn spots(&self) -> Result<Vec<Spot>, Error> {
        let of_cell = |(cell, (&requests, &(lowest, highest))): (u64, (&u64, &(u16, u16)))| {
            let at = |offset: u16| cell * self.cell_size() + u64::from(offset);
            Spot { start: at(lowest), end: at(highest) + 1, requests }
        };
        let known = self.keys.values().map(|key| Spot {
            start: key.value,
            end: key.value + 1,
            requests: key.requests,
        });
        let spots = known
            .chain((0..).zip(self.cells.iter().zip(&self.extents)).map(of_cell))
            .filter(|spot| spot.requests > 0);
        let mut all = try_with_capacity(spots.clone().count())?;
        all.extend(spots);
        all.sort_unstable();
        all.dedup_by(|next, kept| {
            let is_same = (next.start, next.end) == (kept.start, kept.end);
            kept.requests = kept.requests.saturating_add(if is_same { next.requests } else { 0 });
            is_same
        });
        Ok(all)
    }
}

impl fmt::Debug for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Traffic").field("loads", &self.loads).finish_non_exhaustive()
    }
}
