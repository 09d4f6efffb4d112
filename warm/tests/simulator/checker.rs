//! A naive record of what the clients wrote, and the exceptions to the guarantees as conditions on it.
//! docs/warm.md has a sentence for each.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use ketama_warm::{NEW, OLD, Side};

use crate::world::{Millis, Pid};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Exception {
    // To "the last value, or a miss".
    /// The last request left no item to compare, and its log line was lost while `warm` listened.
    LostLineWithNoItem,
    /// The last request was by the new ring, at a time when `warm` had no sign of any such.
    UnseenSwitch,
    /// The last request was by a ring that had been quiet for long enough to be given up.
    LateClient,
    /// A write of `warm`'s own arrived after it was given up, and nobody heard it.
    LateWriteUnheard,
    /// A client changed the item and kept its CAS value, within a moment of a write by the other ring
    /// or by `warm`, or between two runs.
    CasValueKept,
    /// The last request was to a server that was left out, and that `warm` never saw come back.
    UnseenReturn,
    /// The old ring reads an original that was in doubt, as it would have with no warming.
    OriginalInDoubt,

    // To "never worse than not warming".
    /// A full server evicted one of the key's items.
    Evicted,
    /// Both rings were in use, and the two items could not be ordered, so the copy was deleted.
    Unordered,
    /// A client came back to a ring whose items had been deleted when the change ended or began again.
    Returned,
    /// `add` or `incr` had another outcome, because the item was there.
    OtherOutcome,
    /// A client found an item that a write by the other ring had yet to reach.
    NotYetCarried,
    /// The item was within two seconds of its end.
    AboutToExpire,
    /// One of the key's servers was left out with `--down`, and its ring had been in use.
    LeftOut,
}

/// A client's last write or delete of a key.
#[derive(Clone, Debug, Default)]
pub struct Last {
    pub time: Millis,
    pub ring: Side,
    pub node: usize,
    pub value: Option<Vec<u8>>,
    pub expires: Option<Millis>,
    /// Its server had no item before it, or before the unheard requests that led up to it.
    pub was_absent: bool,
    /// The markers said that its ring was not in use.
    pub is_by_unused_ring: bool,
    pub is_unheard: bool,
    pub is_dropped: bool,
    /// Its item has gone from that server since, and not by `warm`'s doing.
    pub is_item_lost: bool,
    /// It raised a counter that the other ring had raised already.
    pub is_lost_update: bool,
    /// It was a flush by the new ring, which must not cost the old ring this value.
    pub flushed: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct Record {
    pub key: Vec<u8>,
    pub last: Last,
    pub last_request: Option<(Millis, Side)>,
    /// When each ring last wrote it.
    pub written: [Option<Millis>; 2],
    pub cas_kept: Option<Millis>,
    /// When `warm` first wrote over the item whose CAS value was kept.
    pub overwritten: Option<Millis>,
    /// When a write of `warm`'s last arrived late, and whether that was unheard.
    pub late_write: Option<(Millis, bool)>,
    /// When each ring last named it.
    pub asked: [Option<Millis>; 2],
    /// Why each ring may lack what it would have had with no warming, until it next writes the key.
    pub excuse: [Option<Exception>; 2],
    /// Since its items were last made alike, both rings have named it at about the same time, or a
    /// fault has kept `warm` from ordering it.
    pub is_unordered: bool,
    /// Its original has a new CAS value, which looks like a write, since its items were last made alike.
    pub is_renumbered: bool,
    /// The new ring wrote it after an abort, and the next run was told that such items are not ours.
    pub is_left_behind: bool,
    /// All that happened to it, to print.
    pub story: Vec<(Millis, String)>,
}

/// What the history as a whole has done to `warm`'s knowledge.
#[derive(Default)]
pub struct Knowledge {
    /// When its markers first said that the new ring is used.
    pub switch_seen: Option<Millis>,
    /// The runs whose markers have said so. A run that found no marker knows nothing of the others.
    pub switch_seen_by: BTreeSet<Pid>,
    /// The last time at which it had no sign of a switch.
    pub unswitched_until: Millis,
    /// When each ring was last in use, by its markers.
    pub in_use_until: [Millis; 2],
    /// When each ring last asked for a moved key, which the markers tell only later.
    pub last_asked: [Millis; 2],
    /// The parts whose last marker said that a ring is not in use, with that ring.
    pub unused: BTreeSet<(u8, Side)>,
    /// When it began to delete one ring's items, and the ring that it keeps.
    pub ending: Option<(Millis, Side)>,
    /// When a run ended with no last look at its logs.
    pub sudden_ends: Vec<Millis>,
    /// When the only run was one that ended before it could record what it had heard.
    pub unrecorded: Vec<RangeInclusive<Millis>>,
    /// The last time at which a fault kept it from hearing or reaching a server, or no run was ready.
    pub troubled_until: Millis,
    /// When that trouble began.
    pub troubled_since: Millis,
    pub has_resumed: bool,
    /// A server gave its items new CAS values while no run was ready.
    pub has_renumbered_unseen: bool,
    pub has_read_by_hand: bool,
    /// The servers that `--down` has named. Their moved keys become misses on both rings.
    pub left_out: Vec<usize>,
    /// When a server first stopped.
    pub first_stop: Option<Millis>,
    pub unseen_returns: Vec<usize>,
    pub last_return: Option<(usize, Millis)>,
}

/// How long `warm` may take to act on a line, if its connection is in trouble.
const REACTION: Millis = 2500;
/// How long it may take to make up for a fault: to listen, to list and to sweep.
const RECOVERY: Millis = 8000;
/// How long it may take to find out whether a request that missed was a delete, with faults.
const ORDERING: Millis = 6000;

impl Knowledge {
    pub fn finishing(&self) -> Option<Millis> {
        self.ending.filter(|ending| ending.1 == NEW).map(|ending| ending.0)
    }

    pub fn note_trouble(&mut self, now: Millis, until: Millis) {
        if now > self.troubled_until + RECOVERY || self.troubled_until == 0 {
            self.troubled_since = now;
        }
        self.troubled_until = self.troubled_until.max(until).max(1);
    }

    pub fn is_unused(&self, ring: Side) -> bool {
        self.unused.iter().any(|&(_, unused)| unused == ring)
    }

    fn has_recent_trouble(&self, now: Millis) -> bool {
        self.troubled_until > 0 && now <= self.troubled_until + RECOVERY
    }

    /// Whether a recent fault began while that ring was in use.
    pub fn is_in_doubt_about(&self, ring: Side, now: Millis) -> bool {
        let in_use_until = self.in_use_until[ring].max(self.last_asked[ring]);
        self.has_recent_trouble(now) && self.troubled_since <= in_use_until + REACTION
    }
}

impl Record {
    pub fn accepts(&self, found: Option<&[u8]>, knowledge: &Knowledge) -> bool {
        let is_right = found == self.last.value.as_deref()
            && (!self.last.is_lost_update || knowledge.has_resumed);
        found.is_none() || is_right
    }

    /// Whether both rings have named the key within the time that `warm` may take to order them.
    pub fn is_contested(&self, now: Millis) -> bool {
        self.asked.iter().all(|asked| asked.is_some_and(|asked| now < asked + ORDERING))
    }

    /// Why a ring may read another value than the last.
    pub fn exception(&self, ring: Side, knowledge: &Knowledge) -> Option<Exception> {
        let last = &self.last;
        let is_cut_off = |time: Millis| {
            knowledge.sudden_ends.iter().any(|&end| (time..time + REACTION).contains(&end))
        };
        let has_left_no_item = last.value.is_none() || last.is_item_lost || last.expires.is_some();
        let is_new_rings = last.ring == NEW || last.is_lost_update;
        let is_beside_other_ring = |time: Millis| {
            self.written.iter().all(|it| it.is_some_and(|it| it.abs_diff(time) < REACTION))
        };
        let is_crossed =
            |time: Millis| self.overwritten.is_some_and(|it| (time..time + REACTION).contains(&it));
        let is_late = |(time, kept): (Millis, Side)| last.ring != kept && last.time + 1000 > time;
        let is_unrecorded =
            last.is_unheard || knowledge.unrecorded.iter().any(|life| life.contains(&last.time));
        let is_by_unused_ring =
            last.is_by_unused_ring || last.time > knowledge.in_use_until[last.ring];
        let was_given_up = is_by_unused_ring && is_unrecorded;
        let conditions = [
            (
                Exception::LostLineWithNoItem,
                last.was_absent && has_left_no_item && (last.is_dropped || is_cut_off(last.time)),
            ),
            (Exception::UnseenSwitch, is_new_rings && last.time <= knowledge.unswitched_until),
            (
                Exception::LateClient,
                knowledge.ending.is_some_and(is_late) || was_given_up || self.is_left_behind,
            ),
            (
                Exception::LateWriteUnheard,
                self.late_write.is_some_and(|(time, is_unheard)| is_unheard || is_cut_off(time)),
            ),
            (
                Exception::CasValueKept,
                self.cas_kept.is_some_and(|time| {
                    knowledge.has_resumed || is_beside_other_ring(time) || is_crossed(time)
                }),
            ),
            (Exception::UnseenReturn, knowledge.unseen_returns.contains(&last.node)),
            (Exception::OriginalInDoubt, ring == OLD && is_new_rings && self.is_unordered),
        ];
        conditions.into_iter().find(|condition| condition.1).map(|condition| condition.0)
    }
}
