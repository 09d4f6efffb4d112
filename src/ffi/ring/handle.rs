//! What a `ketama_ring *` points to.

use std::ffi::CString;
use std::path::Path;
use std::sync::Arc;

use once_cell::race::OnceBox;

use crate::load::Opened;
use crate::memory::ensure_room_for_list;
use crate::ring::Ring;

/// The answer when there is no server to name.
pub const KETAMA_NO_SERVER: u32 = u32::MAX;

/// A pool of servers and the rule that gives each key to one of them.
pub struct ketama_ring {
    pub ring: Ring,
    pub path: Option<Arc<Path>>,
    /// Tells the list from others, for a ring whose warnings are reported once.
    pub content_hash: Option<u64>,
    pub warnings: OnceBox<Vec<CString>>,
    pub report: OnceBox<CString>,
}

impl From<Ring> for ketama_ring {
    fn from(ring: Ring) -> Self {
        Self {
            ring,
            path: None,
            content_hash: None,
            warnings: OnceBox::new(),
            report: OnceBox::new(),
        }
    }
}

impl From<Opened> for ketama_ring {
    fn from(Opened { path, ring, content_hash, .. }: Opened) -> Self {
        Self { path: Some(path), content_hash: Some(content_hash), ..ring.into() }
    }
}

impl ketama_ring {
    pub fn into_raw(self) -> *mut Self {
        Box::into_raw(Box::new(self))
    }
}

/// # Safety
/// `handle` is NULL or live for `'a`.
#[inline]
pub unsafe fn inner<'a>(handle: *const ketama_ring) -> Option<&'a Ring> {
    unsafe { handle.as_ref() }.map(|handle| &handle.ring)
}

/// As `inner`, if there is also memory for some working state for each server.
///
/// # Safety
/// As for `inner`.
pub unsafe fn with_room<'a>(handle: *const ketama_ring) -> Option<&'a Ring> {
    unsafe { inner(handle) }
        .filter(|ring| ensure_room_for_list(2 * ring.servers().len(), 0).is_ok())
}
