//! For clients that keep several copies: when a key's mirrors need a look. `mirror_rule` says what is
//! then done to them.
//!
//! A mirror of the new ring is there for when its source loses the item. The old ring's changes then
//! have no item to be carried to. So the mirror may stay only while it has a *witness*: an equal item
//! that only the old ring keeps, and that any such change would have replaced.

use super::context::Context;
use super::intake::known_until;
use super::state::{Job, Sync};
use crate::pool::{Ends, Kind, Node, Route};
use crate::rule::{Action, Agreement, Found, Heard, State, deleted_by};
use crate::side::{NEW, OLD, Side, other};
use crate::table::{Flags, Link, Writes};
use crate::time::tick;

impl Sync {
    /// The new ring has asked for a key before the switch. The same request's line from a server that
    /// both rings share may come before or after this one.
    pub(super) fn claim_old_mirrors(&mut self, context: &Context, key: &[u8], route: &Route) {
        // A client that finds a key's server dead may turn to any other.
        if !route.homes[OLD].iter().all(|&node| context.servers[node].is_up()) {
            return;
        }
        for ends in route.links().filter(|ends| ends.kind == Kind::Shared(OLD)) {
            if let Some((pair, id)) = self.find_or_add_link(ends, key, known_until(context, ends)) {
                self.pairs[pair].table[id].flags.insert(Flags::CLAIMED);
                self.mark(pair, id, context.now);
            }
        }
    }

    /// The log leaves our own writes out, so the mirrors of a server that the job wrote to must be told.
    /// The link still has its earlier agreement.
    pub(super) fn tell_mirrors(
        &mut self,
        context: &Context,
        job: &Job,
        action: Action,
        agreement: Agreement,
    ) {
        let pair = &self.pairs[job.pair];
        let ends = pair.ends;
        let link = pair.table[job.id];
        let key = pair.table.key(job.id).to_vec();
        if has_lost_witness(context, ends, &link, job) {
            self.mark_new_mirrors(context, &key, Writes::CARRIED);
        } else if link.since == 0
            && witness_end(ends).is_some_and(|side| job.items[other(side)].is_none())
        {
            self.mark_new_mirrors(context, &key, Writes::empty());
        }
        // A doubt about a copy that has gone may mean that we wrote it wrongly, and its mirror too.
        // It cannot mean that if we have written nothing yet, or if the copy went for another reason.
        let is_only_lost = link.since == 0
            || link.has(Flags::BARRED)
            || context.servers[ends.nodes[NEW]].epoch().was_emptied_since(link.since);
        let is_same_value = { link.agreement.digest } == { agreement.digest };
        match action {
            _ if ends.kind != Kind::Owners => {}
            Action::CopyTo(side) if is_same_value => {
                self.mark_mirrors(context, &key, ends.nodes[side], Writes::empty())
            }
            Action::CopyTo(side) => {
                self.mark_mirrors(context, &key, ends.nodes[side], Writes::CARRIED)
            }
            Action::Doubt if job.items[NEW].is_none() && is_only_lost => {}
            _ => {
                for &side in deleted_by(action) {
                    self.mark_mirrors(context, &key, ends.nodes[side], Writes::CARRIED);
                }
            }
        }
    }

    fn mark_new_mirrors(&mut self, context: &Context, key: &[u8], news: Writes) {
        for ends in route_of(context, key).links().filter(|ends| ends.mirror() == Some(NEW)) {
            if let Some((pair, id)) = self.find_link(ends, key) {
                self.pairs[pair].table[id].writes[0].insert(news);
                self.mark(pair, id, context.now);
            }
        }
    }

    /// A finish deletes the witnesses itself, so from then on the last finding stands.
    pub(super) fn look_for_witness(&mut self, context: &Context, job: &Job, mirror: Found) {
        let pair = &self.pairs[job.pair];
        if pair.ends.mirror() != Some(NEW) || context.phase.ends_on().is_some() {
            return;
        }
        let key = pair.table.key(job.id);
        let is_witness = |ends: Ends| {
            let (pair, id) = self.find_link(ends, key)?;
            let link = &self.pairs[pair].table[id];
            let is_equal =
                mirror.item().is_some_and(|item| item.digest == { link.agreement.digest });
            // Its first look will tell the mirror.
            let is_unread = link.since == 0 && !link.has(Flags::COUNTED);
            Some((link.agreement.holds(witness_end(ends)?) && is_equal) || is_unread)
        };
        let has_witness = route_of(context, key).links().any(|ends| is_witness(ends) == Some(true));
        self.pairs[job.pair].table[job.id].flags.set(Flags::WITNESSED, has_witness);
    }

    /// Marks the mirrors whose source is on that server.
    fn mark_mirrors(&mut self, context: &Context, key: &[u8], node: Node, news: Writes) {
        let route = route_of(context, key);
        for ends in route.links().filter(|ends| ends.mirror().is_some() && ends.nodes[0] == node) {
            if let Some((pair, id)) = self.find_or_add_link(ends, key, tick(context.now)) {
                self.pairs[pair].table[id].writes[0].insert(news);
                self.mark(pair, id, context.now);
            }
        }
    }
}

fn route_of(context: &Context, key: &[u8]) -> Route {
    context.pool.route(&key[context.pool.scope().key_prefix.len()..])
}

/// The other end of such a link is the source of the new ring's mirrors.
fn witness_end(ends: Ends) -> Option<Side> {
    ends.end_of(OLD).filter(|_| ends.kind != Kind::Replica(OLD))
}

/// Whether the old ring may have changed the witness, while the source has no item.
fn has_lost_witness(context: &Context, ends: Ends, link: &Link, job: &Job) -> bool {
    let Some(side) = witness_end(ends) else { return false };
    let has_changed = match job.states {
        Some(states) => states[side] != State::Same,
        None => link.agreement.holds(side) || link.since == 0 || job.heard[side] != Heard::Nothing,
    };
    has_changed
        && job.items[other(side)].is_none()
        && context.usage.was_in_use_since(OLD, link.since)
}
