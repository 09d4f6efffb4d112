//! The middle of a job: asking the rule, and sending the writes.
//!
//! An original is deleted:
//! - where the rule says so, which `rule.rs` lists;
//! - where its server has refused the newer value that we sent it;
//! - in `end`, once the change is ending on the new ring;
//! - unread, by a clearing job in `job.rs`, if `survey/leftovers.rs` has found that clients passed
//!   over it while its server was down.

use std::time::Duration;

use super::context::Context;
use super::evidence::{Evidence, Resumed, Wait, lone_ring};
use super::mirror_rule;
use super::state::{Job, Step, Sync, Task};
use crate::markers::lease::Lease;
use crate::pool::{Ends, Kind};
use crate::rule::{
    self, Action, Agreement, Case, Found, Heard, Look, Original, Policy, Refill, State, Version,
    deleted_by,
};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::{Flags, Link, Moment, Writes};
use crate::time::{millis, tick};
use crate::usage::InUse;
use crate::wire::reply::Condition;
use crate::wire::request::{self, Request};

/// A client that keeps several copies writes them one after the other. This lets it end.
const CLIENTS_WRITING_TIME: Duration = millis(20);

impl Job {
    /// The run has taken in its logs up to its first marker, so an earlier item that they have not
    /// named was written before they began.
    fn is_superseded(&self, context: &Context, ends: Ends, link: &Link, side: Side) -> bool {
        let node = ends.nodes[side];
        let last = context.servers[node].epoch().last();
        let first_cas = context.leases.get(node).and_then(Lease::first_cas);
        let is_older = self.items[side].as_ref().is_some_and(|item| Some(item.cas) < first_cas);
        link.since == 0
            && is_older
            && last.emptying == 0
            && self.heard[side] == Heard::Nothing
            && self.heard[other(side)] == Heard::Stored
            && link.stored_at.tick() > last.gap
    }

    fn found(&self, context: &Context, ends: Ends, side: Side) -> Found {
        let Some(item) = &self.items[side] else { return Found::Absent };
        let process = context.servers[ends.nodes[side]].epoch().process();
        match item.condition {
            Condition::Void => Found::Absent,
            Condition::Stale => Found::Stale,
            Condition::Valid => Found::Item(rule::Item {
                version: Version::of(item.cas, process),
                digest: rule::digest_of(&item.value, item.flags),
                expires: item
                    .lifetime
                    .map_or(0, |left| context.date_at(self.began).saturating_add(left)),
                is_number: item.is_number(),
            }),
        }
    }
}

/// What the link's agreement is to be once the action has succeeded.
fn agreement_after(action: Action, mut found: [Found; 2], job: &Job, link: &Link) -> Agreement {
    match action {
        Action::Leave => return link.agreement,
        // The reply to the store brings its version.
        Action::CopyTo(side) => found[side] = Found::Absent,
        _ => deleted_by(action).iter().for_each(|&side| found[side] = Found::Absent),
    }
    let mut agreement = Agreement::of(found);
    // Each reading of a lifetime is rounded, so the first is kept. Otherwise a counter's would drift.
    if !job.heard.contains(&Heard::Stored)
        && rule::ends_alike(link.agreement.expires, agreement.expires)
    {
        agreement.expires = link.agreement.expires;
    }
    // The two reads are not at one moment. A rewrite on one side may be later than a write that the
    // other side's read missed, so the next look must still find that side changed.
    for side in SIDES.into_iter().filter(|_| action == Action::Agree) {
        let has_changed =
            agreement.holds(side) && agreement.versions[side] != link.agreement.versions[side];
        if has_changed && link.heard[other(side)] != Heard::Nothing {
            agreement.versions[side] = Version::UNKNOWN;
        }
    }
    agreement
}

impl Sync {
    /// Both items have been read. Sets the job's next step, and sends the requests for it.
    pub(super) fn act(&mut self, context: &mut Context, number: u32, job: &mut Job) {
        let ends = self.pairs[job.pair].ends;
        let link = self.pairs[job.pair].table[job.id];
        let found = SIDES.map(|side| job.found(context, ends, side));
        if link.has(Flags::VACANT) && found[OLD].item().is_none() {
            job.step = Step::Failed(Duration::ZERO);
            return;
        }
        let action = match self.choose_action(context, job, found) {
            Ok(action) => action,
            Err(wait) => return self.postpone(context, job, wait),
        };
        let agreement = agreement_after(action, found, job, &link);
        job.step = Step::Writing(action, agreement);
        let may_hide_copy =
            context.usage.in_use() == InUse::Both && link.agreement.may_hide_copy(found);
        let may_have_item =
            |&side: &Side| job.items[side].is_some() || (may_hide_copy && action == Action::Doubt);
        let deleted: Vec<Side> = deleted_by(action).iter().copied().filter(may_have_item).collect();
        let has_writes = matches!(action, Action::CopyTo(_)) || !deleted.is_empty();
        let may_race_client =
            has_writes && ends.mirror().is_some_and(|ring| context.usage.is_in_use(ring));
        if let Task::Count(kept) = self.task {
            job.step = Step::Counted(action, kept);
        } else if !ends.nodes.iter().all(|&node| context.may_write(node)) {
            job.step = Step::Failed(Duration::ZERO);
        } else if may_race_client && !link.has(Flags::REPEATED) {
            job.step = Step::Failed(CLIENTS_WRITING_TIME);
        } else if let Action::CopyTo(side) = action {
            if found[side].item().is_some_and(|item| item.version != link.agreement.versions[side])
            {
                self.pairs[job.pair].table[job.id].writes[side].remove(Writes::OURS);
            }
            self.copy(context, number, job, side, agreement.expires);
        } else if has_writes {
            // A key that is written without a pause would never keep its CAS value for long enough.
            let is_insistent = link.flags.contains(Flags::IN_DOUBT | Flags::REPEATED);
            if matches!(action, Action::Doubt | Action::DeleteBoth) {
                self.pairs[job.pair].table[job.id].flags.insert(Flags::IN_DOUBT);
            }
            for side in deleted {
                let cas = job.items[side].as_ref().map(|item| item.cas);
                self.delete(
                    context,
                    number,
                    job,
                    side,
                    cas.filter(|_| !(is_insistent && side == NEW)),
                );
            }
        } else if let Some(kept) = context.phase.ends_on() {
            self.end(context, number, job, found, kept);
        }
    }

    fn postpone(&mut self, context: &Context, job: &mut Job, wait: Wait) {
        job.step = Step::Postponed;
        match wait {
            Wait::ForLog => self.pairs[job.pair].recheck(job.id, job.debt.since, context.now),
            Wait::ForVerdict => self.pairs[job.pair].withhold(context.now),
        }
    }

    fn choose_action(
        &mut self,
        context: &Context,
        job: &mut Job,
        found: [Found; 2],
    ) -> Result<Action, Wait> {
        self.look_for_witness(context, job, found[1]);
        let pair = &mut self.pairs[job.pair];
        let ends = pair.ends;
        // The news that has come since the reads may not be in them.
        let mut link = pair.table[job.id];
        link.writes = SIDES.map(|side| (link.writes[side] - Writes::NEWS) | job.news[side]);
        let link = &link;
        if link.has(Flags::FOREIGN) {
            // A key that has an original is ours after all.
            return Ok(if found[OLD].item().is_some() {
                Action::Delete(NEW)
            } else {
                Action::Leave
            });
        }
        let epochs = ends.nodes.map(|node| context.servers[node].epoch());
        let logs_complete_until =
            epochs[0].log_complete_until().min(epochs[1].log_complete_until());
        let resumed = self.earlier_run.as_ref().filter(|_| link.since == 0).map(|earlier| {
            let bounds =
                SIDES.map(|side| earlier.bounds_of(ends.nodes[side], epochs[side].process()));
            Resumed::new(
                earlier,
                ends,
                bounds,
                job.items.each_ref().map(|item| Some(item.as_ref()?.cas)),
            )
        });
        let evidence = SIDES.map(|side| Evidence {
            link,
            side,
            found,
            heard: job.heard[side],
            is_superseded: job.is_superseded(context, ends, link, side),
            epoch: epochs[side],
            doubts: epochs[side].doubts(ends.ring_at(side)),
            question: pair.questions.about(job.id, side),
            logs_complete_until,
            resumed,
            replicas: context.pool.scope().replicas,
            date: context.date_at(context.now),
        });
        job.was_due = evidence.each_ref().map(|side| side.due_question().is_some());
        if found.iter().all(|found| found.item().is_none()) {
            return Ok(Action::Agree);
        }
        let mut has_log_caught_up = |side: Side| {
            let has_item = found[side].item().is_some();
            let since = pair.questions.unexplained_since(job.id, side, has_item, tick(context.now));
            since < logs_complete_until
        };
        let may_be_flushed = |&side: &Side| {
            job.items[side].is_none() && link.writes[side].contains(Writes::LOST_WITH_MARKER)
        };
        if !SIDES.into_iter().filter(may_be_flushed).all(&mut has_log_caught_up) {
            return Err(Wait::ForLog);
        }
        let [old, new] = SIDES.map(|side| evidence[side].look(|| has_log_caught_up(side)));
        let sides = [old?, new?];
        job.states = Some(sides.map(|side| side.state));
        let action = match ends.mirror() {
            Some(ring) => mirror_rule::decide(context, ends, ring, sides, link),
            None => rule::decide(&case_of(context, ends, &evidence, sides)),
        };
        // The two reads are not at one moment. If a client has stored the same value again, its line
        // may come with that of an earlier write, which the other read has missed.
        let may_be_stored_again = |&side: &Side| {
            sides[side].state == State::Renumbered
                && sides[side].heard != Heard::Stored
                && link.agreement.versions[side] != Version::UNKNOWN
        };
        if action == Action::Agree
            && context.usage.in_use() == InUse::Both
            && !SIDES.into_iter().filter(may_be_stored_again).all(&mut has_log_caught_up)
        {
            return Err(Wait::ForLog);
        }
        // Before clients may switch, such a change is more likely the last of another run.
        let shows_switch =
            ends.mirror().is_none() && context.phase.has_been_ready() && !link.has(Flags::REROUTED);
        if shows_switch && evidence[NEW].has_unheard_change(sides.map(|side| side.state)) {
            self.figures.unheard_changes += u64::from(!link.has(Flags::COUNTED) || link.since > 0);
        }
        if action == Action::Leave && context.policy() == Policy::BeforeSwitch {
            self.awaits_switch = true;
            // The line that shows this to be the new ring's request may be yet to come.
            if ends.kind == Kind::Shared(OLD) {
                let heard = &mut self.pairs[job.pair].table[job.id].heard[0];
                *heard = job.heard[0].max(*heard);
            }
        }
        let is_aborting = context.phase.ends_on() == Some(OLD);
        Ok(match action {
            Action::CopyTo(side) if is_aborting && ends.end_of(NEW) == Some(side) => Action::Leave,
            Action::CopyTo(side) if link.writes[side].contains(Writes::REFUSED) => {
                let digests = sides.map(|side| side.item.map(|item| item.digest));
                if digests[OLD] == digests[NEW] { Action::Agree } else { Action::Delete(side) }
            }
            action => action,
        })
    }

    fn copy(&mut self, context: &mut Context, number: u32, job: &mut Job, to: Side, expires: u32) {
        let pair = &mut self.pairs[job.pair];
        let Some(item) = &job.items[other(to)] else {
            unreachable!("the rule copies only an item")
        };
        let target = job.items[to].as_ref();
        if target.is_none_or(|target| target.condition != Condition::Valid) {
            let link = &mut pair.table[job.id];
            link.writes[other(to)].remove(Writes::FILLED);
            link.writes[to].insert(Writes::FILLED);
            link.filled_at = Moment::of(context.now);
        }
        let lifetime = if expires == 0 {
            0
        } else {
            expires.saturating_sub(context.date_at(context.now)).max(1)
        };
        let server = &mut context.servers[pair.ends.nodes[to]];
        let request = Request::Store {
            key: pair.table.key(job.id),
            is_binary: item.has_binary_key,
            value: &item.value,
            flags: item.flags,
            expiry: request::expiry(lifetime, server.epoch().counters().time),
            over: target.map(|target| target.cas),
        };
        server.ask(Purpose::Store { job: number, side: to }, request, context.now);
        job.unanswered += 1;
    }

    pub(super) fn delete(
        &self,
        context: &mut Context,
        number: u32,
        job: &mut Job,
        side: Side,
        cas: Option<u64>,
    ) {
        let pair = &self.pairs[job.pair];
        let node = pair.ends.nodes[side];
        debug_assert!(context.may_write(node));
        let request = Request::Delete { key: pair.table.key(job.id), cas };
        context.servers[node].ask(Purpose::Delete { job: number, side }, request, context.now);
        job.unanswered += 1;
    }

    /// The end of the link whose item goes when the change ends on `kept`, if it has one.
    pub(super) fn doomed_end(&self, context: &Context, job: &Job, kept: Side) -> Option<Side> {
        let pair = &self.pairs[job.pair];
        let link = &pair.table[job.id];
        let side = pair.ends.end_of(other(kept)).filter(|&side| job.items[side].is_some())?;
        let is_copy = job.items[other(side)].is_some()
            || link.agreement.holds(other(side))
            || link.writes[side].contains(Writes::OURS);
        // Another application's key may lie on just the server that one of our rings gives it.
        let is_known_ours = match kept {
            OLD => is_copy && !link.has(Flags::FOREIGN),
            _ => link.has(Flags::CLAIMED),
        };
        (is_known_ours || !context.pool.scope().is_shared()).then_some(side)
    }

    /// The link is settled, so the item that only the other ring would read can go.
    fn end(
        &mut self,
        context: &mut Context,
        number: u32,
        job: &mut Job,
        mut found: [Found; 2],
        kept: Side,
    ) {
        let Some(side) = self.doomed_end(context, job, kept) else { return };
        found[side] = Found::Absent;
        job.step = Step::Ending(side, Agreement::of(found));
        let is_repeat = self.pairs[job.pair].table[job.id].has(Flags::REPEATED);
        let cas = job.items[side].as_ref().filter(|_| !is_repeat).map(|item| item.cas);
        self.delete(context, number, job, side, cas);
    }
}

fn case_of(context: &Context, ends: Ends, evidence: &[Evidence; 2], mut sides: [Look; 2]) -> Case {
    let link = evidence[OLD].link;
    let policy = context.policy();
    let resumed = evidence[OLD].resumed;
    let may_have_been_barred =
        resumed.is_some_and(|resumed| resumed.had_switched) && sides[NEW].item.is_none();
    let original = if evidence[OLD].is_revived(policy) {
        Original::Revived
    } else if link.has(Flags::BARRED) || may_have_been_barred {
        Original::Barred
    } else {
        Original::Sound
    };
    let is_asked_for =
        evidence.iter().any(|side| side.heard != Heard::Nothing || side.question.is_some());
    // A request that missed may have been a delete, which a refill would undo.
    let is_in_question = evidence.iter().any(Evidence::is_absence_in_question);
    let was_emptied = evidence[NEW].epoch.was_emptied_since(link.since);
    let is_about_to_expire = |side: &Look| {
        side.item.is_some_and(|item| {
            item.expires != 0 && item.expires <= evidence[OLD].date + rule::CLOCK_SLACK
        })
    };
    let is_wanted = link.since == 0
        || (!sides.iter().any(is_about_to_expire)
            && (is_asked_for || (was_emptied && sides[OLD].item.is_some())));
    let is_other_innocent =
        |&ring: &Side| evidence[other(ring)].may_be_no_clients(sides[other(ring)].state);
    // Equal items need no request to show that the old ring is still the only one.
    let digests = sides.map(|side| side.item.map(|item| item.digest));
    let is_plain_copy = policy == Policy::BeforeSwitch && digests[OLD] == digests[NEW];
    let lone_ring = if is_plain_copy { Some(OLD) } else { lone_ring(context, ends, link.since) };
    let mut trusted = lone_ring.filter(is_other_innocent);
    if link.has(Flags::IN_DOUBT) {
        sides[NEW].state = State::Unknown;
        trusted = None;
    }
    let refill = if is_wanted && !is_in_question { Refill::Wanted } else { Refill::Unwanted };
    Case { agreed: link.agreement, sides, original, refill, policy, trusted }
}
