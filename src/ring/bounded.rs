//! Consistent hashing with bounded loads, after Mirrokni, Thorup and Zadimoghaddam.

use super::Ring;
use super::firsts::{FRUITLESS_STEPS, Firsts};
use super::rare::Rare;
use crate::report::limits::MAX_ZONES;

impl Ring {
    /// The first of the key's [replicas](Self::replicas) whose load is below
    /// `ceil((total + 1) × percent / 100 × its fair share)`. `loads` has each server's, and `total`
    /// is their sum. It allocates nothing.
    ///
    /// `None` if there is none, which takes a `percent` below 100, a `total` too low or a server
    /// with weight but no points. A server past the end of `loads` counts as full.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:80", 1), ("b:80", 1)])?;
    /// assert_eq!(ring.lookup_bounded("user:1", &[5, 5], 10, 125), Some(ring.lookup("user:1")));
    /// assert_eq!(ring.lookup_bounded("user:1", &[9, 1], 10, 125), Some(1));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn lookup_bounded(
        &self,
        key: impl AsRef<[u8]>,
        loads: &[u32],
        total: u64,
        percent: u32,
    ) -> Option<usize> {
        // A whole number is below a ceiling just when it is below the fraction itself.
        let allowed = (u128::from(total) + 1) * u128::from(percent);
        let has_room = |&server: &usize| {
            let weight = self.dialect().rules.weight_of(&self.servers()[server]);
            let is_below = |&load: &u32| {
                u128::from(load) * 100 * u128::from(self.0.total_weight)
                    < allowed.saturating_mul(weight.into())
            };
            loads.get(server).is_some_and(is_below)
        };
        // The replicas' order, without their memory of servers: one met again has no room now either.
        let position = self.position(key);
        let owner = self.owner(position);
        if has_room(&owner) {
            return Some(owner);
        }
        self.first_of_zones(position, has_room).or_else(|| self.first_of_all(position, has_room))
    }

    fn first_of_zones(&self, position: u32, has_room: impl Fn(&usize) -> bool) -> Option<usize> {
        let (groups, rare) = (&self.0.groups, self.0.rare.as_ref().map(Rare::of_zones));
        // On the stack, since the replicas' own set allocates past 16.
        let mut zones = Firsts { met: [0; MAX_ZONES / 64], left: groups.zone_count };
        let mut walk = self.0.walk(position);
        std::iter::from_fn(|| zones.next_on(&mut walk, &groups.zones, rare)).find(has_room)
    }

    fn first_of_all(&self, position: u32, has_room: impl Fn(&usize) -> bool) -> Option<usize> {
        let (mut walk, count) = (self.0.walk(position), self.servers().len());
        if let Some(server) = walk.servers().take(FRUITLESS_STEPS + 2 * count).find(&has_room) {
            return Some(server);
        }
        // By now it is cheaper to ask the servers than to go on in hope.
        let mut with_room =
            (0..count).filter(|server| self.0.counts[*server] > 0 && has_room(server)).peekable();
        with_room.peek()?;
        if let Some(rare) = &self.0.rare
            && with_room.all(|server| rare.is_rare[server])
        {
            walk.move_to(&rare.circle);
        }
        walk.servers().find(&has_room)
    }
}
