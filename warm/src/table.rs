//! The moved keys of one pair of servers, compactly. A *link* is a key with what is known of it.

use std::collections::TryReserveError;

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use crate::rule::Agreement;
use crate::time::Tick;

/// A place in a [`Table`], which is used again after `remove`.
pub type Id = u32;
pub type Flags = u32;

/// What a link costs in memory beside its key, with its part of the index and of the spare room.
pub const BYTES_A_LINK: u64 = 64;

// Of the flags that come in pairs, the first is for the old side.
/// A client has named the key there since the last look began.
pub const ASKED: [Flags; 2] = [1, 1 << 1];
/// A write of ours got no answer, and may yet arrive.
pub const UNSURE: [Flags; 2] = [1 << 2, 1 << 3];
/// We filled an absence there at `filled_at`, which may have undone a delete that we hear of later.
pub const FILLED: [Flags; 2] = [1 << 4, 1 << 5];
/// The items must go, whatever they are.
pub const IN_DOUBT: Flags = 1 << 6;
/// The original may be stale, so it is not to be copied.
pub const BARRED: Flags = 1 << 7;
/// We wrote the new side's agreed item.
pub const OURS: Flags = 1 << 8;
/// The item there is a leftover, to delete unread.
pub const LEFTOVER: [Flags; 2] = [1 << 9, 1 << 10];
/// A client's request came before our fill.
pub const FILL_LATE: Flags = 1 << 12;
/// All that is known of the last fill.
pub const FILL: Flags = FILLED[0] | FILLED[1] | FILL_LATE;
/// It needs a look that has not begun, and one is under way.
pub const MARKED: Flags = 1 << 13;
pub const BUSY: Flags = 1 << 14;
/// The listing showed no item on the new side, so the first look need not read it.
pub const VACANT: Flags = 1 << 15;
/// The last copy was refused by its server.
pub const REFUSED: Flags = 1 << 16;
/// The last look came to nothing, and this one is its repeat.
pub const REPEATED: Flags = 1 << 17;
/// The report has counted how this key stands.
pub const COUNTED: Flags = 1 << 18;

const SIZE_SHIFT: u32 = 19;
const LENGTH_SHIFT: u32 = 24;

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub agreement: Agreement,
    /// An item that differs from the agreed one was written after this.
    pub since: Tick,
    pub filled_at: Tick,
    /// The log's numbers for our fill, and for the first client's request heard since we sent it; or 0.
    pub fill_order: [u32; 2],
    /// Its highest 13 bits are the item's size as a power of two, and the key's length.
    pub flags: Flags,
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

impl Link {
    pub fn has(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    pub fn size(&self) -> usize {
        1 << (self.flags >> SIZE_SHIFT & 31)
    }

    pub fn set_size(&mut self, bytes: usize) {
        let class = bytes.next_power_of_two().trailing_zeros().min(31);
        self.flags = self.flags & !(31 << SIZE_SHIFT) | class << SIZE_SHIFT;
    }

    /// 0 for a place that is free.
    fn key_length(&self) -> usize {
        (self.flags >> LENGTH_SHIFT) as usize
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

    pub fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.iter_mut().filter(|link| link.key_length() != 0)
    }

    pub fn key(&self, id: Id) -> &[u8] {
        self[id].key(&self.keys)
    }

    pub fn find(&self, key: &[u8]) -> Option<Id> {
        self.index.find(xxh3_64(key), |&id| self.key(id) == key).copied()
    }

    /// For a key that is not there, of 1 to 250 bytes.
    pub fn insert(&mut self, key: &[u8], since: Tick) -> Result<Id, OutOfMemory> {
        let key_start = u32::try_from(self.keys.len()).map_err(|_| OutOfMemory)?;
        if self.index.len() == self.index.capacity() {
            self.rebuild_index()?;
        }
        make_room(&mut self.keys, key.len())?;
        make_room(&mut self.links, 1)?;
        self.keys.extend_from_slice(key);
        let (hash, id) = (xxh3_64(key), self.free.pop().unwrap_or(self.end()));
        if id == self.end() {
            self.links.push(Link::default());
        }
        let flags = (key.len() as Flags) << LENGTH_SHIFT;
        self[id] = Link { since, key_start, flags, ..Link::default() };
        self.index.insert_unique(hash, id, |&id| xxh3_64(self.links[id as usize].key(&self.keys)));
        Ok(id)
    }

    /// In the links' order, which reads memory in sequence, and with no old index beside the new.
    fn rebuild_index(&mut self) -> Result<(), OutOfMemory> {
        let count = std::mem::take(&mut self.index).len();
        let (links, keys) = (&self.links, &self.keys);
        let hash_of = |&id: &Id| xxh3_64(links[id as usize].key(keys));
        self.index.try_reserve(count + count / 4 + 1, hash_of).map_err(|_| OutOfMemory)?;
        for id in (0..links.len() as Id).filter(|&id| links[id as usize].key_length() != 0) {
            self.index.insert_unique(hash_of(&id), id, hash_of);
        }
        Ok(())
    }

    pub fn remove(&mut self, id: Id) {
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
            (self.keys, self.unused_key_bytes) = (keys, 0);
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
