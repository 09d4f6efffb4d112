//! A key to its server.

use super::prefetch::prefetch;
use super::walk::Walk;
use super::{Ring, Shared};
use crate::dialect::Direction;
use crate::hash::md5::BATCH;

/// Fewer keys than this are quicker one at a time than in a vector.
const LEAST_BATCH: usize = 4;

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

    /// What [`lookup`](Self::lookup) gives for each key, several times faster.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1)])?;
    /// let keys = ["user:1", "user:2", "user:3"];
    /// assert_eq!(ring.lookup_many(&keys), keys.map(|key| ring.lookup(key)));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn lookup_many(&self, keys: &[impl AsRef<[u8]>]) -> Vec<usize> {
        let mut servers = vec![0; keys.len()];
        self.lookup_each(keys.len(), |key| keys[key].as_ref(), |key, server| servers[key] = server);
        servers
    }

    /// Calls `answer(i, server)` for each of the keys `key(0)` to `key(count - 1)`.
    #[inline]
    pub(crate) fn lookup_each<'k>(
        &self,
        count: usize,
        key: impl Fn(usize) -> &'k [u8],
        mut answer: impl FnMut(usize, usize),
    ) {
        let left_over = if count % BATCH < LEAST_BATCH { count % BATCH } else { 0 };
        if count > left_over {
            self.lookup_batches(count - left_over, &key, &mut answer);
        }
        for index in count - left_over..count {
            answer(index, self.lookup(key(index)));
        }
    }

    #[inline(never)]
    fn lookup_batches<'k>(
        &self,
        count: usize,
        key: &impl Fn(usize) -> &'k [u8],
        answer: &mut impl FnMut(usize, usize),
    ) {
        let (mut keys, mut digests): ([&[u8]; BATCH], _) = ([&[]; BATCH], [[0; BATCH]; 4]);
        for first in (0..count).step_by(BATCH) {
            let keys = &mut keys[..BATCH.min(count - first)];
            (first..).zip(keys.iter_mut()).for_each(|(index, slot)| *slot = key(index));
            // The next batch's keys arrive while this one is hashed.
            (first + BATCH..count.min(first + 2 * BATCH))
                .for_each(|next| prefetch(key(next).as_ptr()));
            let found = self.dialect().positions(keys, &mut digests);
            self.replace_by_owners(found);
            (first..).zip(found).for_each(|(index, server)| answer(index, *server as usize));
        }
    }

    #[inline(never)]
    fn replace_by_owners(&self, positions: &mut [u32]) {
        let shared = &*self.0;
        if shared.circle.is_large() {
            positions.iter().for_each(|&position| shared.circle.prefetch(position));
        }
        for position in positions {
            *position = shared.circle.server(shared.point_index_at(*position)) as u32;
        }
    }

    /// Where `key` falls on the ring: the number that [ranges](Self::ranges) are made of.
    #[inline]
    pub fn position(&self, key: impl AsRef<[u8]>) -> u32 {
        self.0.list.dialect.position(key.as_ref())
    }

    /// The index of the server that owns `position`.
    pub fn owner(&self, position: u32) -> usize {
        self.0.circle.server(self.0.point_index_at(position))
    }

    #[inline(always)]
    pub(crate) fn point_index(&self, key: &[u8]) -> usize {
        let position = self.position(key);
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
            let index = self.circle.count_below(position);
            return if index == self.circle.len() { 0 } else { index };
        }
        self.first_step(position)
    }

    #[cold]
    fn first_step(&self, position: u32) -> usize {
        self.walk(position).next().unwrap_or_default()
    }

    pub(super) fn walk(&self, position: u32) -> Walk<'_> {
        Walk::new(&self.circle, self.list.dialect.rules.direction, position)
    }
}
