//! The replicas that are not down, again with each zone once before any twice.

use super::Ring;
use super::down::Down;
use super::firsts::Firsts;
use super::replicas::Replicas;
use super::seen::{Seen, Set};

impl Ring {
    #[inline(always)]
    pub(crate) fn live_replicas<D: Down>(&self, position: u32, down: D) -> LiveReplicas<'_, D> {
        let (all, pass) = (self.replicas_at(position), Pass::Firsts);
        LiveReplicas { all, position, down, zones: Firsts::of(self.0.groups.zone_count), pass }
    }
}

/// The iterator of [`Ring::replicas_skipping`].
pub(crate) struct LiveReplicas<'a, D> {
    all: Replicas<'a>,
    position: u32,
    down: D,
    zones: Firsts,
    pass: Pass,
}

enum Pass {
    /// Over the first server of each zone.
    Firsts,
    /// Further on, for the zones whose first server is down but not all of whose servers are.
    Substitutes,
    /// From the start again, for the servers that were passed over.
    Others,
    /// Onwards, when none were.
    Rest,
}

impl<D: Down> LiveReplicas<'_, D> {
    fn zones_to_find(&self) -> usize {
        let groups = &self.all.ring.0.groups;
        let is_wanted = |&zone: &usize| {
            !self.zones.met.contains(zone as u32) && !self.down.has_zone(groups, zone)
        };
        (0..groups.members.len()).filter(is_wanted).count()
    }
}

impl<D: Down> Iterator for LiveReplicas<'_, D> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let (ring, is_up) = (self.all.ring, |&server: &usize| !self.down.has(server));
        let zones = &ring.0.groups.zones;
        if let Pass::Firsts = self.pass {
            let firsts = self.all.zones_left();
            let order = self.all.by_ref().take(firsts).filter(is_up);
            if let Some(server) = self.zones.next_in(order, zones) {
                return Some(server);
            }
            self.zones.left = self.zones_to_find();
            self.pass = if self.zones.left == 0 { Pass::Rest } else { Pass::Substitutes };
        }
        if let Pass::Substitutes = self.pass {
            if let Some(server) = self.zones.next_in(self.all.by_ref().filter(is_up), zones) {
                return Some(server);
            }
            (self.all, self.zones.met) = (ring.replicas_at(self.position), Seen::NONE);
            self.pass = Pass::Others;
        }
        let mut was_given = |&server: &usize| {
            matches!(self.pass, Pass::Others) && self.zones.met.insert(zones[server])
        };
        self.all.find(|server| is_up(server) && !was_given(server))
    }
}
