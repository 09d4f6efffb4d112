//! Consistent hashing with bounded loads, after Mirrokni, Thorup and Zadimoghaddam.

use super::Ring;
use super::seen::set_bit;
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
        let mut servers = self.0.walk(self.position(key)).map(|point| self.0.circle.server(point));
        let (groups, mut zones_met) = (&self.0.groups, [0; MAX_ZONES / 64]);
        let first_of_zones = servers
            .clone()
            .filter(|&server| set_bit(&mut zones_met, groups.zones[server] as usize));
        first_of_zones.take(groups.zone_count).find(has_room).or_else(|| servers.find(has_room))
    }
}
