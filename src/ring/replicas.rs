//! The servers after the first: replicas and failover.

use std::iter::FusedIterator;

use super::Ring;
use super::firsts::Firsts;
use super::rare::Rare;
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
        self.replicas_at(self.keying().position(key.as_ref(), &self.0.contenders))
    }

    #[inline(always)]
    pub(crate) fn replicas_at(&self, position: u32) -> Replicas<'_> {
        let (groups, walk) = (&self.0.groups, self.0.walk(position));
        let zones = (groups.zone_count > 0).then(|| (Firsts::of(groups.zone_count), walk.clone()));
        Replicas { ring: self, zones, machines: Firsts::of(groups.machine_count), walk }
    }

    /// The key's [replicas](Self::replicas) that are not down, again with each zone once before
    /// any twice. The first is what [`lookup_skipping`](Self::lookup_skipping) gives.
    pub fn replicas_skipping(
        &self,
        key: impl AsRef<[u8]>,
        is_down: impl Fn(usize) -> bool + Clone,
    ) -> impl Iterator<Item = usize> {
        self.live_replicas(self.position(key), is_down)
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
    pub(super) ring: &'a Ring,
    /// With a walk of their own, which comes first. `None` if the ring has no zones.
    zones: Option<(Firsts, Walk<'a>)>,
    machines: Firsts,
    walk: Walk<'a>,
}

impl Replicas<'_> {
    /// How many of the next servers are each the first of its zone.
    pub(super) fn zones_left(&self) -> usize {
        self.zones.as_ref().map_or(0, |(zones, _)| zones.left)
    }
}

impl Iterator for Replicas<'_> {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let (groups, rare) = (&self.ring.0.groups, || self.ring.0.rare.as_ref());
        if let Some((zones, walk)) = self.zones.as_mut().filter(|(zones, _)| zones.left > 0) {
            let server = zones.next_on(walk, &groups.zones, rare().map(Rare::of_zones))?;
            self.machines.meet(groups.machines[server]);
            return Some(server);
        }
        if self.machines.left == 0 {
            return None;
        }
        // The very next point nearly always brings a new machine.
        let server = self.walk.next_server()?;
        if self.machines.meet(groups.machines[server]) {
            return Some(server);
        }
        self.machines.next_on(&mut self.walk, &groups.machines, rare().map(Rare::of_machines))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.machines.left, Some(self.machines.left))
    }
}

impl ExactSizeIterator for Replicas<'_> {}

impl FusedIterator for Replicas<'_> {}
