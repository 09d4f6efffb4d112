//! For clients that keep several copies: when a key's mirrors need a look, and what is done to them.
//!
//! A mirror of the new ring is there for when its source loses the item. The old ring's changes then
//! have no item to be carried to. So the mirror may stay only while it has a *witness*: an equal item
//! that only the old ring keeps, and that any such change would have replaced.

use super::context::Context;
use super::intake::known_until;
use super::state::{Job, Sync};
use crate::pool::{Ends, Kind, Node, Route};
use crate::rule::{self, Action, Agreement, Found, Heard, Look, Policy, State, deleted_by};
use crate::side::{NEW, OLD, Side, other};
use crate::table::{Flags, Link, Writes};
use crate::time::{Tick, tick};

impl Sync {
    /// The new ring has asked for a key before the switch. The same request's line from a server that
    /// both rings share may come before or after this one.
    pub(super) fn claim_old_mirrors(&mut self, context: &Context, key: &[u8], route: &Route) {
        // A client that finds a key's server dead may turn to any other.
        if !route.homes[OLD].iter().all(|&node| context.servers[node].is_up()) {
            return;
        }
        for ends in route.links().filter(|ends| ends.kind == Kind::Shared(OLD)) {
            let pair = self.pair_of(ends);
            let known = self.pairs[pair].table.find(key);
            if let Some(id) = known.or_else(|| self.add_link(pair, key, known_until(context, ends)))
            {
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
        // Otherwise the doubt may be about a write of ours, which the mirror has got too.
        let is_only_lost = link.has(Flags::BARRED)
            || context.servers[ends.nodes[NEW]].epoch().last().emptying >= link.since;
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

    fn mark_mirrors(&mut self, context: &Context, key: &[u8], node: Node, news: Writes) {
        let route = route_of(context, key);
        for ends in route.links().filter(|ends| ends.mirror().is_some() && ends.nodes[0] == node) {
            let pair = self.pair_of(ends);
            let known = self.pairs[pair].table.find(key);
            if let Some(id) = known.or_else(|| self.add_link(pair, key, tick(context.now))) {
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

/// Whether the old ring has been in use since that server lost an item, which it held at `since`.
fn may_have_missed_old_ring(context: &Context, node: Node, since: Tick) -> bool {
    let epoch = context.servers[node].epoch();
    let emptying = epoch.last().emptying;
    if emptying == 0 || emptying < since {
        return context.usage.was_in_use_since(OLD, since);
    }
    // An emptying is noticed late, but the doubts tell which rings were in use at the time.
    epoch.doubts(OLD).has_gap_since(since) || context.usage.was_in_use_since(OLD, emptying)
}

/// Whether a mirror of the old ring is to fare as it would have with no warming.
fn is_left_to_old_ring(
    context: &Context,
    ends: Ends,
    [source, mirror]: [Look; 2],
    link: &Link,
) -> bool {
    let was_emptied = context.servers[ends.nodes[0]].epoch().last().emptying >= link.since.max(1);
    // The new ring reaches this source only through us.
    let is_old_rings_doing =
        ends.kind == Kind::Replica(OLD) && !link.writes[0].contains(Writes::CARRIED);
    match (source.item, mirror.item, mirror.state) {
        // A refill could cross a client's write.
        (Some(_), None, _) => source.state == State::Same,
        // What a client wrote is an original, and doubt does not delete that.
        (None, Some(_), State::Written) => was_emptied || is_old_rings_doing,
        (None, Some(_), State::Unknown) => was_emptied && !link.writes[1].contains(Writes::OURS),
        _ => false,
    }
}

pub(super) fn mirror_action(
    context: &Context,
    ends: Ends,
    ring: Side,
    mut sides: [Look; 2],
    link: &Link,
) -> Action {
    if link.writes[0].contains(Writes::CARRIED) && sides[0].item.is_some() {
        sides[0].state = State::Written;
    }
    if ring == OLD && is_left_to_old_ring(context, ends, sides, link) {
        return Action::Leave;
    }
    // At the first look, only a line shows that a client has written the mirror.
    if link.since == 0
        && sides[0].item.is_none()
        && sides[1].state == State::Written
        && sides[1].heard != Heard::Stored
    {
        sides[1].state = State::Same;
    }
    let is_outdated = ring == NEW
        && !link.has(Flags::WITNESSED)
        && may_have_missed_old_ring(context, ends.nodes[0], link.since);
    // The first keys that the new ring writes are too few to count as a switch, but must be carried.
    let has_heard_change = match sides[0].state {
        State::Written if !link.agreement.holds(0) => sides[0].heard == Heard::Stored,
        State::Written | State::Removed => sides[0].heard >= Heard::Found,
        _ => false,
    };
    let is_new_rings_change =
        link.writes[0].contains(Writes::CARRIED) || (link.has(Flags::CLAIMED) && has_heard_change);
    let may_write = match context.policy() {
        Policy::BeforeSwitch => ring == NEW || is_new_rings_change,
        Policy::BothWays => true,
        Policy::EndingOn(kept) => ring == kept,
    };
    match rule::decide_mirror(sides, is_outdated) {
        Action::CopyTo(_) | Action::Delete(_) if !may_write => Action::Leave,
        action => action,
    }
}
