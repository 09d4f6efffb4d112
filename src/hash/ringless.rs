//! Two placement schemes that need no ring.

use super::jump::MULTIPLIER;
use super::{crc, tagged_part};

/// Jump consistent hash, exactly as Guava's `Hashing.consistentHash`: a bucket below `buckets`.
/// `None` if `buckets` is less than 1.
///
/// ```
/// assert_eq!(ketama::jump_bucket(13496920321472363823, 128), Some(48));
/// assert_eq!(ketama::jump_bucket(1, 0), None);
/// ```
pub fn jump_bucket(hash: u64, buckets: i32) -> Option<i32> {
    const SCALE: u64 = 1 << 31;
    if buckets < 1 {
        return None;
    }
    let (mut state, mut bucket) = (hash, 0);
    loop {
        state = state.wrapping_mul(MULTIPLIER).wrapping_add(1);
        let draw = (state >> 33) + 1;
        let next = (f64::from(bucket + 1) / (draw as f64 / SCALE as f64)) as i32;
        // At the greatest draw Guava overflows an `int` and stops, unlike the paper's code.
        if draw == SCALE || next >= buckets {
            return Some(bucket);
        }
        bucket = next;
    }
}

/// The Redis Cluster slot of `key`, 0 to 16383, with `{hash tags}` honoured.
///
/// ```
/// assert_eq!(ketama::redis_slot("123456789"), 12739);
/// assert_eq!(ketama::redis_slot("{user:1}:name"), ketama::redis_slot("user:1"));
/// ```
pub fn redis_slot(key: impl AsRef<[u8]>) -> u16 {
    crc::slot(tagged_part(key.as_ref(), *b"{}"))
}
