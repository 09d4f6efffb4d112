//! From the keys that logs and listings name to links and their marks.

use super::state::{Context, Sync};
use crate::pool::{Ends, Node, Pool, Route};
use crate::server::LoggedRequest;
use crate::server::clients::Sender;
use crate::side::{NEW, OLD, SIDES, Side};
use crate::table::{ASKED, FILL_LATE, FILLED, IN_DOUBT, LEFTOVER, Link, VACANT};
use crate::time::{Tick, tick};
use crate::wire::{Access, Listed};

/// Beyond this the log makes no more links, so a flood of keys that nobody has takes no memory.
const LARGEST_BACKLOG: usize = 200_000;

/// Which of the items in a run's first listings are to be deleted unread.
#[derive(Default)]
pub struct Clearing {
    /// Those that only the new ring would read, since they are older than the change.
    pub has_leftovers: bool,
    /// Other parts' leftovers too.
    pub is_shared: bool,
    /// Which nodes are down with all the rerouted servers, and with none of them. A key whose homes
    /// differ between the two may have been written where we could not see it.
    pub rerouted: Option<[Vec<bool>; 2]>,
    /// For each node, the CAS value above which an item is a switched client's, and so the latest.
    pub spared_above: Vec<u64>,
}

impl Clearing {
    /// `NEW` if the item is to go in any case, and `OLD` if it is an original in doubt.
    fn side_of(
        &self,
        pool: &Pool,
        node: Node,
        item: &Listed,
        hashed: &[u8],
        route: &Route,
    ) -> Option<Side> {
        if self.has_leftovers && route.only_ring_at(node) == Some(NEW) {
            return Some(NEW);
        }
        let [with, without] = self
            .rerouted
            .as_ref()?
            .each_ref()
            .map(|down| SIDES.map(|side| pool.homes(side, hashed, down)));
        let is_moved = with[OLD] != with[NEW] || without[OLD] != without[NEW];
        let is_spared = with[NEW] == without[NEW]
            && self.spared_above.get(node).is_some_and(|&cas| item.cas > cas);
        let is_original = with[OLD] == without[OLD] && pool.copies(OLD, hashed, 1)[0] == node;
        let is_doubted = with != without
            && is_moved
            && route.is_home(node)
            && !(is_spared && route.homes[NEW].contains(&node));
        is_doubted.then_some(if is_original { OLD } else { NEW })
    }
}

fn sides_at(route: &Route, node: Node) -> impl Iterator<Item = (Ends, Side)> {
    route
        .links()
        .filter_map(move |ends| Some((ends, ends.nodes.iter().position(|&end| end == node)?)))
}

impl Sync {
    /// `clearing` is given for a run's first listing.
    pub fn note_listed(
        &mut self,
        pool: &Pool,
        seen: (Node, Tick, Tick),
        item: &Listed,
        route: &Route,
        clearing: Option<&Clearing>,
    ) {
        let ((node, known_until, now), hashed) = (seen, &item.key[pool.scope.key_prefix.len()..]);
        let is_own = pool.is_own_key(hashed);
        let clearing = clearing.filter(|clearing| is_own || clearing.is_shared);
        let mut leftover =
            clearing.and_then(|clearing| clearing.side_of(pool, node, item, hashed, route));
        for (ends, side) in sides_at(route, node).filter(|_| is_own) {
            if self.policy.deletes_originals && route.homes[NEW].contains(&node) {
                continue;
            }
            let Some((pair, id, is_new)) = self.link_of(ends, &item.key, known_until) else {
                return;
            };
            let pair = &mut self.pairs[pair];
            let link = &mut pair.table[id];
            link.set_size(item.size as usize);
            if is_new {
                pair.last_listed = now;
                link.flags |=
                    if clearing.is_some_and(|it| it.has_leftovers) && pool.scope.is_plain() {
                        VACANT
                    } else {
                        0
                    };
            }
            if ends.mirror_on.is_none() && leftover.take_if(|leftover| *leftover == side).is_some()
            {
                link.flags |= LEFTOVER[side];
            }
        }
        // An item with no link of ours gets one that has its server at both ends.
        if let Some(side) = leftover
            && let Some((pair, id, _)) =
                self.link_of(Ends { nodes: [node; 2], mirror_on: None }, &item.key, 0)
        {
            self.pairs[pair].table[id].flags |= LEFTOVER[side];
        }
    }

    /// For a request that is not ours, or for one of our fills.
    pub fn note_heard(
        &mut self,
        context: &mut Context,
        node: Node,
        heard: &LoggedRequest,
        route: &Route,
    ) {
        let server = &mut context.servers[node];
        for (ends, side) in sides_at(route, node) {
            let pair = self.pair_of(ends);
            let known = self.pairs[pair].table.find(heard.key);
            if known.is_none() {
                if heard.sender == Sender::Us
                    || (self.policy.deletes_originals && route.homes[NEW].contains(&node))
                {
                    continue;
                } else if self.backlog >= LARGEST_BACKLOG {
                    server.epoch.end();
                    continue;
                }
            }
            let made =
                || self.link_of(ends, heard.key, server.listing.known_until).map(|link| link.1);
            let Some(id) = known.or_else(made) else { return };
            let link = &mut self.pairs[pair].table[id];
            let was_late = link.has(FILL_LATE);
            if link.has(FILLED[side]) && link.filled_at >= server.epoch.log_complete_until {
                order_against_fill(link, heard);
            }
            match (heard.sender, heard.access) {
                (Sender::Us, _) if link.has(FILL_LATE) == was_late => continue,
                (Sender::OtherWarm | Sender::Unknown, Access::Stored | Access::Added) => {
                    link.flags |= IN_DOUBT
                }
                (Sender::Us | Sender::OtherWarm, _) => {}
                (Sender::Client | Sender::Unknown, access) => {
                    link.flags |= ASKED[side];
                    // What is there now was stored since. Of a link that was looked at, `since` says so already.
                    if matches!(access, Access::Missed | Access::Stored | Access::Added)
                        && known.is_none()
                    {
                        link.since = link.since.max(server.epoch.log_complete_until);
                    }
                }
            }
            self.mark(pair, id, context.now);
        }
    }

    /// The log leaves our own writes out, so a key's further copies must be told of them.
    pub fn mark_mirrors(&mut self, context: &Context, key: &[u8], route: &Route) {
        for ends in route.links().filter(|ends| ends.mirror_on.is_some()) {
            if let Some((pair, id, _)) = self.link_of(ends, key, tick(context.now)) {
                self.mark(pair, id, context.now);
            }
        }
    }
}

/// A client's request that came before our fill, and that the job did not know of, may have been a delete.
fn order_against_fill(link: &mut Link, heard: &LoggedRequest) {
    let order = (heard.order as u32).max(1);
    let is_before = |first: u32, second: u32| (first.wrapping_sub(second) as i32) < 0;
    let [ours, theirs] = &mut link.fill_order;
    match heard.sender {
        // An earlier fill's line may still come.
        Sender::Us if *ours == 0 || is_before(*ours, order) => *ours = order,
        Sender::Client | Sender::Unknown if *theirs == 0 || is_before(order, *theirs) => {
            *theirs = order
        }
        _ => {}
    }
    // Our own line may have been dropped, and a miss is hardly from after the fill.
    let is_early_miss =
        *ours == 0 && heard.access == Access::Missed && heard.sender != Sender::OtherWarm;
    if is_early_miss || (*ours != 0 && *theirs != 0 && is_before(*theirs, *ours)) {
        link.flags |= FILL_LATE;
    }
}
