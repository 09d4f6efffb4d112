//! For clients that keep several copies: when a key's mirrors need a look, and what is done to them.

use super::context::Context;
use super::intake::known_until;
use super::state::{Job, Sync};
use super::writes::deleted_by;
use crate::pool::{Ends, Kind, Node, Route};
use crate::rule::{self, Action, Agreement, Heard, Look, Policy, State};
use crate::side::{NEW, OLD, Side};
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
        let nodes = pair.ends.nodes;
        let link = pair.table[job.id];
        let key = pair.table.key(job.id).to_vec();
        // The new ring's second copy is there for when its first is lost.
        let is_only_lost = action == Action::Doubt
            && job.items[NEW].is_none()
            && !context.may_have_missed_old_ring(nodes[NEW], link.since);
        // Only a mirror is left to carry this delete to.
        let may_be_late_delete = job.items.iter().all(Option::is_none)
            && job.heard[OLD] != Heard::Nothing
            && link.agreement.holds(OLD);
        let is_same_value = { link.agreement.digest } == { agreement.digest };
        match action {
            Action::CopyTo(side) if is_same_value => {
                self.mark_mirrors(context, &key, nodes[side], Writes::empty())
            }
            Action::CopyTo(side) => self.mark_mirrors(context, &key, nodes[side], Writes::CARRIED),
            _ if may_be_late_delete => {
                self.mark_mirrors(context, &key, nodes[NEW], Writes::empty())
            }
            _ if is_only_lost => {}
            _ => {
                for &side in deleted_by(action) {
                    self.mark_mirrors(context, &key, nodes[side], Writes::CARRIED);
                }
            }
        }
    }

    fn mark_mirrors(&mut self, context: &Context, key: &[u8], node: Node, news: Writes) {
        let route = context.pool.route(&key[context.pool.scope().key_prefix.len()..]);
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
    // At the first look, only a line shows that a client has written the mirror.
    if link.since == 0
        && sides[0].item.is_none()
        && sides[1].state == State::Written
        && sides[1].heard != Heard::Stored
    {
        sides[1].state = State::Same;
    }
    let is_outdated = ring == NEW && context.may_have_missed_old_ring(ends.nodes[0], link.since);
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
