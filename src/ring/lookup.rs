//! A key to its server.

use super::prefetch::prefetch;
use super::walk::Walk;
use super::{Point, Ring, Shared};
use crate::dialect::Direction;
use crate::hash::lanes::BATCH;

impl Ring {
    /// The index of the server that owns `key`. It allocates nothing and takes no lock.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("127.0.0.1:11211", 600), ("127.0.0.1:11212", 400)])?;
    /// assert_eq!(ring.servers()[ring.lookup("test")].address(), "127.0.0.1:11211");
    /// # Ok::<(), ketama::Error>(())
    /// ```
    #[inline]
    pub fn lookup(&self, key: impl AsRef<[u8]>) -> usize {
        self.0.circle.server(self.point_index(key.as_ref()))
    }

    /// What [`lookup`](Self::lookup) gives for each key, up to several times faster.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1)])?;
    /// let keys = ["user:1", "user:2", "user:3"];
    /// assert_eq!(ring.lookup_many(&keys), keys.map(|key| ring.lookup(key)));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn lookup_many(&self, keys: &[impl AsRef<[u8]>]) -> Vec<usize> {
        let mut servers = Vec::with_capacity(keys.len());
        self.lookup_each(keys.iter().map(AsRef::as_ref), |found| {
            servers.extend(found.iter().map(|&server| server as usize));
        });
        servers
    }

    /// Hands the keys' servers to `answer` in order, some at a time.
    #[inline]
    pub(crate) fn lookup_each<'k>(
        &self,
        mut keys: impl ExactSizeIterator<Item = &'k [u8]>,
        mut answer: impl FnMut(&[u32]),
    ) {
        if keys.len() >= self.keying().least_batch() {
            self.lookup_batches(&mut keys, &mut answer);
        }
        keys.for_each(|key| answer(&[self.lookup(key) as u32]));
    }

    /// Leaves any last few keys that are too few for a batch.
    #[inline(never)]
    fn lookup_batches<'k>(
        &self,
        keys: &mut impl ExactSizeIterator<Item = &'k [u8]>,
        answer: &mut impl FnMut(&[u32]),
    ) {
        let least = self.keying().least_batch();
        let mut gather = |batch: &mut [&'k [u8]; BATCH]| {
            let size = if keys.len() < least { 0 } else { keys.len().min(BATCH) };
            for (slot, key) in batch[..size].iter_mut().zip(&mut *keys) {
                prefetch(key.as_ptr());
                *slot = key;
            }
            size
        };
        let [mut current, mut next] = [&mut [&[][..]; BATCH], &mut [&[][..]; BATCH]];
        let mut digests = [[0; BATCH]; 4];
        let mut size = gather(current);
        while size > 0 {
            // The next batch's keys arrive from memory while this one is hashed.
            let next_size = gather(next);
            let found = self.keying().positions(&mut current[..size], &mut digests);
            self.replace_by_owners(found);
            answer(found);
            (current, next, size) = (next, current, next_size);
        }
    }

    fn replace_by_owners(&self, positions: &mut [u32]) {
        let circle = &self.0.circle;
        if circle.is_large() {
            positions.iter().for_each(|&position| circle.prefetch(position));
        }
        if self.dialect().rules.direction == Direction::Up {
            circle.replace_by_servers_above(positions);
        } else {
            positions.iter_mut().for_each(|position| *position = self.owner(*position) as u32);
        }
    }

    /// The point that owns `key`.
    #[inline]
    pub fn lookup_point(&self, key: impl AsRef<[u8]>) -> Point {
        let index = self.point_index(key.as_ref());
        Point { position: self.0.circle.position(index), server: self.0.circle.server(index) }
    }

    /// Where `key` falls on the ring: the number that [ranges](Self::ranges) are made of.
    #[inline]
    pub fn position(&self, key: impl AsRef<[u8]>) -> u32 {
        self.keying().position(key.as_ref(), &self.0.contenders)
    }

    /// The index of the server that owns `position`.
    pub fn owner(&self, position: u32) -> usize {
        self.0.circle.server(self.0.point_index_at(position))
    }

    #[inline(always)]
    pub(crate) fn point_index(&self, key: &[u8]) -> usize {
        let position = self.keying().position(key, &self.0.contenders);
        if self.0.circle.is_large() {
            self.0.circle.prefetch(position);
        }
        self.0.point_index_at(position)
    }
}

impl Shared {
    #[inline(always)]
    fn point_index_at(&self, position: u32) -> usize {
        // The walk's first step, spelled out for the direction that nearly every ring has.
        if self.list.dialect.rules.direction == Direction::Up {
            return self.circle.index_above(position);
        }
        self.first_step(position)
    }

    #[inline(never)]
    fn first_step(&self, position: u32) -> usize {
        self.walk(position).next().unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn walk(&self, position: u32) -> Walk<'_> {
        Walk::new(&self.circle, self.list.dialect.rules.direction, position)
    }
}
