//! The servers after the first: replicas and failover.

use std::iter::FusedIterator;

use super::Ring;
use super::walk::Walk;

impl Ring {
    /// The servers for `key`, in the order in which they would own it were the earlier ones'
    /// points removed. Each address comes once, and a server with no points never.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1), ("c:11211", 1)])?;
    /// let copies: Vec<usize> = ring.replicas("user:1").take(2).collect();
    /// assert_eq!(copies[0], ring.lookup("user:1"));
    /// assert_ne!(copies[0], copies[1]);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn replicas(&self, key: impl AsRef<[u8]>) -> Replicas<'_> {
        Replicas {
            ring: self,
            walk: self.0.walk(self.position(key)),
            left: self.0.holders,
            seen: Seen::Nobody,
        }
    }

    /// The first of the key's [replicas](Self::replicas) that is not down, so only the keys of
    /// servers that are down move. `None` if all are.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1)])?;
    /// assert_eq!(ring.lookup_skipping("user:1", |server| server == 0), Some(1));
    /// assert_eq!(ring.lookup_skipping("user:1", |_| true), None);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn lookup_skipping(
        &self,
        key: impl AsRef<[u8]>,
        mut is_down: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        self.replicas(key).find(|&server| !is_down(server))
    }
}

/// The iterator of [`Ring::replicas`].
#[derive(Clone)]
pub struct Replicas<'a> {
    ring: &'a Ring,
    walk: Walk<'a>,
    left: usize,
    seen: Seen,
}

/// A set of servers that needs no memory for its first, which is all that most callers take.
#[derive(Clone)]
enum Seen {
    Nobody,
    One(usize),
    Bits(Vec<u64>),
}

impl Seen {
    /// Whether `server` is new.
    fn insert(&mut self, server: usize, servers: usize) -> bool {
        match self {
            Self::Nobody => *self = Self::One(server),
            &mut Self::One(first) => {
                *self = Self::Bits(vec![0; servers.div_ceil(64)]);
                return self.insert(first, servers) && self.insert(server, servers);
            }
            Self::Bits(bits) if bits[server / 64] >> (server % 64) & 1 == 1 => return false,
            Self::Bits(bits) => bits[server / 64] |= 1 << (server % 64),
        }
        true
    }
}

impl Iterator for Replicas<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        let machines = &self.ring.0.machines;
        let mut servers = self.walk.by_ref().map(|index| self.ring.0.circle.server(index));
        servers.find(|&server| self.seen.insert(machines[server] as usize, machines.len()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Replicas<'_> {}

impl FusedIterator for Replicas<'_> {}
