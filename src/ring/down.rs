//! The two ways in which a caller says which servers are down.

use super::groups::Groups;

pub(crate) trait Down {
    fn has(&self, server: usize) -> bool;

    /// Whether all of a zone's servers that have points are down.
    fn has_zone(&self, groups: &Groups, zone: usize) -> bool {
        all_down(self, &groups.members[zone])
    }
}

fn all_down(down: &(impl Down + ?Sized), servers: &[u32]) -> bool {
    servers.iter().all(|&server| down.has(server as usize))
}

impl<F: Fn(usize) -> bool> Down for F {
    #[inline]
    fn has(&self, server: usize) -> bool {
        self(server)
    }
}

/// A byte for each server, which is not zero if it is down.
pub(crate) struct Flags<'a>(pub &'a [u8]);

impl Down for Flags<'_> {
    #[inline]
    fn has(&self, server: usize) -> bool {
        self.0[server] != 0
    }

    fn has_zone(&self, groups: &Groups, zone: usize) -> bool {
        let members = &groups.members[zone];
        if zone >= u8::MAX.into() || 16 * members.len() < self.0.len() {
            return all_down(self, members);
        }
        // A vector's worth of servers at a time, unless the first shows that the zone is up.
        let (all, zone) = (self.0.iter().zip(&groups.zone_bytes), zone as u8);
        all_down(self, &members[..1])
            && all.fold(u8::MAX, |least, (&flag, &own)| least.min(flag | own ^ zone)) != 0
    }
}
