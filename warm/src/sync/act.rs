//! The middle of a job: gathering the evidence, asking the rule, and sending the writes.

use super::state::{Context, Job, Step, Sync, Task};
use crate::pool::{Ends, Route};
use crate::rule::{self, Action, Agreement, Evidence, Found, Why};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::*;
use crate::time::{Tick, seconds, tick};
use crate::wire::reply::Item;
use crate::wire::request::{self, Request};

impl Job {
    pub(super) fn found(&self, context: &Context, ends: Ends, side: Side) -> Found {
        let Some(item) = &self.items[side] else { return Found::Absent };
        let read_at = context.started + self.began.as_secs() as u32;
        let item = (!item.is_invalid).then(|| rule::Item {
            version: rule::version_of(item.cas, context.servers[ends.nodes[side]].epoch.process),
            digest: rule::digest_of(&item.value, item.flags),
            expires: item.lifetime.map_or(0, |lifetime| read_at.saturating_add(lifetime)),
            is_number: !item.value.is_empty()
                && item.value.trim_ascii_end().iter().all(u8::is_ascii_digit),
        });
        item.map_or(Found::Invalid, Found::Item)
    }
}

impl Sync {
    /// Only where a server may be in both rings for a key.
    pub(super) fn route_of(&self, context: &Context, job: &Job) -> Option<Route> {
        let (pair, scope) = (&self.pairs[job.pair], &context.pool.scope);
        let hashed = &pair.table.key(job.id)[scope.key_prefix.len()..];
        (scope.replicas > 0).then(|| context.pool.route(hashed))
    }

    fn evidence(&self, context: &Context, job: &Job, is_shared: bool) -> Evidence {
        let (nodes, link) = (self.pairs[job.pair].ends.nodes, &self.pairs[job.pair].table[job.id]);
        let epochs = nodes.map(|node| &context.servers[node].epoch);
        let is_exempt = |side: Side| side == NEW && self.is_copying_afresh;
        let is_recent = |time: Tick| time > 0 && time >= link.since;
        // Even the operator's word does not explain away a delete that only the new ring can have made.
        let [has_hit, has_missed] = epochs[NEW].counted_deletes.map(is_recent);
        let has_new_ring_deleted = (has_hit && link.agreement.holds(NEW))
            || (has_missed && !context.pool.has(OLD, nodes[NEW]));
        let may_have_undone_a_delete = |side: Side| {
            link.has(FILLED[side])
                && !is_exempt(side)
                && epochs[side].is_doubted_at(side, link.filled_at)
        };
        let is_lost = !self.cas_bounds.is_empty()
            && link.since == 0
            && link.agreement == Agreement::default();
        let asked = ASKED.map(|flag| (job.asked | link.flags) & flag != 0);
        Evidence {
            asked,
            doubted: SIDES.map(|side| match is_exempt(side) {
                true => has_new_ring_deleted,
                false => epochs[side].last_doubt(side).is_some_and(is_recent),
            }),
            unsure: SIDES.map(|side| link.has(UNSURE[side]) && is_recent(epochs[side].last_gap)),
            is_in_doubt: link.has(IN_DOUBT | FILL_LATE)
                || SIDES.into_iter().any(may_have_undone_a_delete),
            is_barred: link.has(BARRED),
            lost_agreement: is_lost.then(|| self.is_new_later(job)),
            are_both_recent: is_lost
                && SIDES.into_iter().all(|side| {
                    job.items[side]
                        .as_ref()
                        .is_some_and(|item| item.cas > self.cas_bounds[nodes[side]].settled)
                }),
            is_shared,
            may_refill: asked[OLD] || link.since == 0 || is_recent(epochs[NEW].emptied),
        }
    }

    /// With no agreement: whether the copy was written after the last run, and the original before it.
    fn is_new_later(&self, job: &Job) -> bool {
        let [old, new] = self.pairs[job.pair].ends.nodes.map(|node| self.cas_bounds[node]);
        let is_fresh = job.items[NEW].as_ref().is_some_and(|item| item.cas > new.last_marker);
        let was_settled = job.items[OLD].as_ref().is_none_or(|item| item.cas <= old.settled);
        (is_fresh || self.policy.deletes_originals) && was_settled
    }

    /// Both items have been read.
    pub(super) fn act(&mut self, context: &mut Context, number: u32, job: &mut Job) {
        let (ends, route) = (self.pairs[job.pair].ends, self.route_of(context, job));
        let found = SIDES.map(|side| job.found(context, ends, side));
        let items = found.map(Found::item);
        let is_shared = ends
            .nodes
            .map(|node| route.as_ref().is_some_and(|route| route.only_ring_at(node).is_none()));
        let link = &mut self.pairs[job.pair].table[job.id];
        if self.was_copying
            && link.since == 0
            && link.agreement == Agreement::default()
            && items[NEW].is_some()
            && !link.has(FILL)
        {
            (link.flags, link.filled_at) = (link.flags | FILLED[NEW], 0);
        }
        let link = *link;
        let (mut action, why) = match ends.mirror_on {
            Some(ring) => {
                (mirror_action(items, ring == NEW || self.policy.carries_both_ways), Why::Carried)
            }
            None => rule::decide(
                link.agreement,
                found,
                &self.evidence(context, job, is_shared != [false; 2]),
                self.policy,
            ),
        };
        let is_old_rings_too = is_shared[NEW];
        if let Some(new) =
            items[NEW].filter(|_| !self.policy.is_new_ring_in_use && ends.mirror_on.is_none())
        {
            let is_ours = link.has(OURS) && link.agreement.versions[NEW] == new.version;
            let is_rewritten = link.agreement.holds(NEW)
                && link.agreement.differs(NEW, &new)
                && !may_have_failed_over(context, ends, link.since);
            if is_old_rings_too && !is_ours && action != Action::Agree {
                action = Action::Leave;
            } else if is_rewritten
                && !link.has(IN_DOUBT | UNSURE[NEW])
                && !context.servers[ends.nodes[NEW]].clients.has_abandoned()
            {
                // The rule is asked again once the run has taken this in.
                (self.has_seen_new_write, job.has_failed) = (true, self.task == Task::Settle);
            }
        }
        let mut agreement =
            Agreement::of([items[OLD], items[NEW].filter(|_| action != Action::Bar)]);
        // The two reads are not at one moment. A rewrite on one side may be later than a write that the
        // other side's read missed, so the next look must still find that side renumbered.
        for side in SIDES.into_iter().filter(|_| action == Action::Agree && self.policy.is_mixed) {
            let version = agreement.versions[side];
            if link.has(ASKED[other(side)])
                && ![0, link.agreement.versions[side]].contains(&version)
            {
                agreement.versions[side] = !version | 1;
            }
        }
        if let (Action::CopyTo(to), true) = (action, link.has(REFUSED)) {
            action = Action::Delete([to == OLD, to == NEW]);
        }
        let mut targets = SIDES.map(|side| action == Action::CopyTo(side));
        if let Action::Delete(sides) = action {
            targets = SIDES.map(|side| sides[side] && job.items[side].is_some());
            agreement = Agreement::of(SIDES.map(|side| items[side].filter(|_| !sides[side])));
        }
        job.step = Step::Writing(action, why, agreement);
        let is_original = match ends.mirror_on {
            None => [!is_shared[OLD], false],
            Some(ring) => [false, ring == OLD],
        };
        let original =
            SIDES.into_iter().find(|&side| is_original[side] && job.items[side].is_some());
        let may_race_client = SIDES.into_iter().any(|side| {
            targets[side]
                && (is_shared[side]
                    || ends.mirror_on.is_some()
                    || is_shared[other(side)] && action != Action::CopyTo(side))
        });
        if self.task == Task::Count {
            self.done.old_copies_deleted += u64::from(original.is_some() && !link.has(COUNTED));
        } else if job.has_failed
            || (link.has(VACANT) && items[OLD].is_none())
            || (may_race_client && self.policy.is_new_ring_in_use && !link.has(REPEATED))
            || !ends.nodes.iter().all(|&node| context.may_write(node))
        {
            (job.step, job.has_failed) = (Step::Reading, true);
        } else if let (Action::CopyTo(to), true) = (action, targets != [false; 2]) {
            self.copy(context, number, job, to, items[other(to)]);
        } else if targets != [false; 2] {
            // A key that is written without a pause would never keep its CAS value for long enough.
            let ignores_cas = link.has(IN_DOUBT) && link.has(REPEATED) && !is_old_rings_too;
            self.pairs[job.pair].table[job.id].flags |=
                if why == Why::InDoubt { IN_DOUBT } else { 0 };
            for side in SIDES.into_iter().filter(|&side| targets[side]) {
                let cas = job.items[side]
                    .as_ref()
                    .filter(|item| !ignores_cas && !item.is_invalid)
                    .map(|item| item.cas);
                self.delete(context, number, job, side, cas);
            }
        } else if self.policy.deletes_originals {
            job.step = Step::DeletingOriginal;
            if let Some(side) = original {
                let cas =
                    job.items[side].as_ref().filter(|_| !link.has(REPEATED)).map(|item| item.cas);
                self.delete(context, number, job, side, cas);
            }
            job.items = SIDES.map(|side| (original == Some(side)).then(Item::default));
        }
    }

    fn copy(
        &mut self,
        context: &mut Context,
        number: u32,
        job: &mut Job,
        to: Side,
        summary: Option<rule::Item>,
    ) {
        let (Some(item), Some(summary), Step::Writing(.., agreement)) =
            (&job.items[other(to)], summary, &mut job.step)
        else {
            return;
        };
        (agreement.digest, agreement.expires) = (summary.digest, summary.expires);
        let (pair, over) = (&mut self.pairs[job.pair], job.items[to].as_ref().map(|item| item.cas));
        if over.is_none() {
            let link = &mut pair.table[job.id];
            (link.flags, link.filled_at, link.fill_order) =
                (link.flags & !FILL | FILLED[to], tick(context.now), [0; 2]);
        }
        let server = &mut context.servers[pair.ends.nodes[to]];
        let waited = (context.now - job.began).min(seconds(1 << 30)).as_secs() as u32;
        let lifetime = item.lifetime.map_or(0, |lifetime| lifetime.saturating_sub(waited).max(1));
        let request = Request::Store {
            key: pair.table.key(job.id),
            is_binary: item.has_binary_key,
            value: &item.value,
            flags: item.flags,
            expiry: request::expiry(lifetime, server.epoch.clock),
            over,
        };
        server.ask(Purpose::Store { job: number, side: to as u8 }, request, context.now);
        job.unanswered += 1;
    }
}

/// A client's further copy takes its owner's value.
fn mirror_action([owner, copy]: [Option<rule::Item>; 2], may_write: bool) -> Action {
    match (owner, copy) {
        _ if owner.map(|item| item.digest) == copy.map(|item| item.digest) => Action::Agree,
        _ if !may_write => Action::Leave,
        (Some(_), _) => Action::CopyTo(NEW),
        (None, _) => Action::Delete([false, true]),
    }
}

/// Whether clients of the old ring may have turned to the new server since, for want of the old.
fn may_have_failed_over(context: &Context, ends: Ends, since: Tick) -> bool {
    let old = &context.servers[ends.nodes[OLD]];
    let was_unobserved = since == 0 && old.epoch.last_doubt(OLD).is_some();
    old.last_loss.is_some_and(|loss| loss >= since)
        || (was_unobserved && context.pool.has(OLD, ends.nodes[NEW]))
}
