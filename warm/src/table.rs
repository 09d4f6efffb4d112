//! The moved keys of one pair of servers, compactly. A *link* is a key with what is known of it.

use std::collections::TryReserveError;

use bitflags::bitflags;
use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use crate::rule::{Agreement, Heard};
use crate::time::{Tick, Time};

/// A place in a [`Table`], which is used again after `remove`.
pub type Id = u32;

/// What a link costs in memory beside its key, with its part of the index and of the spare room.
pub const BYTES_A_LINK: u64 = 64;

bitflags! {
    #[derive(Clone, Copy, Default, PartialEq)]
    pub struct Flags: u16 {
        /// The copy must go, whatever it is.
        const IN_DOUBT = 1;
        /// The original may be stale, so it is not to be copied.
        const BARRED = 1 << 1;
        /// It needs a look that has not begun.
        const MARKED = 1 << 2;
        /// A look is under way.
        const BUSY = 1 << 3;
        /// The listing showed no item on the new side, so the first look need not read it.
        const VACANT = 1 << 4;
        /// The last look came to nothing, and this one is its repeat.
        const REPEATED = 1 << 5;
        /// The report has counted how this key stands.
        const COUNTED = 1 << 6;
        /// The new side's item was there before the change, and the operator said to leave it.
        const FOREIGN = 1 << 7;
        /// A client of the new ring has asked for it. So it is no other application's, and its changes
        /// are carried to the old ring's mirrors even before the switch.
        const CLAIMED = 1 << 8;
        /// Its new server is another than in the last run, since one was left out or taken back.
        const REROUTED = 1 << 9;
        /// At its last look, a mirror of the new ring had a witness, as `sync/mirrors.rs` explains.
        const WITNESSED = 1 << 10;
    }

    /// What has been written on one side, by us or by another run.
    #[derive(Clone, Copy, Default, PartialEq)]
    pub struct Writes: u8 {
        /// We filled an absence at `filled_at`, which may have undone a delete that we learn of later.
        const FILLED = 1;
        /// A write of ours got no answer, and may yet arrive.
        const UNANSWERED = 1 << 1;
        /// A write that had been given up did arrive.
        const LATE = 1 << 2;
        /// The item is a leftover, to delete unread.
        const LEFTOVER = 1 << 3;
        /// We filled the agreed item in, and nobody else has written it since.
        const OURS = 1 << 4;
        /// The server refused our last store, which may have removed the item that was there.
        const REFUSED = 1 << 5;
        /// The job of another link has changed the value here, so this link's mirror is to follow.
        const CARRIED = 1 << 6;
        /// The item has gone, and so has our marker. The server's next counters will show if it was flushed.
        const LOST_WITH_MARKER = 1 << 7;
        /// These two are news, which only a look that begins later can answer.
        const NEWS = Self::LATE.bits() | Self::CARRIED.bits();
    }
}

/// Tenths of a millisecond since the run began. After five days it stops, and orders nothing.
#[derive(Clone, Copy, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Moment(u32);

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub agreement: Agreement,
    /// The agreement held at this time. 0 means that this run has not looked yet.
    pub since: Tick,
    pub filled_at: Moment,
    /// A client stored a value, on either side, no earlier than this.
    pub stored_at: Moment,
    /// What no look has answered yet.
    pub heard: [Heard; 2],
    pub writes: [Writes; 2],
    pub flags: Flags,
    /// The item's size, as a power of two.
    size_class: u8,
    /// 0 for a place that is free.
    key_length: u8,
    /// Where its key starts in `keys`.
    key_start: u32,
}

#[derive(Default)]
pub struct Table {
    links: Vec<Link>,
    keys: Vec<u8>,
    index: HashTable<Id>,
    free: Vec<Id>,
    unused_key_bytes: usize,
}

pub struct OutOfMemory;

impl From<TryReserveError> for OutOfMemory {
    fn from(_: TryReserveError) -> Self {
        Self
    }
}

impl Moment {
    pub fn tick(self) -> Tick {
        self.0 / 100 + 1
    }

    /// Once the count has stopped, it may be any later time.
    pub fn latest_tick(self) -> Tick {
        if self.0 == u32::MAX { Tick::MAX } else { self.tick() }
    }

    pub fn of(time: Time) -> Self {
        Self(u32::try_from(time.as_micros() / 100).unwrap_or(u32::MAX))
    }
}

impl Link {
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    pub fn size(&self) -> usize {
        1 << self.size_class
    }

    pub fn set_size(&mut self, bytes: usize) {
        self.size_class = bytes.next_power_of_two().trailing_zeros() as u8;
    }

    fn key_length(&self) -> usize {
        self.key_length.into()
    }

    fn key<'a>(&self, keys: &'a [u8]) -> &'a [u8] {
        &keys[self.key_start as usize..][..self.key_length()]
    }
}

/// By an eighth, since doubling would leave too much unused.
fn make_room<T>(all: &mut Vec<T>, more: usize) -> Result<(), TryReserveError> {
    if all.capacity() - all.len() < more {
        all.try_reserve_exact(more + all.len() / 8)?;
    }
    Ok(())
}

impl Table {
    /// One more than the greatest id.
    pub fn end(&self) -> Id {
        self.links.len() as Id
    }

    pub fn contains(&self, id: Id) -> bool {
        self[id].key_length() != 0
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        (0..self.end()).filter(|&id| self.contains(id))
    }

    pub fn count(&self) -> usize {
        self.index.len()
    }

    pub fn key(&self, id: Id) -> &[u8] {
        self[id].key(&self.keys)
    }

    pub fn find(&self, key: &[u8]) -> Option<Id> {
        self.index.find(xxh3_64(key), |&id| self.key(id) == key).copied()
    }

    /// For a key that is not there, of 1 to 250 bytes.
    pub fn insert(&mut self, key: &[u8], since: Tick) -> Result<Id, OutOfMemory> {
        debug_assert!((1..=250).contains(&key.len()) && self.find(key).is_none());
        let key_start = u32::try_from(self.keys.len()).map_err(|_| OutOfMemory)?;
        if self.index.len() == self.index.capacity() {
            self.rebuild_index()?;
        }
        make_room(&mut self.keys, key.len())?;
        make_room(&mut self.links, 1)?;
        self.keys.extend_from_slice(key);
        let hash = xxh3_64(key);
        let id = self.free.pop().unwrap_or(self.end());
        if id == self.end() {
            self.links.push(Link::default());
        }
        let key_length = key.len() as u8;
        self[id] = Link { since, key_start, key_length, ..Link::default() };
        self.index.insert_unique(hash, id, |&id| xxh3_64(self.links[id as usize].key(&self.keys)));
        Ok(id)
    }

    /// In the links' order, which reads memory in sequence, and with no old index beside the new.
    fn rebuild_index(&mut self) -> Result<(), OutOfMemory> {
        let count = std::mem::take(&mut self.index).len();
        let links = &self.links;
        let keys = &self.keys;
        let hash_of = |&id: &Id| xxh3_64(links[id as usize].key(keys));
        self.index.try_reserve(count + count / 4 + 1, hash_of).map_err(|_| OutOfMemory)?;
        for id in (0..links.len() as Id).filter(|&id| links[id as usize].key_length() != 0) {
            self.index.insert_unique(hash_of(&id), id, hash_of);
        }
        Ok(())
    }

    pub fn remove(&mut self, id: Id) {
        debug_assert!(self.contains(id) && !self[id].has(Flags::MARKED | Flags::BUSY));
        if let Ok(entry) = self.index.find_entry(xxh3_64(self.key(id)), |&found| found == id) {
            entry.remove();
        }
        self.unused_key_bytes += std::mem::take(&mut self[id]).key_length();
        self.free.push(id);
        if self.unused_key_bytes > (self.keys.len() / 2).max(self.links.len()) {
            let mut keys = Vec::with_capacity(self.keys.len() - self.unused_key_bytes);
            for link in &mut self.links {
                let start = keys.len() as u32;
                keys.extend_from_slice(link.key(&self.keys));
                link.key_start = if link.key_length() == 0 { 0 } else { start };
            }
            self.keys = keys;
            self.unused_key_bytes = 0;
        }
    }
}

impl std::ops::Index<Id> for Table {
    type Output = Link;

    fn index(&self, id: Id) -> &Link {
        &self.links[id as usize]
    }
}

impl std::ops::IndexMut<Id> for Table {
    fn index_mut(&mut self, id: Id) -> &mut Link {
        &mut self.links[id as usize]
    }
}
