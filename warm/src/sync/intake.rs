//! From the keys that logs and listings name to links and their marks.

use super::context::Context;
use super::state::Sync;
use crate::phase::Phase;
use crate::pool::{Ends, Kind, Node, Route};
use crate::rule::Heard;
use crate::server::LoggedRequest;
use crate::server::clients::Sender;
use crate::side::{NEW, OLD, Side, other};
use crate::survey::leftovers::Treatment;
use crate::table::{Flags, Id, Moment, Writes};
use crate::time::{Tick, tick};
use crate::wire::Access;

/// Beyond this the log makes no more links, so a flood of keys that nobody has takes no memory.
const LARGEST_BACKLOG: usize = 200_000;

/// An item in a listing.
pub struct Sighting<'a> {
    pub node: Node,
    pub key: &'a [u8],
    pub size: u32,
    pub treatment: Treatment,
}

fn ends_at(route: &Route, node: Node) -> impl Iterator<Item = (Ends, Side)> {
    route
        .links()
        .filter_map(move |ends| Some((ends, ends.nodes.iter().position(|&end| end == node)?)))
}

/// A key that has no link had no item on either server at this time.
pub(super) fn known_until(context: &Context, ends: Ends) -> Tick {
    let [first, second] = ends.nodes.map(|node| context.servers[node].listing().known_until());
    first.min(second)
}

/// While the change ends, a key that has no link is done with, unless the other ring names it.
fn is_done_with(context: &Context, node: Node, route: &Route) -> bool {
    context.phase.ends_on().is_some_and(|kept| route.homes[kept].contains(&node))
}

impl Sync {
    pub fn note_listed(&mut self, context: &Context, item: Sighting, route: &Route) {
        let mut treatment = item.treatment;
        for (ends, side) in
            ends_at(route, item.node).filter(|_| !is_done_with(context, item.node, route))
        {
            let Some((pair, id)) = self.link_listed(context, ends, item.key) else { return };
            self.pairs[pair].table[id].set_size(item.size as usize);
            if ends.kind == Kind::Owners || side == 1 {
                self.treat(
                    context,
                    pair,
                    id,
                    side,
                    std::mem::replace(&mut treatment, Treatment::None),
                );
            }
        }
        // A late client that wrote this item also wrote the one on the server of both rings.
        if context.phase.ends_on() == Some(NEW) && route.only_ring_at(item.node) == Some(OLD) {
            for ends in route.links().filter(|ends| ends.kind == Kind::Shared(NEW)) {
                self.link_listed(context, ends, item.key);
            }
        }
        // An item that has no link of its own gets one with its server at both ends. An original
        // is then read by both rings, so it must go if the new ring may have changed the key.
        let must_go = treatment == Treatment::Delete
            || (treatment == Treatment::Doubt && context.usage.has_switched());
        let ends = Ends { nodes: [item.node; 2], kind: Kind::Owners };
        if must_go && let Some((pair, id)) = self.link_listed(context, ends, item.key) {
            self.treat(context, pair, id, NEW, Treatment::Delete);
        }
    }

    fn link_listed(&mut self, context: &Context, ends: Ends, key: &[u8]) -> Option<(usize, Id)> {
        let pair = self.pair_of(ends);
        if let Some(id) = self.pairs[pair].table.find(key) {
            return Some((pair, id));
        }
        let id = self.add_link(pair, key, known_until(context, ends))?;
        self.pairs[pair].last_listed = tick(context.now);
        // Whatever the new server has is about to be deleted.
        let scope = context.pool.scope();
        let will_be_vacant =
            context.phase == Phase::Clearing && scope.is_plain() && !scope.is_shared();
        self.pairs[pair].table[id]
            .flags
            .set(Flags::VACANT, will_be_vacant && self.earlier_run.is_none());
        Some((pair, id))
    }

    fn treat(&mut self, context: &Context, pair: usize, id: Id, side: Side, treatment: Treatment) {
        let link = &mut self.pairs[pair].table[id];
        match treatment {
            Treatment::Delete => link.writes[side].insert(Writes::LEFTOVER),
            Treatment::Leave => link.flags.insert(Flags::FOREIGN),
            Treatment::Doubt if context.usage.has_switched() => link.flags.insert(Flags::IN_DOUBT),
            Treatment::Doubt => link.flags.insert(Flags::REROUTED),
            Treatment::None => {}
        }
    }

    /// For a request that is not ours.
    pub fn note_heard(
        &mut self,
        context: &mut Context,
        node: Node,
        request: &LoggedRequest,
        route: &Route,
    ) {
        debug_assert!(!matches!(request.sender, Sender::Us | Sender::Unknown));
        let is_new_rings =
            request.sender == Sender::Client && route.only_ring_at(node) == Some(NEW);
        // The sender may be a client of ours after all, so its requests count. But where only the new
        // ring keeps the key, they count only if the key is already known to be ours.
        let may_be_foreign =
            request.sender == Sender::OtherApplication && route.only_ring_at(node) != Some(OLD);
        for (ends, side) in ends_at(route, node) {
            let pair = self.pair_of(ends);
            let id = match self.pairs[pair].table.find(request.key) {
                Some(id) if may_be_foreign => {
                    let link = &self.pairs[pair].table[id];
                    (link.agreement.holds(other(side)) || link.has(Flags::CLAIMED)).then_some(id)
                }
                Some(id) => Some(id),
                None if is_done_with(context, node, route) => None,
                None if may_be_foreign => None,
                None if self.backlog >= LARGEST_BACKLOG => {
                    context.servers[node].epoch_mut().end();
                    None
                }
                None => self.add_link(pair, request.key, known_until(context, ends)),
            };
            let Some(id) = id else { continue };
            if request.sender != Sender::OtherWarm {
                self.note_client(pair, id, side, request);
                if request.access == Access::Missed {
                    context.servers[node].read_counters_soon(context.now);
                }
                if is_new_rings {
                    self.pairs[pair].table[id].flags.insert(Flags::CLAIMED);
                }
            } else if matches!(request.access, Access::Stored | Access::Added) {
                self.pairs[pair].table[id].writes[side].insert(Writes::LATE);
            }
            self.mark(pair, id, context.now);
        }
        if is_new_rings && !context.usage.has_switched() {
            self.claim_old_mirrors(context, request.key, route);
        }
    }

    fn note_client(&mut self, pair: usize, id: Id, side: Side, request: &LoggedRequest) {
        let pair = &mut self.pairs[pair];
        let link = &mut pair.table[id];
        let heard = match request.access {
            Access::Stored | Access::Added => Heard::Stored,
            Access::Found | Access::Extended | Access::Deleted => Heard::Found,
            Access::Missed | Access::NotStored => Heard::Missed,
        };
        link.heard[side] = link.heard[side].max(heard);
        let is_item_known = match link.writes[side].contains(Writes::FILLED) {
            // What a request found before our fill was another item, which we never saw.
            true => Moment::of(request.time.earliest) >= link.filled_at,
            false => link.agreement.holds(side),
        };
        match request.access {
            Access::Stored | Access::Added => {
                link.stored_at = link.stored_at.max(Moment::of(request.time.earliest));
                link.writes[side].remove(Writes::LATE);
                pair.questions.note_store(id, side, request.time);
            }
            Access::Missed => {
                // If an item of ours is there, it arrived after this request, however early it was sent.
                if link.writes[side].contains(Writes::FILLED) {
                    link.filled_at = link.filled_at.max(Moment::of(request.time.earliest));
                }
                pair.questions.note_request(id, side, false, request.time);
            }
            Access::Found if !is_item_known => {
                pair.questions.note_request(id, side, true, request.time)
            }
            _ => {}
        }
    }
}
