//! The process's recent rings, keyed by the bytes they were built from.

use std::cell::UnsafeCell;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::report::error::Error;
use crate::ring::{Ring, WeakRing};

const MAX_ENTRIES: usize = 64;
/// Holds a ring of 10,000 servers with its `mcs` array.
const MAX_BYTES: usize = 80 << 20;
/// No later list replaces an earlier one, as a file's new content does, so fewer are kept.
const MAX_LISTS: usize = 16;

struct Entry {
    text: Vec<u8>,
    content_hash: u64,
    /// `None` for a list that was passed in memory, whose `text` is no server file.
    path: Option<PathBuf>,
    ring: WeakRing,
    /// `None` for a ring too large to keep, which is shared only while a caller holds it.
    kept: Option<Ring>,
    bytes: usize,
}

/// Most recently used first.
type Entries = Vec<Entry>;

/// The ring that `build` makes or has made of `text`, and the text's hash.
pub fn ring_for(
    path: Option<&Path>,
    text: Vec<u8>,
    build: impl FnOnce(&[u8]) -> Result<Ring, Error>,
) -> Result<(Ring, u64), Error> {
    if let Some(found) = find(&mut lock(), path, &text) {
        return Ok(found);
    }
    // Built unlocked, so that one large file does not hold up the rolls of others.
    let ring = build(&text)?;
    let content_hash = content_hash(&text);
    let full_size = text.capacity() + ring.greatest_size();
    let kept = (full_size <= MAX_BYTES).then(|| ring.clone());
    let bytes = if kept.is_some() { full_size } else { text.capacity() };

    let mut entries = lock();
    if let Some(built_meanwhile) = find(&mut entries, path, &text) {
        return Ok(built_meanwhile);
    }
    // What this path used to hold is unlikely to be asked for again.
    let (mut alike, room) = (0, if path.is_some() { 0 } else { MAX_LISTS - 1 });
    entries.retain(|entry| {
        let is_alike = entry.path.as_deref() == path;
        alike += usize::from(is_alike);
        !is_alike || alike <= room
    });
    let path = path.map(Path::to_owned);
    entries.insert(0, Entry { text, content_hash, path, ring: ring.downgrade(), kept, bytes });
    while entries.len() > MAX_ENTRIES
        || entries.iter().map(|entry| entry.bytes).sum::<usize>() > MAX_BYTES
    {
        entries.pop();
    }
    Ok((ring, content_hash))
}

pub fn content_hash(text: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(text);
    hasher.finish()
}

fn find(entries: &mut Entries, path: Option<&Path>, text: &[u8]) -> Option<(Ring, u64)> {
    let is_same = |entry: &Entry| entry.path.is_some() == path.is_some() && entry.text == text;
    let index = entries.iter().position(is_same)?;
    entries[..=index].rotate_right(1);
    let entry = &entries[0];
    Some((entry.kept.clone().or_else(|| entry.ring.upgrade())?, entry.content_hash))
}

/// A mutex that the child of a fork can replace.
struct Replaceable(UnsafeCell<Mutex<Entries>>);

// SAFETY: the cell is written only by `reset_if_locked`, when the process has one thread.
unsafe impl Sync for Replaceable {}

static CACHE: Replaceable = Replaceable(UnsafeCell::new(Mutex::new(Vec::new())));

fn lock() -> MutexGuard<'static, Entries> {
    // Not a `Once`, which a fork could leave half done. Registering twice does no harm.
    static WATCHING_FORKS: AtomicBool = AtomicBool::new(false);
    if !WATCHING_FORKS.load(Ordering::Acquire) {
        // SAFETY: the C library calls a child handler only in the new process, before `fork` returns.
        let registered = unsafe { libc::pthread_atfork(None, None, Some(reset_if_locked)) } == 0;
        WATCHING_FORKS.store(registered, Ordering::Release);
    }
    // SAFETY: see `Replaceable`.
    unsafe { &*CACHE.0.get() }.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A thread that held the lock at a fork does not exist in the child, and may have left the
/// entries half changed, so they are abandoned.
unsafe extern "C" fn reset_if_locked() {
    let cache = CACHE.0.get();
    // SAFETY: this is the only thread, and it is in `fork`, not in this module.
    unsafe {
        if (*cache).try_lock().is_err() {
            cache.write(Mutex::new(Vec::new()));
        }
    }
}
