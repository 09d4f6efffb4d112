//! When to tell the operator how the run goes, and what has been said already.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::notice::Event;
use crate::pool::Node;
use crate::time::{Time, seconds};

const STATUS_INTERVAL: Duration = seconds(2);
const PROGRESS_INTERVAL: Duration = seconds(3);

/// The warnings that a run gives only once.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum Once {
    LinesDropped,
    WrongRing,
    SwitchedEarly,
    CopiesMissing,
    CrawlerBusy(Node),
}

enum Activity {
    Task { name: &'static str, began: Time, swept_before: u64 },
    Following { since: Time },
    Silent,
}

pub struct Reporter {
    activity: Activity,
    next_line: Time,
    said: BTreeSet<Once>,
}

/// How far the present task has come.
pub enum Count {
    Listed { done: u64, total: u64 },
    Swept { in_all: u64, left: u64 },
}

impl Default for Reporter {
    fn default() -> Self {
        Self {
            activity: Activity::Task { name: "connecting", began: Time::ZERO, swept_before: 0 },
            next_line: PROGRESS_INTERVAL,
            said: BTreeSet::new(),
        }
    }
}

impl Reporter {
    pub fn begin_task(&mut self, name: &'static str, swept_before: u64, now: Time) {
        self.activity = Activity::Task { name, began: now, swept_before };
    }

    pub fn begin_following(&mut self, now: Time) {
        self.activity = Activity::Following { since: now };
        self.next_line = now + STATUS_INTERVAL;
    }

    pub fn fall_silent(&mut self) {
        self.activity = Activity::Silent;
    }

    pub fn following_since(&self) -> Option<Time> {
        match self.activity {
            Activity::Following { since } => Some(since),
            Activity::Task { .. } | Activity::Silent => None,
        }
    }

    pub fn is_new(&mut self, warning: Once) -> bool {
        self.said.insert(warning)
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.next_line
    }

    pub fn note_status(&mut self, now: Time) {
        self.next_line = now + STATUS_INTERVAL;
    }

    pub fn progress(&mut self, count: Count, now: Time) -> Option<Event> {
        let Activity::Task { name, began, swept_before } = self.activity else { return None };
        self.next_line = now + PROGRESS_INTERVAL;
        let (done, total) = match count {
            Count::Listed { done, total } => (done, total.max(done)),
            Count::Swept { in_all, left } => (in_all - swept_before, in_all - swept_before + left),
        };
        let is_under_way = done > 0 && total > done;
        let left = is_under_way.then(|| (now - began).mul_f64((total - done) as f64 / done as f64));
        Some(Event::Progress { task: name, done, total, left })
    }
}
