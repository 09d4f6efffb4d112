//! What each moved key's two servers last agreed on, in memory and across a kill.
//!
//! The file is a run of frames, each with a length and a checksum. The first names the servers, and
//! the others hold links, of which a later one replaces an earlier. Only the last frame can be cut
//! short by a kill, and nothing had been done about it yet.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::pool::Node;
use super::rule::{Agreement, Held, State};
use crate::io::output::Failure;

const FRAME_BYTES: usize = 256 << 10;
/// A record, less its key.
const RECORD_BYTES: u64 = 56;

/// A place in [`Agreements`]. Only `forget_the_empty` changes it.
pub type Id = u32;

/// A key with one of its old servers and one of its new. Most moved keys have one.
#[derive(Clone, Copy)]
pub struct Link {
    /// Where the key starts in `keys`, above its length in the low byte.
    key: u64,
    pub nodes: [Node; 2],
    /// Of the item when it was last seen, to size batches by.
    pub size: u32,
    /// The upper half of the key's hash, so that the index grows without reading keys.
    hash: u32,
    pub agreement: Agreement,
}

#[derive(Default)]
pub struct Agreements {
    keys: Vec<u8>,
    links: Vec<Link>,
    index: HashTable<Id>,
    /// `None` in a dry run.
    file: Option<File>,
    unwritten: Vec<u8>,
    file_bytes: u64,
    rewritten: (u64, usize),
}

pub fn failure(error: io::Error) -> Failure {
    Failure::Input(format!("cannot keep the journal: {error}"))
}

fn hash_of(key: &[u8]) -> u32 {
    (xxh3_64(key) >> 32) as u32
}

/// The index uses both ends of a hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Agreements {
    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn count_held(&self) -> usize {
        self.links.iter().filter(|link| !link.agreement.is_empty()).count()
    }

    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.links.len() as Id
    }

    pub fn link(&self, id: Id) -> &Link {
        &self.links[id as usize]
    }

    pub fn key(&self, id: Id) -> &[u8] {
        let place = self.link(id).key as usize;
        &self.keys[place >> 8..][..place & 0xff]
    }

    pub fn links_of<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = Id> {
        self.index.iter_hash(spread(hash_of(key))).copied().filter(move |&id| self.key(id) == key)
    }

    /// Finds the link, or makes one with the empty agreement.
    pub fn id_of(&mut self, key: &[u8], nodes: [Node; 2]) -> Result<Id, Failure> {
        if let Some(id) = self.links_of(key).find(|&id| self.link(id).nodes == nodes) {
            return Ok(id);
        }
        let (links, hash) = (&mut self.links, hash_of(key));
        let too_many = || {
            Failure::Input("not enough memory for so many moving keys; change the pool in steps, with `ketama plan --max-move`".into())
        };
        let id = Id::try_from(links.len()).map_err(|_| too_many())?;
        self.keys.try_reserve(key.len()).and(links.try_reserve(1)).map_err(|_| too_many())?;
        let place = (self.keys.len() << 8 | key.len()) as u64;
        let rehash = |links: &[Link], id: Id| spread(links[id as usize].hash);
        self.index.try_reserve(1, |&id| rehash(links, id)).map_err(|_| too_many())?;
        self.keys.extend(key);
        links.push(Link { key: place, nodes, size: 0, hash, agreement: Agreement::default() });
        self.index.insert_unique(spread(hash), id, |&id| rehash(links, id));
        Ok(id)
    }

    pub fn set_size(&mut self, id: Id, size: u32) {
        self.links[id as usize].size = size;
    }

    /// It is in the file after the next `flush`.
    pub fn record(&mut self, id: Id, agreement: Agreement) {
        if std::mem::replace(&mut self.links[id as usize].agreement, agreement) != agreement
            && self.file.is_some()
        {
            let mut bytes = std::mem::take(&mut self.unwritten);
            encode(self.key(id), self.link(id), &mut bytes);
            self.unwritten = bytes;
        }
    }

    /// What is flushed survives a kill. Only `sync` makes it survive a crash of the host.
    pub fn flush(&mut self) -> Result<(), Failure> {
        if let Some(file) = self.file.as_mut().filter(|_| !self.unwritten.is_empty()) {
            self.file_bytes += write_frame(file, &self.unwritten).map_err(failure)?;
            self.unwritten.clear();
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), Failure> {
        self.flush()?;
        self.file.iter().try_for_each(File::sync_data).map_err(failure)
    }

    /// Whether most of the file, or of the memory, may be taken by what no longer holds.
    pub fn is_bloated(&self) -> bool {
        let (bytes, links) = self.rewritten;
        let least = self.keys.len() as u64 + RECORD_BYTES * self.len() as u64;
        self.file_bytes > 4 * bytes.max(least) + (64 << 20) || self.len() > 2 * links + 500_000
    }

    /// Forgets the keys that neither server holds. Nothing more is kept in the file until `rewrite`.
    pub fn forget_the_empty(&mut self) -> Result<(), Failure> {
        if self.links.iter().any(|link| link.agreement.is_empty()) {
            let mut kept = Self::default();
            for id in self.ids().filter(|&id| !self.link(id).agreement.is_empty()) {
                kept.adopt(self.key(id), self.link(id))?;
            }
            *self = kept;
        }
        Ok(())
    }

    /// Replaces the file in one step.
    pub fn rewrite(&mut self, path: &Path, names: &[String]) -> Result<(), Failure> {
        let write = || {
            let temporary = path.with_extension("new");
            let mut file = File::create(&temporary)?;
            let mut length = write_frame(&mut file, &serde_json::to_vec(names)?)?;
            let mut bytes = Vec::new();
            for id in self.ids().filter(|&id| !self.link(id).agreement.is_empty()) {
                encode(self.key(id), self.link(id), &mut bytes);
                if bytes.len() >= FRAME_BYTES {
                    length += write_frame(&mut file, &std::mem::take(&mut bytes))?;
                }
            }
            length += write_frame(&mut file, &bytes)?;
            file.sync_data()?;
            std::fs::rename(temporary, path)?;
            Ok((file, length))
        };
        let (file, length) = write().map_err(failure)?;
        (self.file, self.file_bytes, self.rewritten) = (Some(file), length, (length, self.len()));
        self.unwritten.clear();
        Ok(())
    }

    fn adopt(&mut self, key: &[u8], link: &Link) -> Result<(), Failure> {
        let id = self.id_of(key, link.nodes)?;
        self.set_size(id, link.size);
        self.record(id, link.agreement);
        Ok(())
    }

    /// `node_of` finds a server in today's pool. With `is_turned`, the two sides change places.
    pub fn read(
        path: &Path,
        node_of: impl Fn(&str) -> Option<Node>,
        is_turned: bool,
    ) -> Result<Self, Failure> {
        let damaged = || {
            failure(io::Error::other(format!(
                "{} is damaged. If the clients have switched, run --finish --force; if not, start afresh with --force",
                path.display()
            )))
        };
        let mut file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(damaged()),
            file => BufReader::new(file.map_err(failure)?),
        };
        let mut next_frame = || match read_frame(&mut file) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(damaged()),
            frame => frame.map(Some).map_err(failure),
        };
        let names: Vec<String> =
            serde_json::from_slice(&next_frame()?.ok_or_else(damaged)?).map_err(|_| damaged())?;
        let nodes: Vec<Option<Node>> = names.iter().map(|name| node_of(name)).collect();
        let mut all = Self::default();
        while let Some(frame) = next_frame()? {
            let mut rest = &frame[..];
            while !rest.is_empty() {
                let (key, mut link) = decode(&mut rest).ok_or_else(damaged)?;
                let known = link.nodes.map(|node| nodes.get(node as usize).copied().flatten());
                let [Some(old), Some(new)] = known else { continue };
                link.nodes = [old, new];
                all.adopt(key, &if is_turned { turned(link) } else { link })?;
            }
        }
        Ok(all)
    }
}

fn turned(mut link: Link) -> Link {
    let agreement = &mut link.agreement;
    link.nodes.reverse();
    agreement.held.reverse();
    agreement.ours = agreement.ours.map(|side| 1 - side);
    if let State::Writing(side, _) = &mut agreement.state {
        *side = 1 - *side;
    }
    link
}

/// The length has a check of its own, or a damaged one would pass for a frame that a kill cut short.
fn write_frame(file: &mut File, bytes: &[u8]) -> io::Result<u64> {
    let length = bytes.len() as u32;
    let head = [length.to_le_bytes(), (!length).to_le_bytes(), hash_of(bytes).to_le_bytes()];
    file.write_all(&[head.as_flattened(), bytes].concat())?;
    Ok(12 + u64::from(length))
}

fn read_frame(file: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut head = [[0; 4]; 3];
    file.read_exact(head.as_flattened_mut())?;
    let [length, inverse, check] = head.map(u32::from_le_bytes);
    if length != !inverse {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact(&mut bytes)?;
    if hash_of(&bytes) == check { Ok(bytes) } else { Err(io::ErrorKind::InvalidData.into()) }
}

fn encode(key: &[u8], link: &Link, out: &mut Vec<u8>) {
    let Agreement { digest, held: [old, new], state, ours, is_barred } = link.agreement;
    let (state, pending) = match state {
        State::Writing(side, digest) => (side, digest),
        State::Agreed => (2, 0),
        State::Dropping => (3, 0),
        State::Doubtful => (4, 0),
    };
    out.extend([key.len() as u8, state, ours.unwrap_or(2), is_barred.into()]);
    let narrow = [link.nodes[0], link.nodes[1], link.size, old.expires, new.expires];
    out.extend(narrow.map(u32::to_le_bytes).as_flattened());
    out.extend([digest, pending, old.cas, new.cas].map(u64::to_le_bytes).as_flattened());
    out.extend(key);
}

fn decode<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], Link)> {
    let &[length, state, ours, is_barred] = bytes.split_off(..4)? else { return None };
    let narrow: [[u8; 4]; 5] = bytes.split_off(..20)?.as_chunks().0.try_into().ok()?;
    let wide: [[u8; 8]; 4] = bytes.split_off(..32)?.as_chunks().0.try_into().ok()?;
    let [old, new, size, old_expires, new_expires] = narrow.map(u32::from_le_bytes);
    let [digest, pending, old_cas, new_cas] = wide.map(u64::from_le_bytes);
    let agreement = Agreement {
        digest,
        held: [
            Held { cas: old_cas, expires: old_expires },
            Held { cas: new_cas, expires: new_expires },
        ],
        state: match state {
            0 | 1 => State::Writing(state, pending),
            2 => State::Agreed,
            3 => State::Dropping,
            4 => State::Doubtful,
            _ => return None,
        },
        ours: (ours < 2).then_some(ours),
        is_barred: is_barred != 0,
    };
    let link = Link { key: 0, nodes: [old, new], size, hash: 0, agreement };
    Some((bytes.split_off(..usize::from(length))?, link))
}
