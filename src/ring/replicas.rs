//! The servers after the first: replicas and failover.

use std::iter::FusedIterator;

use super::Ring;
use super::groups::Groups;
use super::seen::Seen;
use super::walk::Walk;

impl Ring {
    /// The servers for `key`, in the order in which they would own it were the earlier ones'
    /// points removed. Each address comes once, and a server with no points never. With
    /// [zones](crate::Server::in_zone), the first of each zone in that order come before the rest.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 1), ("b:11211", 1), ("c:11211", 1)])?;
    /// let copies: Vec<usize> = ring.replicas("user:1").take(2).collect();
    /// assert_eq!(copies[0], ring.lookup("user:1"));
    /// assert_ne!(copies[0], copies[1]);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    #[inline(always)]
    pub fn replicas(&self, key: impl AsRef<[u8]>) -> Replicas<'_> {
        self.replicas_at(self.position(key))
    }

    #[inline(always)]
    pub(crate) fn replicas_at(&self, position: u32) -> Replicas<'_> {
        let (groups, walk) = (&self.0.groups, self.0.walk(position));
        Replicas {
            ring: self,
            left: groups.machine_count,
            zones_left: groups.zone_count,
            zone_walk: walk.clone(),
            walk,
            seen: Seen::NONE,
        }
    }

    /// The key's [replicas](Self::replicas) that are not down, again with each zone once before
    /// any twice. The first is what [`lookup_skipping`](Self::lookup_skipping) gives.
    pub fn replicas_skipping(
        &self,
        key: impl AsRef<[u8]>,
        is_down: impl Fn(usize) -> bool + Clone,
    ) -> impl Iterator<Item = usize> {
        let live = self.replicas(key).filter(move |&server| !is_down(server));
        let zones = &self.0.groups.zones;
        let pass = |wants_first: bool| {
            let mut seen = Seen::NONE;
            move |&server: &usize| {
                zones.get(server).is_none_or(|&zone| seen.insert(zone)) == wants_first
            }
        };
        live.clone().filter(pass(true)).chain(live.filter(pass(false)))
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
    left: usize,
    zones_left: usize,
    /// First for a server of each zone, and then from the start again for the rest.
    zone_walk: Walk<'a>,
    walk: Walk<'a>,
    /// Machines, and zones, which are numbered after them.
    seen: Seen,
}

impl Replicas<'_> {
    #[inline(never)]
    fn next_in_new_zone(&mut self) -> Option<usize> {
        self.zones_left -= 1;
        let (Groups { machines, zones, .. }, seen) = (&self.ring.0.groups, &mut self.seen);
        let is_in_new_zone = |&server: &usize| {
            seen.insert(machines.len() as u32 + zones[server]) && seen.insert(machines[server])
        };
        self.zone_walk.by_ref().map(|point| self.ring.0.circle.server(point)).find(is_in_new_zone)
    }
}

impl Iterator for Replicas<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        if self.zones_left > 0 {
            return self.next_in_new_zone();
        }
        loop {
            let server = self.ring.0.circle.server(self.walk.next()?);
            if self.seen.insert(self.ring.0.groups.machines[server]) {
                return Some(server);
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Replicas<'_> {}

impl FusedIterator for Replicas<'_> {}
