//! The process's recent rings, keyed by the bytes they were built from.

use std::cell::UnsafeCell;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::hash::xxh3;
use crate::report::error::Error;
use crate::ring::{Ring, WeakRing};

const MAX_FILES: usize = 64;
/// Holds a ring of 10,000 servers with its `mcs` array.
const MAX_BYTES: usize = 80 << 20;
/// No later list replaces an earlier one, as a file's new content does, so few are kept on trust.
const MAX_NEW_LISTS: usize = 16;
/// Those that a program has come back to get more room.
const MAX_RECURRING_LISTS: usize = 256;
const MAX_RECURRING_BYTES: usize = 32 << 20;

struct Entry {
    text: Vec<u8>,
    content_hash: u64,
    /// Tells lists apart without comparing their texts. 0 for a file.
    tag: u32,
    is_recurring: bool,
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
    let tag = if path.is_some() { 0 } else { xxh3(&text) };
    if let Some(found) = find(&mut lock(), path, tag, &text) {
        return Ok(found);
    }
    // Built unlocked, so that one large file does not hold up the rolls of others.
    let ring = build(&text)?;
    let content_hash = content_hash(&text);
    let full_size =
        text.capacity() + if path.is_some() { ring.greatest_size() } else { ring.size() };
    let kept = (full_size <= MAX_BYTES).then(|| ring.clone());
    let bytes = if kept.is_some() { full_size } else { text.capacity() };

    let mut entries = lock();
    if let Some(built_meanwhile) = find(&mut entries, path, tag, &text) {
        return Ok(built_meanwhile);
    }
    // What this path used to hold is unlikely to be asked for again.
    entries.retain(|entry| path.is_none() || entry.path.as_deref() != path);
    let is_recurring =
        path.is_none() && bytes < MAX_RECURRING_BYTES / MAX_NEW_LISTS && was_built_before(tag);
    if is_recurring {
        make_room_among_the_recurring(&mut entries, bytes, content_hash);
    }
    let (path, weak) = (path.map(Path::to_owned), ring.downgrade());
    entries
        .insert(0, Entry { text, content_hash, tag, is_recurring, path, ring: weak, kept, bytes });
    let (mut files, mut new_lists) = (0, 0);
    entries.retain(|entry| {
        let (count, most) = if entry.path.is_some() {
            (&mut files, MAX_FILES)
        } else {
            (&mut new_lists, MAX_NEW_LISTS)
        };
        *count += usize::from(!entry.is_recurring);
        entry.is_recurring || *count <= most
    });
    while entries.iter().map(|entry| entry.bytes).sum::<usize>() > MAX_BYTES {
        entries.pop();
    }
    Ok((ring, content_hash))
}

fn was_built_before(tag: u32) -> bool {
    static TAGS: [AtomicU32; 4096] = [const { AtomicU32::new(0) }; 4096];
    TAGS[tag as usize % TAGS.len()].swap(tag, Ordering::Relaxed) == tag
}

/// They go by lot, and not the oldest first: a program that cycles through one list too many would
/// then never find any.
fn make_room_among_the_recurring(entries: &mut Entries, bytes: usize, lot: u64) {
    loop {
        let lists = || entries.iter().enumerate().filter(|(_, entry)| entry.is_recurring);
        let (count, held) = (lists().count(), lists().map(|(_, entry)| entry.bytes).sum::<usize>());
        let is_crowded = count >= MAX_RECURRING_LISTS || held + bytes > MAX_RECURRING_BYTES;
        let loser = lists().nth(lot as usize % count.max(1)).filter(|_| is_crowded);
        let Some((index, _)) = loser else { return };
        entries.remove(index);
    }
}

pub fn content_hash(text: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(text);
    hasher.finish()
}

fn find(entries: &mut Entries, path: Option<&Path>, tag: u32, text: &[u8]) -> Option<(Ring, u64)> {
    let is_same = |entry: &Entry| {
        entry.tag == tag && entry.path.is_some() == path.is_some() && entry.text == text
    };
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
