//! One look at a link: read both items, ask the rule, and write on the condition that the item is
//! still the one that was read. A look that fails in any way is made again.

use super::state::{Context, Look, Step, Sync, Task};
use crate::pool::{Ends, Route};
use crate::report::Done;
use crate::rule::{self, Action, Agreement, Evidence, Found, NO_DIGEST, Why};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::*;
use crate::time::{Tick, millis, seconds, tick};
use crate::wire::reply::{Item, Reply};
use crate::wire::request::{self, Request};

/// A client that keeps several copies writes them one after the other. This lets it end.
const CLIENTS_WRITING_TIME: std::time::Duration = millis(20);
const FILL: Flags = FILLED[OLD] | FILLED[NEW] | FILL_LOGGED | FILL_LATE;

fn count(done: &mut Done, action: Action, why: Why) {
    *match (why, action) {
        (Why::Alike, _) => &mut done.already_current,
        (Why::Carried, Action::CopyTo(NEW)) => &mut done.copied,
        (Why::Carried, Action::CopyTo(_)) => &mut done.copied_back,
        (Why::Carried, _) => &mut done.deletes_carried,
        (Why::WrittenOnNew, _) => &mut done.written_on_new,
        (Why::WrittenOnBoth, _) => &mut done.written_on_both,
        (Why::MissingOnNew, _) => &mut done.missing_on_new,
        (Why::InDoubt, _) => &mut done.in_doubt,
    } += 1;
}

impl Look {
    fn found(&self, context: &Context, ends: Ends, side: Side) -> Found {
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
    fn open_look(
        &mut self,
        context: &mut Context,
        pair: usize,
        id: Id,
        marked: Tick,
        step: Step,
    ) -> (u32, Look) {
        let (nodes, link) = (self.pairs[pair].ends.nodes, &mut self.pairs[pair].table[id]);
        link.flags |= BUSY;
        let (size, began) = (link.size(), context.now);
        for node in nodes {
            let window = &mut context.servers[node].window;
            *window = (window.0 + size, window.1 + 1);
        }
        let number = self.free_looks.pop().unwrap_or_else(|| {
            self.looks.push(None);
            self.looks.len() as u32 - 1
        });
        let items = [None, None];
        (
            number,
            Look {
                pair,
                id,
                marked,
                began,
                size,
                asked: 0,
                items,
                unanswered: 0,
                has_failed: false,
                step,
            },
        )
    }

    /// `marked` is `None` in a sweep.
    pub fn begin_look(&mut self, context: &mut Context, pair: usize, id: Id, marked: Option<Tick>) {
        let (number, mut look) =
            self.open_look(context, pair, id, marked.unwrap_or(tick(context.now)), Step::Reading);
        let pair = &mut self.pairs[pair];
        look.asked = pair.table[id].flags & (ASKED[OLD] | ASKED[NEW]);
        pair.table[id].flags &=
            !(look.asked | MARKED | if look.asked & ASKED[NEW] != 0 { VACANT } else { 0 });
        for side in SIDES.into_iter().filter(|&side| side == OLD || !pair.table[id].has(VACANT)) {
            // Each server then evicts only what it would have if it had all of the key's requests.
            let is_use = look.asked & ASKED[other(side)] != 0
                && (side == NEW || self.policy.carries_both_ways);
            let (purpose, key) =
                (Purpose::Read { look: number, side: side as u8 }, pair.table.key(id));
            context.servers[pair.ends.nodes[side]].ask(
                purpose,
                Request::Get { key, is_use },
                context.now,
            );
            look.unanswered += 1;
        }
        self.looks[number as usize] = Some(look);
    }

    /// Deletes a link's leftovers.
    pub fn clear(&mut self, context: &mut Context, pair: usize, id: Id) {
        let (number, mut look) =
            self.open_look(context, pair, id, tick(context.now), Step::Clearing);
        let (ends, link) = (self.pairs[pair].ends, &mut self.pairs[pair].table[id]);
        let mut sides = LEFTOVER.map(|flag| link.has(flag));
        if sides[OLD] && (ends.nodes[OLD] != ends.nodes[NEW] || !self.policy.is_new_ring_in_use) {
            sides[OLD] = false;
            link.flags |= if self.is_copying_afresh { 0 } else { IN_DOUBT };
        }
        link.flags &= !(LEFTOVER[OLD] | LEFTOVER[NEW]);
        for side in SIDES.into_iter().filter(|&side| sides[side]) {
            self.delete(context, number, &mut look, side, None);
        }
        self.advance(context, number, look);
    }

    fn delete(
        &self,
        context: &mut Context,
        number: u32,
        look: &mut Look,
        side: Side,
        cas: Option<u64>,
    ) {
        let (pair, purpose) =
            (&self.pairs[look.pair], Purpose::Delete { look: number, side: side as u8 });
        let request = Request::Delete { key: pair.table.key(look.id), cas };
        context.servers[pair.ends.nodes[side]].ask(purpose, request, context.now);
        look.unanswered += 1;
    }

    /// `reply` is `None` if the server was lost.
    pub fn take_reply(&mut self, context: &mut Context, purpose: Purpose, reply: Option<Reply>) {
        let (Purpose::Read { look: number, side }
        | Purpose::Store { look: number, side }
        | Purpose::Delete { look: number, side }) = purpose
        else {
            return;
        };
        let (Some(mut look), side) = (self.looks[number as usize].take(), usize::from(side)) else {
            return;
        };
        let pair = &mut self.pairs[look.pair];
        let server = &mut context.servers[pair.ends.nodes[side]];
        look.unanswered -= 1;
        match (&mut look.step, reply) {
            (Step::Reading, Some(Reply::Item(item))) => {
                if item.has_given_token {
                    let request =
                        Request::ReturnToken { key: pair.table.key(look.id), cas: item.cas };
                    server.ask(Purpose::Ignored, request, context.now);
                }
                pair.table[look.id].set_size(item.value.len());
                look.items[side] = Some(item);
            }
            (Step::Reading | Step::Clearing, Some(Reply::Absent)) => {}
            (Step::Reading, _) => look.has_failed = true,
            (Step::Clearing, Some(Reply::Done(_))) => self.done.leftovers_deleted += 1,
            (Step::Writing(Action::CopyTo(_), _, agreement), Some(Reply::Done(Some(cas)))) => {
                agreement.versions[side] = rule::version_of(cas, server.epoch.process);
            }
            (_, Some(Reply::Done(_))) => {}
            (_, None) => {
                pair.table[look.id].flags |= UNSURE[side];
                look.has_failed = true;
            }
            (step, Some(reply)) => {
                if matches!(step, Step::Writing(Action::CopyTo(_), ..))
                    && look.items[side].is_none()
                {
                    pair.table[look.id].flags &= !FILL;
                }
                if let Reply::Refused(answer) = reply {
                    pair.table[look.id].flags |= REFUSED;
                    let refusals = self.refusals.entry(pair.ends.nodes[side]).or_default();
                    *refusals = (refusals.0 + 1, answer);
                }
                look.has_failed = true;
            }
        }
        self.advance(context, number, look);
    }

    fn advance(&mut self, context: &mut Context, number: u32, mut look: Look) {
        if look.unanswered == 0 && !look.has_failed && matches!(look.step, Step::Reading) {
            self.act(context, number, &mut look);
        }
        if look.unanswered > 0 {
            self.looks[number as usize] = Some(look);
            return;
        }
        self.free_looks.push(number);
        for node in self.pairs[look.pair].ends.nodes {
            let window = &mut context.servers[node].window;
            *window = (window.0 - look.size, window.1 - 1);
        }
        self.pairs[look.pair].table[look.id].flags &= !BUSY;
        match look.has_failed && !matches!(look.step, Step::Clearing) {
            true => self.repeat(context, &look),
            false => self.conclude(context, &look),
        }
    }

    fn repeat(&mut self, context: &Context, look: &Look) {
        let pair = &mut self.pairs[look.pair];
        let is_waiting_for_client =
            context.pool.scope.replicas > 0 && matches!(look.step, Step::Reading);
        let due =
            context.now + if is_waiting_for_client { CLIENTS_WRITING_TIME } else { millis(0) };
        if !pair.table[look.id].has(MARKED) {
            pair.retries.push_back((look.id, look.marked, due));
        } else if let Some(retry) = pair.retries.iter_mut().find(|retry| retry.0 == look.id) {
            *retry = (look.id, look.marked, due);
        } else {
            pair.marks.retain(|mark| mark.0 != look.id);
            pair.retries.push_back((look.id, look.marked, due));
        }
        pair.table[look.id].flags =
            pair.table[look.id].flags & !VACANT | look.asked | MARKED | REPEATED;
        self.enqueue(look.pair);
    }

    /// Only where a server may be in both rings for a key.
    fn route_of(&self, context: &Context, look: &Look) -> Option<Route> {
        let (pair, scope) = (&self.pairs[look.pair], &context.pool.scope);
        let hashed = &pair.table.key(look.id)[scope.key_prefix.len()..];
        (scope.replicas > 0).then(|| context.pool.route(hashed, pair.ends.nodes[OLD]))
    }

    fn evidence(&self, context: &Context, look: &Look, is_shared: bool) -> Evidence {
        let (nodes, link) =
            (self.pairs[look.pair].ends.nodes, &self.pairs[look.pair].table[look.id]);
        let epochs = nodes.map(|node| &context.servers[node].epoch);
        let is_excused = |side: Side| side == NEW && self.is_copying_afresh;
        let is_recent = |time: Tick| time > 0 && time >= link.since;
        // Even the operator's word does not explain away a delete that only the new ring can have made.
        let [has_hit, has_missed] = epochs[NEW].counted_deletes.map(is_recent);
        let has_new_ring_deleted = (has_hit && link.agreement.holds(NEW))
            || (has_missed && !context.pool.has(OLD, nodes[NEW]));
        let may_have_undone_a_delete = |side: Side| {
            link.has(FILLED[side])
                && !is_excused(side)
                && epochs[side].is_doubted_at(side, link.filled_at)
        };
        let is_lost = !self.cas_bounds.is_empty()
            && link.since == 0
            && link.agreement == Agreement::default();
        let asked = ASKED.map(|flag| (look.asked | link.flags) & flag != 0);
        Evidence {
            asked,
            doubted: SIDES.map(|side| match is_excused(side) {
                true => has_new_ring_deleted,
                false => epochs[side].last_doubt(side).is_some_and(is_recent),
            }),
            unsure: SIDES.map(|side| link.has(UNSURE[side]) && is_recent(epochs[side].last_gap)),
            is_in_doubt: link.has(IN_DOUBT | FILL_LATE)
                || SIDES.into_iter().any(may_have_undone_a_delete),
            is_barred: link.has(BARRED),
            lost_agreement: is_lost.then(|| self.is_new_later(look)),
            are_both_recent: is_lost
                && SIDES.into_iter().all(|side| {
                    look.items[side]
                        .as_ref()
                        .is_some_and(|item| item.cas > self.cas_bounds[nodes[side]].settled)
                }),
            is_shared,
            may_refill: !context.pool.scope.anywhere
                && (asked[OLD] || link.since == 0 || is_recent(epochs[NEW].emptied)),
        }
    }

    /// With no agreement: whether the copy was written after the last run, and the original before it.
    fn is_new_later(&self, look: &Look) -> bool {
        let [old, new] = self.pairs[look.pair].ends.nodes.map(|node| self.cas_bounds[node]);
        let is_fresh = look.items[NEW].as_ref().is_some_and(|item| item.cas > new.last_marker);
        let was_settled = look.items[OLD].as_ref().is_none_or(|item| item.cas <= old.settled);
        (is_fresh || self.policy.is_retiring) && (was_settled || self.new_writes_stand)
    }

    /// Both items have been read.
    fn act(&mut self, context: &mut Context, number: u32, look: &mut Look) {
        let (ends, route) = (self.pairs[look.pair].ends, self.route_of(context, look));
        let found = SIDES.map(|side| look.found(context, ends, side));
        let items = found.map(Found::item);
        let is_shared = ends
            .nodes
            .map(|node| route.as_ref().is_some_and(|route| route.only_ring_at(node).is_none()));
        let link = &mut self.pairs[look.pair].table[look.id];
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
                &self.evidence(context, look, is_shared != [false; 2]),
                self.policy,
            ),
        };
        let is_old_rings_too = is_shared[NEW]
            || (context.pool.scope.anywhere && context.pool.has(OLD, ends.nodes[NEW]));
        if let Some(new) =
            items[NEW].filter(|_| !self.policy.is_new_ring_in_use && ends.mirror_on.is_none())
        {
            let is_ours = link.has(OURS) && link.agreement.versions[NEW] == new.version;
            let is_rewritten = link.agreement.holds(NEW)
                && link.agreement.differs(NEW, &new)
                && { link.agreement.digest } != NO_DIGEST
                && context.servers[ends.nodes[OLD]].last_loss.is_none_or(|loss| loss < link.since);
            if is_old_rings_too && !is_ours && action != Action::Agree {
                action = Action::Leave;
                if why == Why::InDoubt && context.pool.scope.anywhere && !link.agreement.holds(NEW)
                {
                    self.doubt_twins(context, look);
                }
            } else if is_rewritten
                && !link.has(IN_DOUBT | UNSURE[NEW])
                && !context.servers[ends.nodes[NEW]].clients.has_abandoned()
            {
                // The rule is asked again once the run has taken this in.
                (self.has_seen_new_write, look.has_failed) = (true, self.task == Task::Settle);
            }
        }
        let mut agreement =
            Agreement::of([items[OLD], items[NEW].filter(|_| action != Action::Bar)]);
        if let (Action::CopyTo(to), true) = (action, link.has(REFUSED)) {
            action = Action::Delete([to == OLD, to == NEW]);
        }
        let mut targets = SIDES.map(|side| action == Action::CopyTo(side));
        if let Action::Delete(sides) = action {
            targets = SIDES.map(|side| sides[side] && look.items[side].is_some());
            agreement = Agreement::of(SIDES.map(|side| items[side].filter(|_| !sides[side])));
        }
        look.step = Step::Writing(action, why, agreement);
        let is_original = match ends.mirror_on {
            None => [!is_shared[OLD], false],
            Some(ring) => [false, ring == OLD],
        };
        let original =
            SIDES.into_iter().find(|&side| is_original[side] && look.items[side].is_some());
        let may_race_client = SIDES.into_iter().any(|side| {
            targets[side]
                && (is_shared[side]
                    || ends.mirror_on.is_some()
                    || is_shared[other(side)] && action != Action::CopyTo(side))
        });
        if self.task == Task::Count {
            self.done.old_copies_deleted += u64::from(original.is_some() && !link.has(COUNTED));
        } else if look.has_failed
            || (link.has(VACANT) && items[OLD].is_none())
            || (may_race_client && self.policy.is_new_ring_in_use && !link.has(REPEATED))
            || !ends.nodes.iter().all(|&node| context.may_write(node))
        {
            (look.step, look.has_failed) = (Step::Reading, true);
        } else if let (Action::CopyTo(to), true) = (action, targets != [false; 2]) {
            self.copy(context, number, look, to, items[other(to)]);
        } else if targets != [false; 2] {
            // A key that is written without a pause would never keep its CAS value for long enough.
            let insists = link.has(IN_DOUBT) && link.has(REPEATED) && !is_old_rings_too;
            self.pairs[look.pair].table[look.id].flags |=
                if why == Why::InDoubt { IN_DOUBT } else { 0 };
            for side in SIDES.into_iter().filter(|&side| targets[side]) {
                let cas = look.items[side]
                    .as_ref()
                    .filter(|item| !insists && !item.is_invalid)
                    .map(|item| item.cas);
                self.delete(context, number, look, side, cas);
            }
        } else if self.policy.is_retiring {
            look.step = Step::Retiring;
            if let Some(side) = original {
                let cas =
                    look.items[side].as_ref().filter(|_| !link.has(REPEATED)).map(|item| item.cas);
                self.delete(context, number, look, side, cas);
            }
            look.items = SIDES.map(|side| (original == Some(side)).then(Item::default));
        }
    }

    fn copy(
        &mut self,
        context: &mut Context,
        number: u32,
        look: &mut Look,
        to: Side,
        summary: Option<rule::Item>,
    ) {
        let (Some(item), Some(summary), Step::Writing(.., agreement)) =
            (&look.items[other(to)], summary, &mut look.step)
        else {
            return;
        };
        (agreement.digest, agreement.expires) = (summary.digest, summary.expires);
        let (pair, over) =
            (&mut self.pairs[look.pair], look.items[to].as_ref().map(|item| item.cas));
        if over.is_none() {
            let link = &mut pair.table[look.id];
            (link.flags, link.filled_at, link.fill_order) =
                (link.flags & !FILL | FILLED[to], tick(context.now), 0);
        }
        let server = &mut context.servers[pair.ends.nodes[to]];
        let waited = (context.now - look.began).min(seconds(1 << 30)).as_secs() as u32;
        let lifetime = item.lifetime.map_or(0, |lifetime| lifetime.saturating_sub(waited).max(1));
        let request = Request::Store {
            key: pair.table.key(look.id),
            is_binary: item.has_binary_key,
            value: &item.value,
            flags: item.flags,
            expiry: request::expiry(lifetime, server.epoch.clock),
            over,
        };
        server.ask(Purpose::Store { look: number, side: to as u8 }, request, context.now);
        look.unanswered += 1;
    }

    /// Under `--anywhere`, a key with different values on two servers is stale on one of them.
    fn doubt_twins(&mut self, context: &Context, look: &Look) {
        let pair = &self.pairs[look.pair];
        let (key, home) = (pair.table.key(look.id).to_vec(), pair.ends.nodes[NEW]);
        self.done.in_doubt += u64::from(!pair.table[look.id].has(IN_DOUBT));
        for place in 0..self.pairs.len() {
            let twin = self.pairs[place]
                .table
                .find(&key)
                .filter(|_| self.pairs[place].ends.nodes[NEW] == home);
            if let Some(id) = twin.filter(|&id| !self.pairs[place].table[id].has(IN_DOUBT)) {
                self.pairs[place].table[id].flags |= IN_DOUBT | COUNTED;
                self.mark(place, id, context.now);
            }
        }
    }

    /// The look has succeeded.
    fn conclude(&mut self, context: &Context, look: &Look) {
        let (ends, link) = (self.pairs[look.pair].ends, &mut self.pairs[look.pair].table[look.id]);
        let (is_present, mut is_over) = (look.items.each_ref().map(Option::is_some), false);
        match look.step {
            Step::Reading => {}
            Step::Clearing => is_over = ends.nodes[OLD] == ends.nodes[NEW],
            Step::Retiring => {
                self.done.old_copies_deleted += u64::from(is_present != [false; 2]);
                (is_over, link.agreement) = (true, Agreement::default());
            }
            Step::Writing(action, why, agreement) => {
                let has_written = match action {
                    Action::Delete(sides) => {
                        SIDES.into_iter().any(|side| sides[side] && is_present[side])
                    }
                    action => matches!(action, Action::CopyTo(_)),
                };
                let is_news = !link.has(COUNTED)
                    || (has_written && self.task == Task::Settle && !context.pool.scope.anywhere)
                    || why == Why::Carried && self.task == Task::Settle;
                if is_news
                    && is_present != [false; 2]
                    && !link.has(REFUSED)
                    && (ends.mirror_on.is_none() || has_written)
                {
                    count(&mut self.done, action, why);
                }
                link.flags |= COUNTED;
                if self.task == Task::Count {
                    link.flags |= look.asked;
                    return;
                }
                self.copies_evicted += u64::from(
                    why == Why::MissingOnNew
                        && link.has(OURS)
                        && link.filled_at > context.servers[ends.nodes[NEW]].epoch.emptied
                        && link.agreement.holds(NEW),
                );
                if action != Action::Leave {
                    let is_barred = match action {
                        Action::Delete(_) => agreement.holds(OLD) && why != Why::Carried,
                        action => action == Action::Bar,
                    };
                    let is_ours = action == Action::CopyTo(NEW)
                        || (link.has(OURS)
                            && link.agreement.versions[NEW] == agreement.versions[NEW]);
                    let spent = if let Action::Delete(_) = action { FILL | IN_DOUBT } else { 0 };
                    link.flags &= !(BARRED
                        | OURS
                        | spent
                        | if agreement == Agreement::default() { FILL | IN_DOUBT } else { 0 });
                    link.flags |=
                        if is_barred { BARRED } else { 0 } | if is_ours { OURS } else { 0 };
                    (link.agreement, link.since) = (agreement, tick(look.began));
                    self.has_barred |= is_barred;
                }
                link.flags &= !(VACANT | REFUSED | REPEATED);
                is_over = agreement == Agreement::default() && !link.has(UNSURE[OLD] | UNSURE[NEW]);
                // The new ring may have been seen in use since the look began.
                if (has_written && self.policy.is_retiring)
                    || (self.policy.carries_both_ways
                        && self.pairs[look.pair].table[look.id].has(BARRED))
                {
                    self.mark(look.pair, look.id, context.now);
                }
                if has_written
                    && ends.mirror_on.is_none()
                    && let Some(route) = self.route_of(context, look)
                {
                    let key = self.pairs[look.pair].table.key(look.id).to_vec();
                    self.mark_mirrors(context, &key, &route);
                }
            }
        }
        let table = &mut self.pairs[look.pair].table;
        if is_over && !table[look.id].has(MARKED) {
            table.remove(look.id);
        }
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
