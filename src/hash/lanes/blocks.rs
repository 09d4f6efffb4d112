//! A message as blocks, made without reading past its end.

use std::hint::select_unpredictable;

pub const BLOCK_BYTES: usize = 64;

/// The byte that follows every message. MD5 needs it, and other hashes stop short of it.
pub const END_MARK: u8 = 0x80;

/// The eight-byte unit in which the message ends: up to seven of its bytes, then the mark.
#[inline(always)]
pub fn end_unit(message: &[u8]) -> u64 {
    let last_eight = match message.last_chunk::<8>() {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => message.iter().fold(0, |unit, &byte| unit >> 8 | u64::from(byte) << 56),
    };
    (u64::from(END_MARK) << 56 | last_eight >> 8) >> (56 - 8 * (message.len() % 8))
}

/// Block `number` of the message and its end mark. The length is the caller's to add.
#[inline(always)]
pub fn block(message: &[u8], number: usize) -> [u32; 16] {
    let (units, _) = message.as_chunks::<8>();
    let end = end_unit(message);
    let mut words = [0; 16];
    // Selects, not branches or a copy: key lengths defeat prediction, and a copy stalls the loads.
    for (index, pair) in (8 * number..).zip(words.as_chunks_mut::<2>().0) {
        let padding = select_unpredictable(index == units.len(), end, 0);
        let unit = match units.len().checked_sub(1) {
            Some(last) => select_unpredictable(
                index <= last,
                u64::from_le_bytes(units[index.min(last)]),
                padding,
            ),
            None => padding,
        };
        *pair = [unit as u32, (unit >> 32) as u32];
    }
    words
}
