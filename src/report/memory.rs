//! Sparing the host's memory: above all, allocation that fails where Rust's own would abort.

use std::collections::BinaryHeap;

use crate::report::error::ErrorKind;
use crate::report::limits::MAX_SERVERS;

pub fn try_with_capacity<T>(capacity: usize) -> Result<Vec<T>, ErrorKind> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity).map_err(|_| ErrorKind::OutOfMemory)?;
    Ok(items)
}

pub fn try_filled<T: Clone>(value: T, count: usize) -> Result<Vec<T>, ErrorKind> {
    let mut items = try_with_capacity(count)?;
    items.resize(count, value);
    Ok(items)
}

/// Fails unless the many small allocations that a list needs, any of which would abort the
/// process, are likely to succeed.
pub fn ensure_room_for_list(servers: usize, text_bytes: usize) -> Result<(), ErrorKind> {
    ensure_room(512 * servers.min(2 * MAX_SERVERS) + 4 * text_bytes)
}

/// Fails unless so many bytes could be had now. The estimate should be generous.
pub fn ensure_room(bytes: usize) -> Result<(), ErrorKind> {
    std::hint::black_box(try_with_capacity::<u8>(bytes)?);
    Ok(())
}

/// For small or rare sorts: each use of a slice's own adds up to 12 KiB to the library.
pub fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.collect::<BinaryHeap<T>>().into_sorted_vec()
}
