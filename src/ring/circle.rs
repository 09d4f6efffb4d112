//! Sorted points, and the index that finds a position among them.

use std::cmp::Ordering;

use crate::ErrorKind;
use crate::limits::try_filled;

/// A server's point on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    /// Where it is.
    pub position: u32,
    /// Whose it is, as an index into [`Ring::servers`](super::Ring::servers).
    pub server: usize,
}

/// A position in the high half and a server in the low, so that one comparison orders both.
type Packed = u64;

/// How many points a search examines without a branch. A bucket has one on average.
const WINDOW: usize = 4;

pub struct Circle {
    /// Ascending, then `WINDOW` more that no position is above.
    packed: Vec<Packed>,
    /// For each equal slice of the hash space, the first point in or after it; then the count.
    bucket_starts: Vec<u32>,
}

#[inline]
fn bucket_of(position: u32, buckets: usize) -> usize {
    ((u64::from(position) * buckets as u64) >> 32) as usize
}

#[inline]
fn unpack(packed: Packed) -> Point {
    Point { position: (packed >> 32) as u32, server: packed as u32 as usize }
}

impl Circle {
    /// `positions` holds each server's points in turn, `counts[server]` of them. Equal points are
    /// in server order.
    pub fn new(positions: &[u32], counts: &[u32]) -> Result<Self, ErrorKind> {
        // Hashes are evenly spread, so a counting sort into the index's own buckets leaves each
        // point a step or two from its place.
        let buckets = positions.len();
        let mut bucket_starts = try_filled(0_u32, buckets + 1)?;
        let mut packed = try_filled(Packed::MAX, positions.len() + WINDOW)?;
        let cursors = &mut bucket_starts[1..];
        for &position in positions {
            cursors[bucket_of(position, buckets)] += 1;
        }
        let (mut start, mut fullest) = (0, 0);
        for cursor in cursors.iter_mut() {
            fullest = fullest.max(*cursor);
            start += std::mem::replace(cursor, start);
        }
        let mut rest = positions;
        for (server, &count) in (0..).zip(counts) {
            for &position in rest.split_off(..count as usize).unwrap_or_default() {
                let cursor = &mut cursors[bucket_of(position, buckets)];
                packed[*cursor as usize] = Packed::from(position) << 32 | server;
                *cursor += 1;
            }
        }
        // Repeated addresses crowd a bucket, where insertion would take quadratic time.
        if fullest > 32 {
            for bounds in bucket_starts.windows(2) {
                packed[bounds[0] as usize..bounds[1] as usize].sort_unstable();
            }
        } else {
            insertion_sort(&mut packed);
        }
        Ok(Self { packed, bucket_starts })
    }

    /// Puts each run of equal points in the given order of their servers.
    pub fn order_ties(&mut self, order: impl Fn(usize, usize) -> Ordering) {
        let count = self.len();
        for tied in self.packed[..count].chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            tied.sort_unstable_by(|&a, &b| order(unpack(a).server, unpack(b).server));
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bucket_starts.len() - 1
    }

    #[inline]
    pub fn point(&self, index: usize) -> Point {
        unpack(self.packed[index])
    }

    pub fn points(&self) -> impl ExactSizeIterator<Item = Point> {
        self.packed[..self.len()].iter().copied().map(unpack)
    }

    /// The number of points below `position`: the index of the first at or above it, if any is.
    #[inline]
    pub fn count_below(&self, position: u32) -> usize {
        let target = Packed::from(position) << 32;
        let bucket = bucket_of(position, self.len());
        let start = self.bucket_starts[bucket] as usize;
        let below =
            self.packed[start..start + WINDOW].iter().filter(|&&point| point < target).count();
        if below < WINDOW { start + below } else { self.search_crowded(bucket, target) }
    }

    #[cold]
    fn search_crowded(&self, bucket: usize, target: Packed) -> usize {
        let (start, end) =
            (self.bucket_starts[bucket] as usize, self.bucket_starts[bucket + 1] as usize);
        start + self.packed[start..end].partition_point(|&point| point < target)
    }
}

fn insertion_sort(items: &mut [Packed]) {
    for next in 1..items.len() {
        let item = items[next];
        let mut place = next;
        while place > 0 && items[place - 1] > item {
            items[place] = items[place - 1];
            place -= 1;
        }
        items[place] = item;
    }
}
