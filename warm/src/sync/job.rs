//! A *job* settles one link: read both items, ask the rule, and write on the condition that the item is
//! still the one that was read. A job that fails in any way is made again.

use super::state::{Context, Job, Step, Sync, Task};
use crate::report::Done;
use crate::rule::{self, Action, Agreement, Why};
use crate::server::Purpose;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::table::*;
use crate::time::{Tick, millis, tick};
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// A client that keeps several copies writes them one after the other. This lets it end.
const CLIENTS_WRITING_TIME: std::time::Duration = millis(20);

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

impl Sync {
    fn open_job(
        &mut self,
        context: &mut Context,
        pair: usize,
        id: Id,
        marked: Tick,
        step: Step,
    ) -> (u32, Job) {
        let (nodes, link) = (self.pairs[pair].ends.nodes, &mut self.pairs[pair].table[id]);
        link.flags |= BUSY;
        let (size, began) = (link.size(), context.now);
        for node in nodes {
            let window = &mut context.servers[node].window;
            *window = (window.0 + size, window.1 + 1);
        }
        let number = self.free_jobs.pop().unwrap_or_else(|| {
            self.jobs.push(None);
            self.jobs.len() as u32 - 1
        });
        let items = [None, None];
        (
            number,
            Job {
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
    pub fn begin_job(&mut self, context: &mut Context, pair: usize, id: Id, marked: Option<Tick>) {
        let (number, mut job) =
            self.open_job(context, pair, id, marked.unwrap_or(tick(context.now)), Step::Reading);
        let pair = &mut self.pairs[pair];
        job.asked = pair.table[id].flags & (ASKED[OLD] | ASKED[NEW]);
        pair.table[id].flags &=
            !(job.asked | MARKED | if job.asked & ASKED[NEW] != 0 { VACANT } else { 0 });
        for side in SIDES.into_iter().filter(|&side| side == OLD || !pair.table[id].has(VACANT)) {
            // Each server then evicts only what it would have if it had all of the key's requests.
            let is_use = job.asked & ASKED[other(side)] != 0
                && (side == NEW || self.policy.carries_both_ways);
            let (purpose, key) =
                (Purpose::Read { job: number, side: side as u8 }, pair.table.key(id));
            context.servers[pair.ends.nodes[side]].ask(
                purpose,
                Request::Get { key, is_use },
                context.now,
            );
            job.unanswered += 1;
        }
        self.jobs[number as usize] = Some(job);
    }

    /// Deletes a link's leftovers.
    pub fn clear(&mut self, context: &mut Context, pair: usize, id: Id) {
        let (number, mut job) = self.open_job(context, pair, id, tick(context.now), Step::Clearing);
        let (ends, link) = (self.pairs[pair].ends, &mut self.pairs[pair].table[id]);
        let mut sides = LEFTOVER.map(|flag| link.has(flag));
        if sides[OLD] && (ends.nodes[OLD] != ends.nodes[NEW] || !self.policy.is_new_ring_in_use) {
            sides[OLD] = false;
            link.flags |= if self.is_copying_afresh { 0 } else { IN_DOUBT };
        }
        link.flags &= !(LEFTOVER[OLD] | LEFTOVER[NEW]);
        for side in SIDES.into_iter().filter(|&side| sides[side]) {
            self.delete(context, number, &mut job, side, None);
        }
        self.advance(context, number, job);
    }

    pub(super) fn delete(
        &self,
        context: &mut Context,
        number: u32,
        job: &mut Job,
        side: Side,
        cas: Option<u64>,
    ) {
        let (pair, purpose) =
            (&self.pairs[job.pair], Purpose::Delete { job: number, side: side as u8 });
        let request = Request::Delete { key: pair.table.key(job.id), cas };
        context.servers[pair.ends.nodes[side]].ask(purpose, request, context.now);
        job.unanswered += 1;
    }

    /// `reply` is `None` if the server was lost.
    pub fn take_reply(&mut self, context: &mut Context, purpose: Purpose, reply: Option<Reply>) {
        let (Purpose::Read { job: number, side }
        | Purpose::Store { job: number, side }
        | Purpose::Delete { job: number, side }) = purpose
        else {
            return;
        };
        let (Some(mut job), side) = (self.jobs[number as usize].take(), usize::from(side)) else {
            return;
        };
        let pair = &mut self.pairs[job.pair];
        let server = &mut context.servers[pair.ends.nodes[side]];
        job.unanswered -= 1;
        match (&mut job.step, reply) {
            (Step::Reading, Some(Reply::Item(item))) => {
                if item.has_given_token {
                    let request =
                        Request::ReturnToken { key: pair.table.key(job.id), cas: item.cas };
                    server.ask(Purpose::Ignored, request, context.now);
                }
                pair.table[job.id].set_size(item.value.len());
                job.items[side] = Some(item);
            }
            (Step::Reading | Step::Clearing, Some(Reply::Absent)) => {}
            (Step::Reading, _) => job.has_failed = true,
            (Step::Clearing, Some(Reply::Done(_))) => self.done.leftovers_deleted += 1,
            (Step::Writing(Action::CopyTo(_), _, agreement), Some(Reply::Done(Some(cas)))) => {
                agreement.versions[side] = rule::version_of(cas, server.epoch.process);
            }
            (_, Some(Reply::Done(_))) => {}
            (_, None) => {
                pair.table[job.id].flags |= UNSURE[side];
                job.has_failed = true;
            }
            (step, Some(reply)) => {
                if matches!(step, Step::Writing(Action::CopyTo(_), ..)) && job.items[side].is_none()
                {
                    pair.table[job.id].flags &= !FILL;
                }
                if let Reply::Refused(answer) = reply {
                    pair.table[job.id].flags |= REFUSED;
                    let refusals = self.refusals.entry(pair.ends.nodes[side]).or_default();
                    *refusals = (refusals.0 + 1, answer);
                }
                job.has_failed = true;
            }
        }
        self.advance(context, number, job);
    }

    fn advance(&mut self, context: &mut Context, number: u32, mut job: Job) {
        if job.unanswered == 0 && !job.has_failed && matches!(job.step, Step::Reading) {
            self.act(context, number, &mut job);
        }
        if job.unanswered > 0 {
            self.jobs[number as usize] = Some(job);
            return;
        }
        self.free_jobs.push(number);
        for node in self.pairs[job.pair].ends.nodes {
            let window = &mut context.servers[node].window;
            *window = (window.0 - job.size, window.1 - 1);
        }
        self.pairs[job.pair].table[job.id].flags &= !BUSY;
        match job.has_failed && !matches!(job.step, Step::Clearing) {
            true => self.repeat(context, &job),
            false => self.conclude(context, &job),
        }
    }

    fn repeat(&mut self, context: &Context, job: &Job) {
        let pair = &mut self.pairs[job.pair];
        let is_waiting_for_client =
            context.pool.scope.replicas > 0 && matches!(job.step, Step::Reading);
        let due =
            context.now + if is_waiting_for_client { CLIENTS_WRITING_TIME } else { millis(0) };
        if !pair.table[job.id].has(MARKED) {
            pair.retries.push_back((job.id, job.marked, due));
        } else if let Some(retry) = pair.retries.iter_mut().find(|retry| retry.0 == job.id) {
            *retry = (job.id, job.marked, due);
        } else {
            pair.marks.retain(|mark| mark.0 != job.id);
            pair.retries.push_back((job.id, job.marked, due));
        }
        pair.table[job.id].flags =
            pair.table[job.id].flags & !VACANT | job.asked | MARKED | REPEATED;
        self.enqueue(job.pair);
    }

    /// The job has succeeded.
    fn conclude(&mut self, context: &Context, job: &Job) {
        let (ends, link) = (self.pairs[job.pair].ends, &mut self.pairs[job.pair].table[job.id]);
        let (is_present, mut is_over) = (job.items.each_ref().map(Option::is_some), false);
        match job.step {
            Step::Reading => {}
            Step::Clearing => is_over = ends.nodes[OLD] == ends.nodes[NEW],
            Step::DeletingOriginal => {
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
                let is_new_event = !link.has(COUNTED)
                    || (has_written && self.task == Task::Settle)
                    || why == Why::Carried && self.task == Task::Settle;
                if is_new_event
                    && is_present != [false; 2]
                    && !link.has(REFUSED)
                    && (ends.mirror_on.is_none() || has_written)
                {
                    count(&mut self.done, action, why);
                }
                link.flags |= COUNTED;
                if self.task == Task::Count {
                    link.flags |= job.asked;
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
                    (link.agreement, link.since) = (agreement, tick(job.began));
                    self.has_barred |= is_barred;
                }
                link.flags &= !(VACANT | REFUSED | REPEATED);
                // The finish must delete an original that is marked stale too.
                let has_invalid_item = job.items.iter().flatten().any(|item| item.is_invalid);
                is_over = agreement == Agreement::default()
                    && !has_invalid_item
                    && !link.has(UNSURE[OLD] | UNSURE[NEW]);
                // The new ring may have been seen in use since the job began.
                if (has_written && self.policy.deletes_originals)
                    || (self.policy.carries_both_ways
                        && self.pairs[job.pair].table[job.id].has(BARRED))
                {
                    self.mark(job.pair, job.id, context.now);
                }
                if has_written
                    && ends.mirror_on.is_none()
                    && let Some(route) = self.route_of(context, job)
                {
                    let key = self.pairs[job.pair].table.key(job.id).to_vec();
                    self.mark_mirrors(context, &key, &route);
                }
            }
        }
        let table = &mut self.pairs[job.pair].table;
        if is_over && !table[job.id].has(MARKED) {
            table.remove(job.id);
        }
    }
}
