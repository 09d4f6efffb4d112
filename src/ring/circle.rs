//! Sorted points, and the index that finds a position among them.

use std::hint::select_unpredictable;

use wide::u32x4;

use super::buckets::{WINDOW, restore_positions, sort_buckets};
use super::prefetch::prefetch;
use crate::memory::{try_filled, try_with_capacity};
use crate::report::error::ErrorKind;

/// A server's point on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    /// Where it is.
    pub position: u32,
    /// Whose it is, as an index into [`Ring::servers`](super::Ring::servers).
    pub server: usize,
}

/// The coarse index has one entry for 32 buckets.
const COARSE_BITS: u32 = 5;

/// The top `bits` of a position are its bucket. A point's entry is the rest of its position,
/// shifted up, with its server in the bits so freed. A look-up thus reads four bytes a point, which
/// keeps large rings in the processor's cache.
pub struct Circle {
    bits: u32,
    /// The first point in or after each bucket; then the number of points.
    bucket_starts: Vec<u32>,
    /// In ring order, followed by `WINDOW` spare ones.
    entries: Vec<u32>,
    positions: Vec<u32>,
    /// Every `1 << COARSE_BITS`th bucket's start, few enough to stay in the cache.
    coarse_starts: Vec<u32>,
}

impl Circle {
    /// `points` holds each server's positions in turn, `counts[server]` of them, and `WINDOW`
    /// spare ones. Equal points come out in server order.
    pub fn new(mut points: Vec<u32>, counts: &[u32]) -> Result<Self, ErrorKind> {
        let total = points.len() - WINDOW;
        let buckets = total.div_ceil(WINDOW / 2).max(counts.len()).max(2).next_power_of_two();
        let bits = buckets.ilog2();

        // A counting sort into the buckets, whose cursors end up as the index.
        let mut bucket_starts = try_filled(0_u32, buckets + 1)?;
        let mut scattered = try_filled(0_u32, points.len())?;
        let cursors = &mut bucket_starts[1..];
        for &position in &points[..total] {
            cursors[bucket_of(position, bits)] += 1;
        }
        let mut start = 0;
        for cursor in cursors.iter_mut() {
            start += std::mem::replace(cursor, start);
        }
        let mut rest = &points[..];
        for (server, &count) in (0..).zip(counts) {
            for &position in rest.split_off(..count as usize).unwrap_or_default() {
                let cursor = &mut cursors[bucket_of(position, bits)];
                scattered[*cursor as usize] = position << bits | server;
                *cursor += 1;
            }
        }

        // The two buffers are used again, since fresh pages cost more than the sorting does.
        sort_buckets(&bucket_starts, &scattered, &mut points);
        let (entries, mut positions) = (points, scattered);
        restore_positions(&bucket_starts, &entries, &mut positions);
        positions.truncate(total);
        debug_assert!(positions.is_sorted());
        let mut coarse_starts = try_with_capacity((buckets >> COARSE_BITS) + 1)?;
        coarse_starts.extend(bucket_starts.iter().step_by(1 << COARSE_BITS));
        Ok(Self { bits, bucket_starts, entries, positions, coarse_starts })
    }

    /// Lets `order` rearrange the servers of each run of equal points.
    pub fn order_ties(&mut self, order: impl Fn(u32, &mut [usize])) -> Result<(), ErrorKind> {
        let mut rest = &mut self.entries[..];
        for run in self.positions.chunk_by(|a, b| a == b) {
            let entries = rest.split_off_mut(..run.len()).unwrap_or_default();
            if run.len() > 1 {
                let mut servers = try_with_capacity(run.len())?;
                servers.extend(entries.iter().map(|&entry| server_of(entry, self.bits)));
                order(run[0], &mut servers);
                for (entry, server) in entries.iter_mut().zip(servers) {
                    *entry = run[0] << self.bits | server as u32;
                }
            }
        }
        Ok(())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.positions.len()
    }

    #[inline]
    pub fn server(&self, index: usize) -> usize {
        server_of(self.entries[index], self.bits)
    }

    #[inline]
    pub fn position(&self, index: usize) -> u32 {
        self.positions[index]
    }

    pub fn points(&self) -> impl ExactSizeIterator<Item = Point> {
        let bits = self.bits;
        let point = move |(&position, &entry)| Point { position, server: server_of(entry, bits) };
        self.positions.iter().zip(&self.entries).map(point)
    }

    /// Whether a search is likely to miss the processor's nearer caches.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.bits > 15
    }

    /// Starts both of a large ring's cache misses at once, by guessing where the index will lead.
    #[inline]
    pub fn prefetch(&self, position: u32) {
        prefetch(self.bucket_starts.as_ptr().wrapping_add(bucket_of(position, self.bits)));
        let bits = self.bits - COARSE_BITS;
        let bounds = &self.coarse_starts[bucket_of(position, bits)..][..2];
        let into_span = (u64::from(bounds[1] - bounds[0]) * u64::from(position << bits)) >> 32;
        let guess = self.entries.as_ptr().wrapping_add(bounds[0] as usize + into_span as usize);
        prefetch(guess.wrapping_sub(WINDOW));
        prefetch(guess.wrapping_add(WINDOW));
    }

    /// For each position, the server of the first point at or above it, wrapping round.
    pub fn replace_by_servers_above(&self, positions: &mut [u32]) {
        for position in positions {
            *position = self.server(self.index_above(*position)) as u32;
        }
    }

    /// The first point at or above `position`, wrapping round.
    #[inline(always)]
    pub fn index_above(&self, position: u32) -> usize {
        let index = self.count_below(position);
        if index == self.len() { 0 } else { index }
    }

    /// The number of points below `position`: the index of the first at or above it, if any is.
    #[inline(always)]
    pub fn count_below(&self, position: u32) -> usize {
        let (bucket, target) = (bucket_of(position, self.bits), position << self.bits);
        let bounds = &self.bucket_starts[bucket..bucket + 2];
        let (start, end) = (bounds[0] as usize, bounds[1] as usize);
        let (halves, _) = self.entries[start..start + WINDOW].as_chunks::<4>();
        let are_below =
            |half: usize| u32x4::from(halves[half]).simd_lt(u32x4::splat(target)).to_bitmask();
        let below = (are_below(0) | are_below(1) << 4).trailing_ones() as usize;
        // In a loop, the compiler would make a branch of `min`.
        let index = select_unpredictable(end < start + below, end, start + below);
        if index < start + WINDOW {
            index
        } else {
            start + search_long_bucket(&self.entries[start..end], target)
        }
    }
}

#[inline]
fn bucket_of(position: u32, bits: u32) -> usize {
    (position >> (32 - bits)) as usize
}

#[inline]
fn server_of(entry: u32, bits: u32) -> usize {
    (entry & !(u32::MAX << bits)) as usize
}

#[cold]
fn search_long_bucket(bucket: &[u32], target: u32) -> usize {
    bucket.partition_point(|&entry| entry < target)
}
