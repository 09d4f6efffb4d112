//! Bounds on what input can make the library allocate, and allocation that fails gently.

use crate::ErrorKind;

pub const MAX_FILE_BYTES: usize = 16 << 20;
pub const MAX_SERVERS: usize = 100_000;
pub const MAX_POINTS: usize = 1 << 24;
pub const MAX_ADDRESS_BYTES: usize = 1024;
pub const MAX_WEIGHT: u64 = i64::MAX as u64;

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
    let generous_estimate = 512 * servers.min(MAX_SERVERS) + 4 * text_bytes;
    std::hint::black_box(try_with_capacity::<u8>(generous_estimate)?);
    Ok(())
}
