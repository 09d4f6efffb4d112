//! Jump consistent hash as its paper has it, and Go's programs. It rounds in another order than Guava.

pub const MULTIPLIER: u64 = 2_862_933_555_777_941_757;

pub fn bucket(hash: u64, buckets: u32) -> u32 {
    let mut state = hash;
    let mut bucket = 0;
    loop {
        state = state.wrapping_mul(MULTIPLIER).wrapping_add(1);
        let stride = (1_u64 << 31) as f64 / ((state >> 33) + 1) as f64;
        let next = (f64::from(bucket) + 1.0) * stride;
        if next >= f64::from(buckets) {
            return bucket;
        }
        bucket = next as u32;
    }
}
