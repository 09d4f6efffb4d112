//! Sending the writes that a job has chosen.
//!
//! An original is deleted:
//! - where the rule says so, which `rule.rs` lists;
//! - where its server has refused the newer value that we sent it;
//! - in `end`, once the change is ending on the new ring;
//! - unread, by a clearing job in `job.rs`, if `survey/leftovers.rs` has found that clients passed
//!   over it while its server was down.

use std::time::Duration;

use super::context::Context;
use super::evidence::Wait;
use super::state::{Job, Step, Sync, Task};
use crate::pool::Ends;
use crate::rule::{self, Action, Agreement, Found, Heard, Version, deleted_by};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::{Flags, Link, Moment, Writes};
use crate::time::{millis, seconds};
use crate::usage::InUse;
use crate::wire::reply::Condition;
use crate::wire::request::{self, Request};

/// A client that keeps several copies writes them one after the other. This lets it end.
const CLIENTS_WRITING_TIME: Duration = millis(20);

impl Job {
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

/// A lifetime is counted from the job's start, so a server that answers late seems to have shortened it.
fn may_misread_lifetime(context: &Context, job: &Job, action: Action, found: [Found; 2]) -> bool {
    let digests = found.map(|found| found.item().map(|item| item.digest));
    let is_lifetime_carried = matches!(action, Action::CopyTo(_)) && digests[OLD] == digests[NEW];
    is_lifetime_carried && context.now - job.began > seconds(1)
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
        } else if may_misread_lifetime(context, job, action, found) && !link.has(Flags::REPEATED) {
            job.step = Step::Failed(Duration::ZERO);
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
