//! The process's recent rings, keyed by the bytes they were built from.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};

use super::fork_safe::ForkSafe;
use crate::hash::xxh3;
use crate::report::error::Error;
use crate::ring::{Ring, WeakRing};

pub const MAX_FILES: usize = 64;
/// Holds a ring of 10,000 servers with its `mcs` array.
const MAX_BYTES: usize = 80 << 20;
const MAX_LISTS: usize = 256;

struct Entry {
    text: Vec<u8>,
    content_hash: u64,
    /// Tells lists apart without comparing their texts. 0 for a file.
    tag: u32,
    /// `None` for a list that was passed in memory, whose `text` is no server file.
    path: Option<PathBuf>,
    ring: WeakRing,
    /// `None` for a ring too large to keep, and for a list that has been built only once. Those are
    /// shared only while a caller holds them.
    kept: Option<Ring>,
    bytes: usize,
}

impl Entry {
    fn is(&self, path: Option<&Path>, tag: u32, text: &[u8]) -> bool {
        self.tag == tag && self.path.is_some() == path.is_some() && self.text == text
    }
}

/// Most recently used first.
type Entries = Vec<Entry>;

/// The ring that `build` makes or has made of `text`, and the text's hash.
pub fn ring_for(
    path: Option<&Path>,
    text: Vec<u8>,
    build: impl FnOnce(&[u8]) -> Result<Ring, Error>,
) -> Result<(Ring, u64), Error> {
    let tag = if path.is_some() { 0 } else { xxh3(&text) };
    if let Some(found) = find(&mut CACHE.lock(), path, tag, &text) {
        return Ok(found);
    }
    // Built unlocked, so that one large file does not hold up the rolls of others.
    let ring = build(&text)?;
    let content_hash = content_hash(&text);
    let full_size =
        text.capacity() + if path.is_some() { ring.greatest_size() } else { ring.size() };

    let mut entries = CACHE.lock();
    if let Some(built_meanwhile) = find(&mut entries, path, tag, &text) {
        return Ok(built_meanwhile);
    }
    // Most lists are made once, and nothing replaces them as a file's new content does.
    let may_come_back = path.is_some() || entries.iter().any(|entry| entry.is(path, tag, &text));
    let kept = (may_come_back && full_size <= MAX_BYTES).then(|| ring.clone());
    let bytes = if kept.is_some() { full_size } else { text.capacity() };
    // What this path used to hold is unlikely to be asked for again.
    entries.retain(|entry| match path {
        Some(_) => entry.path.as_deref() != path,
        None => !entry.is(path, tag, &text),
    });
    let (path, ring_held) = (path.map(Path::to_owned), ring.downgrade());
    entries.insert(0, Entry { text, content_hash, tag, path, ring: ring_held, kept, bytes });
    evict_oldest(&mut entries);
    Ok((ring, content_hash))
}

fn evict_oldest(entries: &mut Entries) {
    let (mut files, mut lists, mut bytes) = (0, 0, 0);
    entries.retain(|entry| {
        let (count, most) =
            if entry.path.is_some() { (&mut files, MAX_FILES) } else { (&mut lists, MAX_LISTS) };
        *count += 1;
        bytes += entry.bytes;
        *count <= most && bytes <= MAX_BYTES
    });
}

pub fn content_hash(text: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(text);
    hasher.finish()
}

fn find(entries: &mut Entries, path: Option<&Path>, tag: u32, text: &[u8]) -> Option<(Ring, u64)> {
    let index = entries.iter().position(|entry| entry.is(path, tag, text))?;
    entries[..=index].rotate_right(1);
    let entry = &entries[0];
    Some((entry.kept.clone().or_else(|| entry.ring.upgrade())?, entry.content_hash))
}

static CACHE: ForkSafe<Entries> = ForkSafe::new(Vec::new(), after_fork);

unsafe extern "C" fn after_fork() {
    // SAFETY: only `fork` calls this.
    unsafe { CACHE.reset_if_locked() }
}
