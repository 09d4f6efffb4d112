//! The passes over all buckets that finish a circle.
//!
//! Each writes a whole window for a bucket, which the next buckets partly overwrite: a loop of the
//! bucket's own length would mispredict every time. So the arrays end in `WINDOW` spare items.

use std::hint::select_unpredictable;

/// How many points of a bucket are searched or sorted without a branch. A bucket has at most half
/// as many on average.
pub const WINDOW: usize = 8;

/// Copies each bucket's entries to `sorted`, in order.
pub fn sort_buckets(bucket_starts: &[u32], scattered: &[u32], sorted: &mut [u32]) {
    for bounds in bucket_starts.windows(2) {
        let (start, end) = (bounds[0] as usize, bounds[1] as usize);
        if end - start > WINDOW {
            sorted[start..end].copy_from_slice(&scattered[start..end]);
            sorted[start..end].sort_unstable();
            continue;
        }
        let from = &scattered[start..start + WINDOW];
        let window =
            std::array::from_fn(|i| select_unpredictable(i < end - start, from[i], u32::MAX));
        sorted[start..start + WINDOW].copy_from_slice(&sort_window(window));
    }
}

/// Batcher's odd-even merge network.
#[inline(always)]
fn sort_window(mut window: [u32; WINDOW]) -> [u32; WINDOW] {
    macro_rules! exchange {
        ($($low:literal $high:literal),*) => {$(
            (window[$low], window[$high]) = (window[$low].min(window[$high]), window[$low].max(window[$high]));
        )*};
    }
    exchange!(0 1, 2 3, 4 5, 6 7, 0 2, 1 3, 4 6, 5 7, 1 2, 5 6);
    exchange!(0 4, 1 5, 2 6, 3 7, 2 4, 3 5, 1 2, 3 4, 5 6);
    window
}

/// Puts each entry's bucket back on top of it.
pub fn restore_positions(bucket_starts: &[u32], entries: &[u32], positions: &mut [u32]) {
    let bits = (bucket_starts.len() - 1).ilog2();
    for (bucket, bounds) in (0_u32..).zip(bucket_starts.windows(2)) {
        let (mut start, end) = (bounds[0] as usize, bounds[1] as usize);
        loop {
            for (position, entry) in
                positions[start..start + WINDOW].iter_mut().zip(&entries[start..start + WINDOW])
            {
                *position = bucket << (32 - bits) | entry >> bits;
            }
            start += WINDOW;
            if start >= end {
                break;
            }
        }
    }
}
