//! One pair of servers: its links, those that wait for a job, and how far it has been settled.
//!
//! The log *marks* links. After a gap in either log, a *sweep* goes through all of them.

use std::collections::VecDeque;
use std::time::Duration;

use super::questions::Questions;
use crate::pool::Ends;
use crate::rule::Agreement;
use crate::table::{Flags, Id, Table};
use crate::time::{Tick, Time, age, seconds, tick};

/// With no gap to make up for, a sweep only forgets the keys that have expired.
const LONGEST_PAUSE: Duration = seconds(60);

/// A look that a link is owed.
#[derive(Clone, Copy)]
pub(super) struct Debt {
    /// When its cause became known. Nothing later counts as settled until it is paid.
    pub since: Tick,
    /// When it could first have begun, which gives the lag.
    pub ready_since: Tick,
}

/// A look that must wait until a given time, or for another to end.
struct Retry {
    id: Id,
    debt: Debt,
    due: Time,
}

/// A look that must wait until both logs are complete beyond `due`.
struct Recheck {
    id: Id,
    since: Tick,
    due: Tick,
}

pub(super) struct Sweep {
    pub next: Id,
    pub end: Id,
    began: Time,
    covers: Tick,
    /// Something waits for it, so it goes at full speed.
    pub is_urgent: bool,
}

/// A sweep that has given every link to a job.
#[derive(Clone, Copy, Default)]
struct Swept {
    began: Tick,
    ended: Tick,
    duration: Duration,
}

/// `settled` becomes `covers` once the debts up to `until` have been paid.
#[derive(Clone, Copy)]
struct Pending {
    covers: Tick,
    until: Tick,
}

/// What the pair's two servers, and the run as a whole, ask of it.
pub(super) struct Needs {
    pub last_gap: Tick,
    pub last_doubt: Tick,
    pub has_undecided_doubt: bool,
    /// Each link must be looked at after this, and at once.
    pub urgent_since: Tick,
    /// Each key that was stored before this has a link.
    pub known_until: Tick,
    pub logs_complete_until: Tick,
    pub goal: Option<Tick>,
    pub sweeps_in_background: bool,
}

pub struct Pair {
    pub(super) ends: Ends,
    pub(super) table: Table,
    pub(super) questions: Questions,
    pub(super) sweep: Option<Sweep>,
    pub(super) is_queued: bool,
    /// When a listing last added a link, which only a sweep reaches.
    pub(super) last_listed: Tick,
    /// With when each was marked, in that order.
    marks: VecDeque<(Id, Tick)>,
    retries: VecDeque<Retry>,
    rechecks: VecDeque<Recheck>,
    /// Since when a link has waited for a doubt to be decided. A sweep follows the decision.
    withheld_since: Option<Time>,
    urgent_since: Tick,
    /// Since when a sweep that cannot wait has been due, until its jobs have all ended.
    overdue: Option<Tick>,
    /// The oldest of the debts, those of jobs under way included.
    oldest: Option<Debt>,
    /// All that happened before this has been settled.
    settled: Tick,
    swept: Swept,
    pending: Option<Pending>,
}

impl Debt {
    pub fn new(now: Tick) -> Self {
        Self { since: now, ready_since: now }
    }

    fn min(self, other: Self) -> Self {
        Self {
            since: self.since.min(other.since),
            ready_since: self.ready_since.min(other.ready_since),
        }
    }
}

impl Pair {
    pub(super) fn new(ends: Ends) -> Self {
        Self {
            ends,
            table: Table::default(),
            questions: Questions::default(),
            sweep: None,
            is_queued: false,
            last_listed: 0,
            marks: VecDeque::new(),
            retries: VecDeque::new(),
            rechecks: VecDeque::new(),
            withheld_since: None,
            urgent_since: 0,
            overdue: None,
            oldest: None,
            settled: 0,
            swept: Swept::default(),
            pending: None,
        }
    }

    pub fn ends(&self) -> Ends {
        self.ends
    }

    pub fn count_links(&self) -> usize {
        self.table.count()
    }

    pub(super) fn count_keys(&self) -> usize {
        self.table.ids().filter(|&id| self.table[id].agreement != Agreement::default()).count()
    }

    pub(super) fn backlog(&self) -> usize {
        self.marks.len() + self.retries.len()
    }

    pub(super) fn has_marks(&self) -> bool {
        !self.marks.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        self.backlog() > 0 || self.sweep.is_some()
    }

    pub fn has_reached(&self, goal: Tick) -> bool {
        self.settled >= goal && self.swept.began > self.last_listed && self.withheld_since.is_none()
    }

    /// Whether every look that was owed at that time has been made.
    pub fn has_paid_until(&self, time: Tick) -> bool {
        self.oldest.is_none_or(|oldest| oldest.since > time)
    }

    /// Whether it is behind with a sweep that cannot wait.
    pub fn is_overdue(&self) -> bool {
        self.overdue.is_some()
    }

    pub fn withheld_since(&self) -> Option<Time> {
        self.withheld_since
    }

    pub(super) fn lag(&self, now: Time) -> Duration {
        let since =
            self.oldest.map(|oldest| oldest.ready_since).into_iter().chain(self.overdue).min();
        since.map_or(Duration::ZERO, |since| age(since, now))
    }

    pub fn sweep_duration(&self) -> Duration {
        self.swept.duration
    }

    pub fn unswept(&self) -> u64 {
        self.sweep.as_ref().map_or(0, |sweep| u64::from(sweep.end - sweep.next))
    }

    /// Returns false if it was marked already.
    pub(super) fn mark(&mut self, id: Id, now: Time) -> bool {
        debug_assert!(self.table.contains(id));
        let is_new = !self.table[id].has(Flags::MARKED);
        if is_new {
            self.table[id].flags.insert(Flags::MARKED);
            self.marks.push_back((id, tick(now)));
        }
        is_new
    }

    /// Marks a link with an older debt, which takes the place of any mark that it has.
    pub(super) fn retry(&mut self, id: Id, mut debt: Debt, due: Time) {
        if self.table[id].has(Flags::MARKED) {
            if let Some(place) = self.retries.iter().rposition(|retry| retry.id == id) {
                debt = self.retries.remove(place).map_or(debt, |earlier| earlier.debt.min(debt));
            } else if let Some(place) = self.marks.iter().rposition(|mark| mark.0 == id) {
                debt = self.marks.remove(place).map_or(debt, |mark| Debt::new(mark.1).min(debt));
            }
        }
        self.table[id].flags.insert(Flags::MARKED);
        self.retries.push_back(Retry { id, debt, due });
    }

    pub(super) fn recheck(&mut self, id: Id, since: Tick, now: Time) {
        self.rechecks.push_back(Recheck { id, since, due: tick(now) });
    }

    pub(super) fn has_rechecks(&self) -> bool {
        !self.rechecks.is_empty()
    }

    pub(super) fn withhold(&mut self, now: Time) {
        self.withheld_since.get_or_insert(now);
    }

    pub(super) fn next_marked(&mut self, now: Time) -> Option<(Id, Debt)> {
        // By age, so that a few busy keys cannot keep the others waiting.
        let oldest_mark = self.marks.front().map_or(Tick::MAX, |mark| mark.1);
        let is_next = |retry: &Retry| {
            retry.debt.since <= oldest_mark
                && retry.due <= now
                && !self.table[retry.id].has(Flags::BUSY)
        };
        if let Some(place) = self.retries.iter().position(is_next) {
            return self.retries.remove(place).map(|retry| (retry.id, retry.debt));
        }
        loop {
            let (id, marked) = self.marks.pop_front()?;
            let debt = Debt::new(marked);
            if !self.table[id].has(Flags::BUSY) {
                return Some((id, debt));
            }
            self.retries.push_back(Retry { id, debt, due: now });
        }
    }

    pub(super) fn begin_sweep(&mut self, covers: Tick, is_urgent: bool, now: Time) {
        self.sweep = Some(Sweep { next: 0, end: self.table.end(), began: now, covers, is_urgent });
    }

    pub(super) fn next_swept(&mut self, now: Time) -> Option<Id> {
        while let Some(sweep) = self.sweep.as_mut().filter(|sweep| sweep.next < sweep.end) {
            let id = sweep.next;
            sweep.next += 1;
            if self.table[id].has(Flags::BUSY) {
                self.mark(id, now);
            } else if self.table.contains(id) && !self.table[id].has(Flags::MARKED) {
                return Some(id);
            }
        }
        let sweep = self.sweep.take()?;
        self.swept =
            Swept { began: tick(sweep.began), ended: tick(now), duration: now - sweep.began };
        self.pending = Some(Pending { covers: sweep.covers, until: tick(now) });
        None
    }

    /// Finds the oldest debt among the links that wait. `note_job` adds those under way.
    pub(super) fn count_debts(&mut self) {
        let marks = self.marks.front().map(|mark| Debt::new(mark.1));
        let retries = self.retries.iter().map(|retry| retry.debt);
        let rechecks = self
            .rechecks
            .iter()
            .map(|recheck| Debt { since: recheck.since, ready_since: Tick::MAX });
        self.oldest = retries.chain(rechecks).chain(marks).reduce(Debt::min);
    }

    pub(super) fn note_job(&mut self, debt: Debt) {
        self.oldest = Some(self.oldest.map_or(debt, |oldest| oldest.min(debt)));
    }

    /// The debts must have been counted.
    pub(super) fn run_timers(&mut self, needs: &Needs, now: Time) {
        while self.rechecks.front().is_some_and(|recheck| recheck.due < needs.logs_complete_until)
            && let Some(recheck) = self.rechecks.pop_front()
        {
            if self.table.contains(recheck.id) {
                self.retry(recheck.id, Debt { since: recheck.since, ready_since: tick(now) }, now);
            }
        }
        if self.withheld_since.is_some() {
            self.pending = None;
            if !needs.has_undecided_doubt {
                self.withheld_since = None;
                self.urgent_since = tick(now);
            }
        }
        if let Some(pending) = self.pending
            && self.has_paid_until(pending.until)
        {
            self.settled = self.settled.max(pending.covers);
            self.pending = None;
        }
        self.urgent_since = self.urgent_since.max(needs.urgent_since);
        self.plan_sweep(needs, now);
    }

    fn plan_sweep(&mut self, needs: &Needs, now: Time) {
        let goal = needs.goal.filter(|&goal| !self.has_reached(goal));
        let is_forced = self.urgent_since > 0 && self.urgent_since >= self.swept.began;
        if is_forced {
            self.overdue.get_or_insert(tick(now));
        } else if self.has_paid_until(self.swept.ended) {
            self.overdue = None;
        }
        if let Some(sweep) = &mut self.sweep {
            sweep.is_urgent |= is_forced || goal.is_some();
            return;
        }
        let last_cause = needs.last_gap.max(needs.last_doubt).max(self.last_listed);
        let has_gap = is_forced || last_cause >= self.swept.began;
        let rest = age(self.swept.ended, now);
        let has_doubt = needs.last_doubt >= self.swept.began;
        // The last sweep may have been slow only for the outage that caused the doubt.
        let rest_needed = self.swept.duration * if has_doubt { 1 } else { 4 };
        let has_rested =
            needs.sweeps_in_background && goal.is_none() && rest >= rest_needed.max(seconds(1));
        let is_awaited = goal.is_some_and(|goal| needs.known_until >= goal);
        // One that began in the very tick of its cause would have to be made again.
        let is_too_soon = tick(now) <= self.urgent_since.max(self.last_listed);
        let begins = match has_gap {
            // The last sweep's debts must be paid first, or a busy pool's sweeps would count for nothing.
            _ if self.pending.is_some() && !is_forced => false,
            true => (is_forced || is_awaited || has_rested) && !is_too_soon,
            false => has_rested && rest >= LONGEST_PAUSE,
        };
        if begins {
            let is_urgent = is_forced || is_awaited || has_doubt;
            self.begin_sweep(needs.known_until, is_urgent, now);
        } else if !has_gap && self.pending.is_none() {
            self.pending = Some(Pending { covers: needs.known_until, until: tick(now) });
        }
    }
}
