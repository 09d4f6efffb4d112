//! A key to its server.

use super::Ring;
use super::walk::Walk;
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
        self.point(self.point_index(key.as_ref())).server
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
        let mut done = 0;
        while count - done >= LEAST_BATCH {
            let size = BATCH.min(count - done);
            let mut keys: [&[u8]; BATCH] = [&[]; BATCH];
            for (lane, slot) in keys[..size].iter_mut().enumerate() {
                *slot = key(done + lane);
            }
            let positions = self.dialect().positions(&mut keys[..size]);
            for (lane, &position) in positions[..size].iter().enumerate() {
                answer(done + lane, self.owner(position));
            }
            done += size;
        }
        for index in done..count {
            answer(index, self.lookup(key(index)));
        }
    }

    /// Where `key` falls on the ring: the number that [ranges](Self::ranges) are made of.
    #[inline]
    pub fn position(&self, key: impl AsRef<[u8]>) -> u32 {
        self.0.list.dialect.position(key.as_ref())
    }

    /// The index of the server that owns `position`.
    #[inline]
    pub fn owner(&self, position: u32) -> usize {
        self.point(self.point_index_at(position)).server
    }

    pub(crate) fn point_index(&self, key: &[u8]) -> usize {
        self.point_index_at(self.position(key))
    }

    #[inline]
    fn point_index_at(&self, position: u32) -> usize {
        // The walk's first step, spelled out for the direction that nearly every ring has.
        if self.0.list.dialect.rules.direction == Direction::Up {
            let index = self.0.circle.count_below(position);
            return if index == self.0.circle.len() { 0 } else { index };
        }
        self.first_step(position)
    }

    #[inline(never)]
    fn first_step(&self, position: u32) -> usize {
        self.walk(position).next().unwrap_or_default()
    }

    pub(super) fn walk(&self, position: u32) -> Walk<'_> {
        Walk::new(&self.0.circle, self.dialect().rules.direction, position)
    }
}
