//! The replicas that are not down, again with each zone once before any twice.

use super::Ring;
use super::down::Down;
use super::replicas::Replicas;
use super::seen::Seen;

impl Ring {
    #[inline(always)]
    pub(crate) fn live_replicas<D: Down>(&self, position: u32, down: D) -> LiveReplicas<'_, D> {
        let (all, pass) = (self.replicas_at(position), Pass::Firsts);
        LiveReplicas { all, position, down, zones_met: Seen::NONE, pass }
    }
}

/// The iterator of [`Ring::replicas_skipping`].
pub(crate) struct LiveReplicas<'a, D> {
    all: Replicas<'a>,
    position: u32,
    down: D,
    zones_met: Seen,
    pass: Pass,
}

enum Pass {
    /// Over the first server of each zone.
    Firsts,
    /// Further on, for so many zones whose first server is down but not all of whose servers are.
    StandIns(usize),
    /// From the start again, for the servers that were passed over.
    Others,
    /// Onwards, when none were.
    Rest,
}

impl<D: Down> LiveReplicas<'_, D> {
    fn zones_to_find(&self) -> usize {
        let groups = &self.all.ring.0.groups;
        let is_wanted = |&zone: &usize| {
            !self.zones_met.contains(zone as u32) && !self.down.has_zone(groups, zone)
        };
        (0..groups.members.len()).filter(is_wanted).count()
    }
}

impl<D: Down> Iterator for LiveReplicas<'_, D> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let zones = &self.all.ring.0.groups.zones;
        loop {
            match self.pass {
                Pass::Firsts if self.all.zones_left == 0 => {
                    let wanted = self.zones_to_find();
                    self.pass = if wanted == 0 { Pass::Rest } else { Pass::StandIns(wanted) };
                }
                Pass::StandIns(wanted) if wanted == 0 || self.all.left == 0 => {
                    self.all = self.all.ring.replicas_at(self.position);
                    (self.zones_met, self.pass) = (Seen::NONE, Pass::Others);
                }
                _ => {}
            }
            let server = self.all.next()?;
            if self.down.has(server) {
                continue;
            }
            match &mut self.pass {
                Pass::Rest => return Some(server),
                pass => match (self.zones_met.insert(zones[server]), pass) {
                    (true, Pass::StandIns(wanted)) => {
                        *wanted -= 1;
                        return Some(server);
                    }
                    (true, Pass::Firsts) | (false, Pass::Others) => return Some(server),
                    _ => {}
                },
            }
        }
    }
}
