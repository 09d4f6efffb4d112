//! Which of the items in a run's first listings are not to be trusted.

use crate::pool::{Node, Pool, Route};
use crate::side::{NEW, OLD};
use crate::wire::Listed;

/// What the items are that lie where only the new ring would read them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Arrivals {
    /// No run of this change can have put them there.
    #[default]
    Unexplained,
    /// They are from an earlier try, and may be stale by now.
    Discarded,
    /// They are this change's copies, or its clients' items.
    Current,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Treatment {
    None,
    Delete,
    /// It is another application's.
    Leave,
    /// It is an original, and clients may have changed its key on a server that we could not see.
    Doubt,
}

#[derive(Default)]
pub struct Leftovers {
    pub arrivals: Arrivals,
    /// For each server, the CAS value below which an item was there before the change began.
    pub first_writes: Vec<u64>,
    /// Which servers are down: with all those that have just been left out or taken back, and with
    /// none of those. Clients used *fallback* servers in their place.
    pub rerouted: Option<[Vec<bool>; 2]>,
    /// The old ring is out of use, so an item on its new server is right, and may be the only one.
    pub is_on_new_ring: bool,
    /// Any original was written after the finish, when the new ring's requests were no longer followed.
    pub are_originals_late: bool,
}

impl Leftovers {
    /// The key's route with the rerouted servers down, and with them up.
    fn routes(&self, pool: &Pool, hashed: &[u8]) -> Option<[Route; 2]> {
        Some(self.rerouted.as_ref()?.each_ref().map(|down| pool.route_without(hashed, down)))
    }

    pub fn is_explained(&self, pool: &Pool, node: Node, hashed: &[u8], route: &Route) -> bool {
        if route.homes[OLD].contains(&node) {
            return true;
        }
        // Another part answers for its own copies.
        let may_be_copy = self.arrivals != Arrivals::Unexplained || !pool.is_own_key(hashed);
        let explains = |route: &Route| {
            route.homes[OLD].contains(&node) || (may_be_copy && route.is_home(node))
        };
        explains(route)
            || self.routes(pool, hashed).is_some_and(|routes| routes.iter().any(explains))
    }

    pub fn treatment(
        &self,
        pool: &Pool,
        node: Node,
        item: &Listed,
        hashed: &[u8],
        route: &Route,
    ) -> Treatment {
        if route.only_ring_at(node) == Some(NEW) {
            let was_there_before =
                self.first_writes.get(node).is_none_or(|&first| item.cas < first);
            if pool.scope().is_shared() && was_there_before {
                return Treatment::Leave;
            } else if self.arrivals != Arrivals::Current {
                return Treatment::Delete;
            }
        }
        if self.are_originals_late && route.only_ring_at(node) == Some(OLD) {
            return Treatment::Doubt;
        }
        let routes = self.routes(pool, hashed);
        if pool.scope().replicas > 0 {
            // Such a client has no fallback. But it has passed over its item on a server that was away.
            let was_away = routes.is_some_and(|[when_down, _]| !when_down.is_home(node));
            return if was_away && route.is_home(node) && route.is_moved() {
                Treatment::Delete
            } else {
                Treatment::None
            };
        }
        let Some([when_down, when_up]) = routes.filter(|[when_down, when_up]| when_down != when_up)
        else {
            return Treatment::None;
        };
        if !route.is_home(node) {
            let was_fallback = when_down.is_home(node) && !pool.scope().is_shared();
            return if was_fallback { Treatment::Delete } else { Treatment::None };
        }
        let keeps_new_home =
            when_down.homes[NEW] == when_up.homes[NEW] && route.homes[NEW].contains(&node);
        let is_original =
            when_down.homes[OLD] == when_up.homes[OLD] && pool.owner(OLD, hashed) == node;
        if !(when_down.is_moved() || when_up.is_moved()) || (keeps_new_home && self.is_on_new_ring)
        {
            Treatment::None
        } else if is_original {
            Treatment::Doubt
        } else {
            Treatment::Delete
        }
    }
}
