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
    let mut items = try_to_fill(count)?;
    items.resize(count, value);
    Ok(items)
}

/// Room for so many items, all of which will be written at once. The system is asked for its pages
/// in one call where it can be, since a fault for each takes nearly twice as long.
pub fn try_to_fill<T>(count: usize) -> Result<Vec<T>, ErrorKind> {
    let mut items = try_with_capacity::<T>(count)?;
    let room = items.spare_capacity_mut();
    if cfg!(target_os = "linux") && size_of_val(room) >= 32 << 10 {
        populate(room.as_mut_ptr().cast(), size_of_val(room));
    }
    Ok(items)
}

/// Only a hint: kernels before 5.14, and those with larger pages, may refuse it.
#[allow(unsafe_code)]
fn populate(start: *mut u8, bytes: usize) {
    const PAGE: usize = 4096;
    /// Linux's `MADV_POPULATE_WRITE`.
    const ADVICE: libc::c_int = 23;
    let lead = start.align_offset(PAGE);
    // SAFETY: these whole pages are the caller's, and the call does not change what they hold.
    unsafe { libc::madvise(start.wrapping_add(lead).cast(), (bytes - lead) / PAGE * PAGE, ADVICE) };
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
