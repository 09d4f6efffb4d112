//! The middle of a job: gathering the evidence on both items, and asking the rule.

use super::context::Context;
use super::evidence::{Evidence, Resumed, Wait, lone_ring};
use super::mirror_rule;
use super::state::{Job, Sync};
use crate::markers::lease::Lease;
use crate::pool::{Ends, Kind};
use crate::rule::{self, Action, Case, Found, Heard, Look, Original, Policy, Refill, State};
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::{Flags, Link, Writes};
use crate::time::tick;
use crate::usage::InUse;

impl Sync {
    pub(super) fn choose_action(
        &mut self,
        context: &Context,
        job: &mut Job,
        found: [Found; 2],
    ) -> Result<Action, Wait> {
        self.look_for_witness(context, job, found[1]);
        let ends = self.pairs[job.pair].ends;
        // The news that has come since the reads may not be in them.
        let mut link = self.pairs[job.pair].table[job.id];
        link.writes = SIDES.map(|side| (link.writes[side] - Writes::NEWS) | job.news[side]);
        if link.has(Flags::FOREIGN) {
            // A key that has an original is ours after all.
            let is_ours = found[OLD].item().is_some();
            return Ok(if is_ours { Action::Delete(NEW) } else { Action::Leave });
        }
        let evidence = self.gather_evidence(context, job, &link, found);
        job.was_due = evidence.each_ref().map(|side| side.due_question().is_some());
        if found.iter().all(|found| found.item().is_none()) {
            return Ok(Action::Agree);
        }
        let (action, sides) = self.ask_rule(context, job, &evidence)?;

        // Before clients may switch, such a change is more likely the last of another run.
        let shows_switch =
            ends.mirror().is_none() && context.phase.has_been_ready() && !link.has(Flags::REROUTED);
        if shows_switch && evidence[NEW].has_unheard_change(sides.map(|side| side.state)) {
            self.figures.unheard_changes += u64::from(!link.has(Flags::COUNTED) || link.since > 0);
        }
        if action == Action::Leave && context.policy() == Policy::BeforeSwitch {
            self.await_switch(job);
        }
        Ok(without_useless_copy(action, context, ends, &link, sides))
    }

    fn gather_evidence<'e>(
        &self,
        context: &'e Context,
        job: &Job,
        link: &'e Link,
        found: [Found; 2],
    ) -> [Evidence<'e>; 2] {
        let pair = &self.pairs[job.pair];
        let ends = pair.ends;
        let epochs = ends.nodes.map(|node| context.servers[node].epoch());
        let logs_complete_until =
            epochs[0].log_complete_until().min(epochs[1].log_complete_until());
        let resumed = self.earlier_run.as_ref().filter(|_| link.since == 0).map(|earlier| {
            let bounds =
                SIDES.map(|side| earlier.bounds_of(ends.nodes[side], epochs[side].process()));
            let cas = job.items.each_ref().map(|item| Some(item.as_ref()?.cas));
            Resumed::new(earlier, ends, bounds, cas)
        });
        SIDES.map(|side| Evidence {
            link,
            side,
            found,
            heard: job.heard[side],
            is_superseded: is_superseded(context, job, ends, link, side),
            epoch: epochs[side],
            doubts: epochs[side].doubts(ends.ring_at(side)),
            question: pair.questions.about(job.id, side),
            logs_complete_until,
            resumed,
            replicas: context.pool.scope().replicas,
            date: context.date_at(context.now),
        })
    }

    /// Returns the rule's answer, and what it was told of each side.
    fn ask_rule(
        &mut self,
        context: &Context,
        job: &mut Job,
        evidence: &[Evidence; 2],
    ) -> Result<(Action, [Look; 2]), Wait> {
        let pair = &mut self.pairs[job.pair];
        let ends = pair.ends;
        let Evidence { link, found, logs_complete_until, .. } = evidence[OLD];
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
            None => rule::decide(&case_of(context, ends, evidence, sides)),
        };
        // The two reads are not at one moment. If a client has stored the same value again, its line
        // may come with that of an earlier write, which the other read has missed.
        let may_be_stored_again =
            |&side: &Side| evidence[side].may_be_stored_again(sides[side].state);
        if action == Action::Agree
            && context.usage.in_use() == InUse::Both
            && !SIDES.into_iter().filter(may_be_stored_again).all(&mut has_log_caught_up)
        {
            return Err(Wait::ForLog);
        }
        Ok((action, sides))
    }

    /// The job leaves a change on the new side as it is, so the link needs a look after the switch.
    fn await_switch(&mut self, job: &Job) {
        self.awaits_switch = true;
        let pair = &mut self.pairs[job.pair];
        // The line that shows this to be the new ring's request may be yet to come.
        if pair.ends.kind == Kind::Shared(OLD) {
            let heard = &mut pair.table[job.id].heard[0];
            *heard = job.heard[0].max(*heard);
        }
    }
}

/// The run has taken in its logs up to its first marker, so an earlier item that they have not
/// named was written before they began.
fn is_superseded(context: &Context, job: &Job, ends: Ends, link: &Link, side: Side) -> bool {
    let node = ends.nodes[side];
    let last = context.servers[node].epoch().last();
    let first_cas = context.leases.get(node).and_then(Lease::first_cas);
    let is_older = job.items[side].as_ref().is_some_and(|item| Some(item.cas) < first_cas);
    link.since == 0
        && is_older
        && last.emptying == 0
        && job.heard[side] == Heard::Nothing
        && job.heard[other(side)] == Heard::Stored
        && link.stored_at.tick() > last.gap
}

/// An abort would only delete a new copy, and a server that has refused one would do so again.
fn without_useless_copy(
    action: Action,
    context: &Context,
    ends: Ends,
    link: &Link,
    sides: [Look; 2],
) -> Action {
    let is_aborting = context.phase.ends_on() == Some(OLD);
    match action {
        Action::CopyTo(side) if is_aborting && ends.end_of(NEW) == Some(side) => Action::Leave,
        Action::CopyTo(side) if link.writes[side].contains(Writes::REFUSED) => {
            let digests = sides.map(|side| side.item.map(|item| item.digest));
            if digests[OLD] == digests[NEW] { Action::Agree } else { Action::Delete(side) }
        }
        action => action,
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
