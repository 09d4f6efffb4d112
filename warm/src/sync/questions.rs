//! What only the servers' counters can answer, once their logs have caught up.
//!
//! In a log, deleting an absent key looks just like reading it. We take such a line for a read, so
//! that a read never costs an item. It leaves a *question*: did the server count a delete just then?
//! An item that has gone or changed with no line leaves another: is that line still on its way?

use std::collections::BTreeMap;

use crate::server::epoch::Last;
use crate::side::Side;
use crate::table::{Id, Moment};
use crate::time::{Span, Tick, tick};

/// Requests on a side that, as far as we knew, had no item.
#[derive(Clone, Copy)]
pub struct Question {
    pub first: Tick,
    pub last: Moment,
    /// One of them did find an item, so any delete counts, and not only one that missed.
    has_found_item: bool,
    /// It can be answered once both logs are complete beyond this.
    due: Option<Tick>,
}

/// A change that no line explains.
#[derive(Clone, Copy)]
struct Unexplained {
    has_item: bool,
    first_seen: Tick,
}

#[derive(Default)]
pub struct Questions {
    requests: BTreeMap<(Id, Side), Question>,
    unexplained: BTreeMap<(Id, Side), Unexplained>,
}

impl Question {
    pub fn is_due(&self, logs_complete_until: Tick) -> bool {
        self.due.is_some_and(|due| due < logs_complete_until)
    }

    /// Whether one of the requests may have been a delete, which no later store has made moot.
    pub fn may_be_delete(&self, counted: Last, stored_at: Moment) -> bool {
        let last_delete = if self.has_found_item { counted.delete } else { 0 };
        counted.missed_delete.max(last_delete) >= self.first && stored_at <= self.last
    }
}

impl Questions {
    pub fn note_request(&mut self, id: Id, side: Side, has_found_item: bool, time: Span) {
        let first = tick(time.earliest);
        let last = Moment::of(time.latest);
        let new = Question { first, last, has_found_item, due: None };
        let question = self.requests.entry((id, side)).or_insert(new);
        question.first = question.first.min(first);
        question.last = question.last.max(last);
        question.has_found_item |= has_found_item;
    }

    /// A store makes the misses before it moot, and its own look-up may be one of them.
    pub fn note_store(&mut self, id: Id, side: Side, time: Span) {
        let is_moot = |question: Question| {
            !question.has_found_item && question.last <= Moment::of(time.latest)
        };
        if self.about(id, side).is_some_and(is_moot) {
            self.dismiss(id, side);
        }
    }

    pub fn about(&self, id: Id, side: Side) -> Option<Question> {
        self.requests.get(&(id, side)).copied()
    }

    pub fn is_open(&self, id: Id) -> bool {
        self.about(id, 0).is_some() || self.about(id, 1).is_some()
    }

    pub fn dismiss(&mut self, id: Id, side: Side) {
        self.requests.remove(&(id, side));
    }

    /// Returns whether it has only now got a time to be answered at.
    pub fn set_due(&mut self, id: Id, side: Side, now: Tick) -> bool {
        let Some(question) = self.requests.get_mut(&(id, side)) else { return false };
        let is_new = question.due.is_none();
        question.due.get_or_insert(now);
        is_new
    }

    /// It was due, and the counters showed no delete. Only the requests since then remain in question.
    pub fn note_answered(&mut self, id: Id, side: Side) {
        let Some(question) = self.requests.get_mut(&(id, side)) else { return };
        match question.due.take() {
            Some(due) if question.last.tick() > due => question.first = due,
            _ => self.dismiss(id, side),
        }
    }

    /// When that side was first found changed in this way, with no line to explain it.
    pub fn unexplained_since(&mut self, id: Id, side: Side, has_item: bool, now: Tick) -> Tick {
        let found = Unexplained { has_item, first_seen: now };
        let known = self.unexplained.entry((id, side)).or_insert(found);
        // An item that appears or vanishes is a new change, so its wait starts again.
        if known.has_item != has_item {
            *known = found;
        }
        known.first_seen
    }

    pub fn forget_unexplained(&mut self, id: Id) {
        self.unexplained.remove(&(id, 0));
        self.unexplained.remove(&(id, 1));
    }
}
