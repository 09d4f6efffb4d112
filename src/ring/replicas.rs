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
    pub(super) left: usize,
    pub(super) zones_left: usize,
    /// First for a server of each zone, and then from the start again for the rest.
    zone_walk: Walk<'a>,
    walk: Walk<'a>,
    /// Machines, and zones, which are numbered after them.
    seen: Seen,
}

/// After so many points that bring nothing new, a walk asks whether only rare ones can.
pub(super) const FRUITLESS_STEPS: usize = 16;

impl Replicas<'_> {
    #[inline(never)]
    fn next_in_new_zone(&mut self) -> Option<usize> {
        let Groups { machines, zones, .. } = &self.ring.0.groups;
        let number_of = |zone: u32| machines.len() as u32 + zone;
        for steps in 0.. {
            let server = self.zone_walk.next_server()?;
            if self.seen.insert(number_of(zones[server])) && self.seen.insert(machines[server]) {
                self.zones_left -= 1;
                return Some(server);
            }
            if steps == FRUITLESS_STEPS
                && let Some(rare) = &self.ring.0.rare
                && self
                    .are_the_last(rare.zones.iter().map(|&zone| number_of(zone)), self.zones_left)
            {
                self.zone_walk.move_to(&rare.circle);
            }
        }
        None
    }

    #[cold]
    fn next_of_few(&mut self) -> Option<usize> {
        for steps in 0.. {
            let server = self.walk.next_server()?;
            if self.seen.insert(self.ring.0.groups.machines[server]) {
                return Some(server);
            }
            if steps == FRUITLESS_STEPS
                && let Some(rare) = &self.ring.0.rare
                && self.are_the_last(rare.machines.iter().copied(), self.left + 1)
            {
                self.walk.move_to(&rare.circle);
            }
        }
        None
    }

    /// Whether `left` of these are yet to be seen.
    fn are_the_last(&self, numbers: impl ExactSizeIterator<Item = u32>, left: usize) -> bool {
        numbers.len() >= left
            && numbers.filter(|&number| !self.seen.contains(number)).count() == left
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
        let server = self.walk.next_server()?;
        if self.seen.insert(self.ring.0.groups.machines[server]) {
            Some(server)
        } else {
            self.next_of_few()
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Replicas<'_> {}

impl FusedIterator for Replicas<'_> {}
