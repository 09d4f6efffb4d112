//! A *link* is one moved key with two of its servers. A *job* settles one link: it reads both items,
//! asks the rule, and writes on the condition that the item is still the one that was read. A job that
//! fails in any way is made again.
//!
//! Three deletes have no such condition, since any value would have to go: that of a leftover, and
//! the second try for a copy in doubt or for an item at the change's end.

use std::time::Duration;

use super::context::Context;
use super::pair::Debt;
use super::state::{Job, Step, Sync};
use crate::markers::lease::Lease;
use crate::markers::marker;
use crate::pool::Kind;
use crate::report::Done;
use crate::rule::{Action, Agreement, Heard, Version, deleted_by};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::{Flags, Id, Link, Moment, Writes};
use crate::time::tick;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

impl Sync {
    fn open_job(
        &mut self,
        context: &Context,
        pair: usize,
        id: Id,
        debt: Debt,
        step: Step,
    ) -> (u32, Job) {
        let link = &mut self.pairs[pair].table[id];
        debug_assert!(!link.has(Flags::BUSY));
        link.flags.insert(Flags::BUSY);
        let size = link.size();
        for node in self.pairs[pair].ends.nodes {
            self.windows[node].jobs += 1;
            self.windows[node].bytes += size;
        }
        let number = self.free_jobs.pop().unwrap_or_else(|| {
            self.jobs.push(None);
            self.jobs.len() as u32 - 1
        });
        let heard = [Heard::Nothing; 2];
        (
            number,
            Job {
                pair,
                id,
                debt,
                began: context.now,
                size,
                heard,
                news: [Writes::empty(); 2],
                was_due: [false; 2],
                items: [None, None],
                states: None,
                unanswered: 0,
                step,
            },
        )
    }

    pub(super) fn begin_job(&mut self, context: &mut Context, pair: usize, id: Id, debt: Debt) {
        let (number, mut job) = self.open_job(context, pair, id, debt, Step::Reading);
        let pair = &mut self.pairs[pair];
        let link = &mut pair.table[id];
        job.heard = std::mem::take(&mut link.heard);
        job.news = link.writes.map(|writes| writes & Writes::NEWS);
        link.writes = link.writes.map(|writes| writes - Writes::NEWS);
        link.flags.remove(Flags::MARKED);
        if job.heard[NEW] != Heard::Nothing || !job.news[NEW].is_empty() {
            link.flags.remove(Flags::VACANT);
        }
        let sides: &[Side] = if link.has(Flags::VACANT) {
            &[OLD]
        } else if pair.ends.mirror().is_some() {
            job.step = Step::ReadingMirror;
            &[1]
        } else {
            &SIDES
        };
        sides.iter().for_each(|&side| self.read(context, number, &mut job, side));
        self.jobs[number as usize] = Some(job);
    }

    fn read(&self, context: &mut Context, number: u32, job: &mut Job, side: Side) {
        let pair = &self.pairs[job.pair];
        // Each server then evicts only what it would have if it had all of the key's requests.
        let is_use = job.heard[other(side)] != Heard::Nothing
            && (side == NEW || context.usage.has_switched());
        let request = Request::Get { key: pair.table.key(job.id), is_use };
        context.servers[pair.ends.nodes[side]].ask(
            Purpose::Read { job: number, side },
            request,
            context.now,
        );
        job.unanswered += 1;
    }

    /// A flush just after a client's read looks like a delete, and would cost the other item too.
    fn check_for_flush(&mut self, context: &mut Context, number: u32, job: &mut Job) {
        let pair = &mut self.pairs[job.pair];
        let link = &mut pair.table[job.id];
        for (side, node) in pair.ends.nodes.into_iter().enumerate() {
            let server = &mut context.servers[node];
            let is_lost = job.items[side].is_none() && link.agreement.holds(side);
            let is_known = server.epoch().was_emptied_since(link.since)
                || link.writes[side].contains(Writes::LOST_WITH_MARKER);
            if !is_lost || is_known || job.items[other(side)].is_none() {
                continue;
            }
            let has_marker = context.leases.get(node).is_some_and(|lease| lease.cas().is_some());
            if has_marker && server.is_up() {
                let key = &marker::key(context.pool.scope(), context.pool.part().number);
                server.ask(
                    Purpose::ReadMarker { job: number, side },
                    Request::Exists { key },
                    context.now,
                );
                job.unanswered += 1;
            } else {
                link.writes[side].insert(Writes::LOST_WITH_MARKER);
            }
        }
    }

    /// Deletes a link's leftovers, unread.
    pub(super) fn begin_clearing_job(&mut self, context: &mut Context, pair: usize, id: Id) {
        let (number, mut job) =
            self.open_job(context, pair, id, Debt::new(tick(context.now)), Step::Clearing);
        for side in SIDES {
            let writes = &mut self.pairs[pair].table[id].writes[side];
            if writes.contains(Writes::LEFTOVER) {
                writes.remove(Writes::LEFTOVER);
                self.delete(context, number, &mut job, side, None);
            }
        }
        self.advance(context, number, job);
    }

    /// `reply` is `None` if the server was lost.
    pub fn take_reply(&mut self, context: &mut Context, purpose: Purpose, reply: Option<Reply>) {
        let (Purpose::Read { job: number, side }
        | Purpose::ReadMarker { job: number, side }
        | Purpose::Store { job: number, side }
        | Purpose::Delete { job: number, side }) = purpose
        else {
            return;
        };
        let Some(mut job) = self.jobs[number as usize].take() else {
            unreachable!("a job waits for its replies")
        };
        job.unanswered -= 1;
        let pair = &mut self.pairs[job.pair];
        let node = pair.ends.nodes[side];
        let link = &mut pair.table[job.id];
        let is_fill = job.items[side].is_none();
        match (purpose, reply) {
            (Purpose::Read { .. }, Some(Reply::Item(item))) => {
                link.set_size(item.value.len());
                job.items[side] = Some(item);
            }
            (Purpose::Read { .. }, Some(Reply::Absent)) => {}
            (Purpose::ReadMarker { .. }, Some(Reply::Done(_))) => {}
            (Purpose::ReadMarker { .. }, Some(Reply::Absent)) => {
                link.writes[side].insert(Writes::LOST_WITH_MARKER);
                let last_seen = context.leases.get(node).map_or(0, Lease::last_seen);
                context.servers[node].epoch_mut().note_marker_gone(last_seen, tick(context.now));
            }
            (Purpose::Store { .. }, Some(Reply::Done(Some(cas)))) => {
                if let Step::Writing(_, agreement) = &mut job.step {
                    agreement.versions[side] =
                        Version::of(cas, context.servers[node].epoch().process());
                }
            }
            (Purpose::Delete { .. }, Some(Reply::Done(_))) => {
                self.figures.done.leftovers_deleted +=
                    u64::from(matches!(job.step, Step::Clearing));
            }
            (Purpose::Delete { .. }, Some(Reply::Absent)) if job.items[side].is_none() => {}
            // A lost server ends a run that is clearing.
            _ if matches!(job.step, Step::Clearing) => {}
            (_, reply) => {
                job.step = Step::Failed(Duration::ZERO);
                match (purpose, reply) {
                    (Purpose::Read { .. } | Purpose::ReadMarker { .. }, _) => {}
                    (_, None) => link.writes[side].insert(Writes::UNANSWERED),
                    (_, Some(Reply::Refused(answer))) => {
                        link.writes[side].insert(Writes::REFUSED);
                        let refusals = self.refusals.entry(node).or_default();
                        refusals.items += 1;
                        refusals.answer = answer;
                    }
                    (Purpose::Store { .. }, _) if is_fill => {
                        link.writes[side].remove(Writes::FILLED)
                    }
                    _ => {}
                }
            }
        }
        self.advance(context, number, job);
    }

    fn advance(&mut self, context: &mut Context, number: u32, mut job: Job) {
        let is_source_up = context.servers[self.pairs[job.pair].ends.nodes[0]].is_up();
        match job.step {
            Step::ReadingMirror if is_source_up => {
                job.step = Step::Reading;
                self.read(context, number, &mut job, 0);
            }
            Step::ReadingMirror => job.step = Step::Failed(Duration::ZERO),
            Step::Reading if job.unanswered == 0 => {
                job.step = Step::CheckingForFlush;
                self.check_for_flush(context, number, &mut job);
            }
            _ => {}
        }
        if matches!(job.step, Step::CheckingForFlush) && job.unanswered == 0 {
            self.act(context, number, &mut job);
        }
        if job.unanswered > 0 {
            self.jobs[number as usize] = Some(job);
            return;
        }
        self.free_jobs.push(number);
        for node in self.pairs[job.pair].ends.nodes {
            self.windows[node].jobs -= 1;
            self.windows[node].bytes -= job.size;
        }
        self.pairs[job.pair].table[job.id].flags.remove(Flags::BUSY);
        self.return_tokens(context, &job);
        match job.step {
            Step::ReadingMirror | Step::Reading | Step::CheckingForFlush => {
                unreachable!("another step has been set")
            }
            Step::Failed(delay) => self.repeat(context, &job, delay),
            Step::Postponed => self.keep_unanswered(&job),
            Step::Clearing => self.conclude_clearing(&job),
            Step::Writing(action, agreement) => self.conclude(context, &job, action, agreement),
            Step::Counted(action, kept) => self.count_only(context, &job, action, kept),
            Step::Ending(side, agreement) => self.conclude_ending(context, &job, side, agreement),
        }
    }

    /// Reading a stale item takes the right to refresh it, which is for a client to have.
    fn return_tokens(&self, context: &mut Context, job: &Job) {
        let pair = &self.pairs[job.pair];
        let is_replaced = |side: Side| match job.step {
            Step::Writing(action, _) => {
                action == Action::CopyTo(side) || deleted_by(action).contains(&side)
            }
            Step::Ending(ended, _) => ended == side,
            _ => false,
        };
        for side in SIDES {
            let server = &mut context.servers[pair.ends.nodes[side]];
            if let Some(item) = job.items[side].as_ref().filter(|item| item.has_given_token)
                && server.is_up()
                && !is_replaced(side)
            {
                let request = Request::ReturnToken { key: pair.table.key(job.id), cas: item.cas };
                server.ask(Purpose::Ignored, request, context.now);
            }
        }
    }

    /// The next look must still answer what this one was told.
    fn keep_unanswered(&mut self, job: &Job) {
        let link = &mut self.pairs[job.pair].table[job.id];
        link.heard = SIDES.map(|side| link.heard[side].max(job.heard[side]));
        link.writes = SIDES.map(|side| link.writes[side] | job.news[side]);
        link.flags.remove(Flags::VACANT);
    }

    fn repeat(&mut self, context: &Context, job: &Job, delay: Duration) {
        self.keep_unanswered(job);
        let pair = &mut self.pairs[job.pair];
        pair.table[job.id].flags.insert(Flags::REPEATED);
        pair.retry(job.id, job.debt, context.now + delay);
        self.enqueue(job.pair);
    }

    fn conclude_clearing(&mut self, job: &Job) {
        let pair = &mut self.pairs[job.pair];
        if pair.ends.nodes[OLD] == pair.ends.nodes[NEW] {
            pair.table.remove(job.id);
        }
    }

    fn count_only(&mut self, context: &Context, job: &Job, action: Action, kept: Side) {
        self.keep_unanswered(job);
        if !self.pairs[job.pair].table[job.id].has(Flags::COUNTED) {
            let is_doomed = self.doomed_end(context, job, kept).is_some();
            *ended_count(&mut self.figures.done, kept) += u64::from(is_doomed);
            let is_for_kept_ring =
                !matches!(action, Action::CopyTo(side) | Action::Delete(side) if side != kept);
            self.count(job, if is_for_kept_ring { action } else { Action::Leave });
        }
    }

    fn count(&mut self, job: &Job, action: Action) {
        let pair = &mut self.pairs[job.pair];
        let mirror = pair.ends.mirror();
        let link = &mut pair.table[job.id];
        let has_item = job.items.each_ref().map(Option::is_some);
        let is_first_look = !link.has(Flags::COUNTED);
        link.flags.insert(Flags::COUNTED);
        let done = &mut self.figures.done;
        let figure = match action {
            Action::CopyTo(side) if mirror.unwrap_or(side) == NEW => &mut done.copied,
            Action::CopyTo(_) => &mut done.copied_back,
            Action::Delete(side) if has_item[side] => &mut done.deletes_carried,
            _ if mirror.is_some() => return,
            Action::Doubt | Action::DeleteBoth if !link.has(Flags::BARRED) => &mut done.in_doubt,
            Action::Agree
                if has_item == [true, false] && link.writes[NEW].contains(Writes::OURS) =>
            {
                &mut done.copies_evicted
            }
            _ if !is_first_look => return,
            Action::Agree if has_item == [true, true] => &mut done.already_current,
            Action::Leave if has_item[NEW] => &mut done.written_on_new,
            Action::Agree | Action::Leave if has_item[OLD] => &mut done.missing_on_new,
            _ => return,
        };
        *figure += 1;
    }

    /// The job has succeeded.
    fn conclude(&mut self, context: &Context, job: &Job, action: Action, agreement: Agreement) {
        self.count(job, action);
        if context.pool.scope().replicas > 0 {
            self.tell_mirrors(context, job, action, agreement);
        }
        if action != Action::Leave {
            let link = &mut self.pairs[job.pair].table[job.id];
            let is_barred = action == Action::Doubt && agreement.holds(OLD);
            self.figures.barred += u64::from(is_barred);
            self.figures.barred -= u64::from(link.has(Flags::BARRED));
            link.flags.set(Flags::BARRED, is_barred);
            if action == Action::Delete(NEW) && link.has(Flags::FOREIGN) {
                link.flags.remove(Flags::FOREIGN);
                return self.mark(job.pair, job.id, context.now);
            }
            adopt(link, job, action, agreement);
        }
        let has_sent = |side: Side| {
            action == Action::CopyTo(side)
                || (deleted_by(action).contains(&side) && job.items[side].is_some())
        };
        // While the change ends, the next look deletes the other ring's item.
        if context.phase.ends_on().is_some() && SIDES.into_iter().any(has_sent) {
            self.pairs[job.pair].retry(job.id, job.debt, context.now);
            self.enqueue(job.pair);
        }
        self.close_look(context, job, action);
    }

    fn conclude_ending(&mut self, context: &Context, job: &Job, side: Side, agreement: Agreement) {
        let kept = context.phase.ends_on().unwrap_or(NEW);
        *ended_count(&mut self.figures.done, kept) += 1;
        adopt(&mut self.pairs[job.pair].table[job.id], job, Action::Delete(side), agreement);
        self.close_look(context, job, Action::Delete(side));
    }

    /// Keeps the questions that still matter, and forgets the link if nothing is left to know of it.
    fn close_look(&mut self, context: &Context, job: &Job, action: Action) {
        let pair = &mut self.pairs[job.pair];
        let link = &mut pair.table[job.id];
        link.flags.remove(Flags::VACANT | Flags::REPEATED);
        link.writes = link.writes.map(|writes| writes - Writes::LOST_WITH_MARKER);
        let link = *link;
        pair.questions.forget_unexplained(job.id);
        for side in SIDES {
            let Some(question) = pair.questions.about(job.id, side) else { continue };
            // It matters while a value lives on that the request would have deleted.
            let is_filled_since = link.writes[side].contains(Writes::FILLED)
                && link.filled_at.latest_tick() >= question.first;
            let has_other_item = if action == Action::Leave {
                job.items[other(side)].is_some()
            } else {
                link.agreement.holds(other(side)) && !link.has(Flags::BARRED)
            };
            let is_empty = if action == Action::Leave {
                job.items[side].is_none()
            } else {
                !link.agreement.holds(side)
            };
            let matters =
                (is_filled_since || (is_empty && has_other_item)) && !link.has(Flags::FOREIGN);
            if !matters
                && (question.last <= Moment::of(job.began) || link.heard[side] == Heard::Nothing)
            {
                pair.questions.dismiss(job.id, side);
            } else if job.was_due[side] {
                pair.questions.note_answered(job.id, side);
            }
            if matters && pair.questions.set_due(job.id, side, tick(context.now)) {
                pair.recheck(job.id, job.debt.since.max(question.first), context.now);
            }
        }
        // An original that may be another application's stays, and the next listing would take it for new.
        let is_ended = context.phase.ends_on().is_some() && !context.pool.scope().is_shared();
        let is_done =
            is_ended || (link.agreement == Agreement::default() && action != Action::Leave);
        let may_get_late_write =
            link.writes.iter().any(|writes| writes.contains(Writes::UNANSWERED));
        // The rest of the new ring's first request may be yet to come.
        let is_first_claim = pair.ends.kind == Kind::Shared(OLD)
            && link.has(Flags::CLAIMED)
            && !context.usage.has_switched();
        let is_kept = link.has(Flags::MARKED | Flags::FOREIGN)
            || is_first_claim
            || pair.questions.is_open(job.id)
            || may_get_late_write;
        if is_done && !is_kept {
            self.figures.barred -= u64::from(link.has(Flags::BARRED));
            pair.table.remove(job.id);
        }
    }
}

fn ended_count(done: &mut Done, kept: Side) -> &mut u64 {
    if kept == NEW { &mut done.old_copies_deleted } else { &mut done.new_copies_deleted }
}

/// Makes it the link's agreement, and forgets the writes of ours that no longer matter.
fn adopt(link: &mut Link, job: &Job, action: Action, agreement: Agreement) {
    for side in SIDES {
        let is_ours = action == Action::CopyTo(side);
        let is_number = job.items[side].as_ref().is_some_and(|item| item.is_number());
        let has_new_value =
            !link.agreement.holds(side) || { agreement.digest } != { link.agreement.digest };
        let is_same_item =
            agreement.versions[side] == link.agreement.versions[side] && !has_new_value;
        let is_replaced = !is_same_item
            && !is_ours
            && !is_number
            && (job.heard[side] == Heard::Stored || (has_new_value && link.agreement.holds(side)));
        let writes = &mut link.writes[side];
        if !agreement.holds(side) || is_replaced {
            writes.remove(Writes::FILLED);
        }
        if is_ours && job.items[side].is_none() {
            writes.insert(Writes::OURS);
        } else if !is_ours && !is_same_item {
            writes.remove(Writes::OURS);
        }
        writes.remove(Writes::REFUSED);
    }
    link.flags.remove(Flags::IN_DOUBT);
    link.agreement = agreement;
    link.since = tick(job.began);
}
