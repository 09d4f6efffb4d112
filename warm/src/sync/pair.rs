//! One pair of servers: its links, those that wait for a job, and how far it has been settled.
//!
//! The log *marks* links. After a gap in either log, a *sweep* goes through all of them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::pool::Ends;
use crate::table::{BUSY, Id, MARKED, Table};
use crate::time::{Tick, Time, age, seconds, tick};

/// With no gap to make up for, a sweep only forgets the keys that have expired.
const LONGEST_PAUSE: Duration = seconds(60);

pub struct Sweep {
    pub next: Id,
    pub end: Id,
    began: Time,
    covers: Tick,
    /// Something waits for it, so it goes at full speed.
    pub is_urgent: bool,
}

/// What the pair's two servers, and the run as a whole, ask of it.
pub struct SweepNeeds {
    pub last_gap: Tick,
    pub last_doubt: Tick,
    /// Each link must be looked at after this, and at once.
    pub urgent_since: Tick,
    /// Each key that was stored before this has a link.
    pub known_until: Tick,
    pub goal: Option<Tick>,
    pub sweeps_in_background: bool,
}

pub struct Pair {
    pub ends: Ends,
    pub table: Table,
    /// With when each was marked, in that order.
    pub marks: VecDeque<(Id, Tick)>,
    /// Marks whose job must wait until the given time, or for another to end.
    pub retries: VecDeque<(Id, Tick, Time)>,
    pub sweep: Option<Sweep>,
    pub sweep_duration: Duration,
    pub is_queued: bool,
    /// Since when a sweep that cannot wait has been due, until its jobs have all ended.
    pub overdue: Option<Tick>,
    /// When the oldest mark was made whose job has not ended.
    pub oldest_mark: Option<Tick>,
    /// When a listing last added a link, which only a sweep reaches.
    pub last_listed: Tick,
    /// All that happened before this has been settled.
    pub settled: Tick,
    /// When the last whole sweep began, and ended.
    swept: [Tick; 2],
    /// `settled` becomes the first once the marks up to the second have been worked off.
    pending: Option<[Tick; 2]>,
}

impl Pair {
    pub fn new(ends: Ends) -> Self {
        Self {
            ends,
            table: Table::default(),
            marks: VecDeque::new(),
            retries: VecDeque::new(),
            sweep: None,
            sweep_duration: Duration::ZERO,
            is_queued: false,
            overdue: None,
            oldest_mark: None,
            last_listed: 0,
            settled: 0,
            swept: [0; 2],
            pending: None,
        }
    }

    pub fn has_work(&self) -> bool {
        !self.marks.is_empty() || !self.retries.is_empty() || self.sweep.is_some()
    }

    pub fn has_reached(&self, goal: Tick) -> bool {
        self.settled >= goal && self.swept[0] > self.last_listed
    }

    pub fn mark(&mut self, id: Id, now: Time) {
        if !self.table[id].has(MARKED) {
            self.table[id].flags |= MARKED;
            self.marks.push_back((id, tick(now)));
        }
    }

    pub fn next_marked(&mut self, now: Time) -> Option<(Id, Tick)> {
        let is_due = |&(id, _, due): &(Id, Tick, Time)| due <= now && !self.table[id].has(BUSY);
        // By age, so that a few busy keys cannot keep the others waiting.
        let is_older =
            |retry: &(Id, Tick, Time)| self.marks.front().is_none_or(|mark| retry.1 <= mark.1);
        if let Some(place) = self.retries.iter().position(|retry| is_older(retry) && is_due(retry))
        {
            return self.retries.remove(place).map(|(id, marked, _)| (id, marked));
        }
        loop {
            let (id, marked) = self.marks.pop_front()?;
            if !self.table[id].has(BUSY) {
                return Some((id, marked));
            }
            self.retries.push_back((id, marked, now));
        }
    }

    pub fn begin_sweep(&mut self, covers: Tick, is_urgent: bool, now: Time) {
        self.sweep = Some(Sweep { next: 0, end: self.table.end(), began: now, covers, is_urgent });
    }

    pub fn next_swept(&mut self, now: Time) -> Option<Id> {
        while let Some(sweep) = self.sweep.as_mut().filter(|sweep| sweep.next < sweep.end) {
            let id = sweep.next;
            sweep.next += 1;
            if self.table[id].has(BUSY) {
                self.mark(id, now);
            } else if self.table.contains(id) && !self.table[id].has(MARKED) {
                return Some(id);
            }
        }
        let sweep = self.sweep.take()?;
        (self.swept, self.sweep_duration) = ([tick(sweep.began), tick(now)], now - sweep.began);
        self.pending = Some([sweep.covers, tick(now)]);
        None
    }

    /// `oldest_mark` must be up to date.
    pub fn run_timers(&mut self, needs: &SweepNeeds, now: Time) {
        if let Some([covers, _]) =
            self.pending.take_if(|it| self.oldest_mark.is_none_or(|oldest| oldest > it[1]))
        {
            self.settled = self.settled.max(covers);
        }
        let goal = needs.goal.filter(|&goal| !self.has_reached(goal));
        let is_forced = needs.urgent_since >= self.swept[0] && needs.urgent_since > 0;
        let is_unended = self.oldest_mark.is_some_and(|oldest| oldest <= self.swept[1]);
        self.overdue = if is_forced {
            self.overdue.or(Some(tick(now)))
        } else {
            self.overdue.filter(|_| is_unended)
        };
        if let Some(sweep) = &mut self.sweep {
            sweep.is_urgent |= is_forced || goal.is_some();
            return;
        }
        let has_gap = is_forced || needs.last_gap.max(self.last_listed) >= self.swept[0];
        let rest = age(self.swept[1], now);
        let is_pause_over = needs.sweeps_in_background
            && goal.is_none()
            && rest >= (4 * self.sweep_duration).max(seconds(1));
        let is_awaited = goal.is_some_and(|goal| needs.known_until >= goal);
        let begins = match has_gap {
            // Its marks must be worked off first, or a busy pool's sweeps would count for nothing.
            _ if self.pending.is_some() && !is_forced => false,
            // One that began in the very tick of its cause would have to be made again.
            true => {
                (is_forced || is_awaited || is_pause_over)
                    && tick(now) > needs.urgent_since.max(self.last_listed)
            }
            false => is_pause_over && rest >= LONGEST_PAUSE,
        };
        if begins {
            let is_urgent = is_forced || is_awaited || needs.last_doubt >= self.swept[0];
            self.begin_sweep(needs.known_until, is_urgent, now);
        } else if !has_gap && self.pending.is_none() {
            self.pending = Some([needs.known_until, tick(now)]);
        }
    }
}
