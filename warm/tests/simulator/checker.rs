//! A naive record of what the clients wrote, and the guarantees as checks against it.

use ketama_warm::{NEW, OLD, Side};

use crate::world::Millis;

/// Where a guarantee cannot hold. docs/warm.md has a sentence for each.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Exception {
    /// The last request left no item to compare, and its log line was lost while `warm` listened.
    LostLineWithNoItem,
    /// The last request was by the new ring, at a time when `warm` had no sign of any such.
    UnseenSwitch,
    /// The last request was by the old ring, after that had been quiet for long enough.
    LateClient,
    /// A write of `warm`'s own arrived after it was given up, and nobody heard it.
    LateWriteUnheard,
    /// A client changed the item and kept its CAS value, within a moment of a write by the other ring
    /// or with no journal.
    CasValueKept,
    /// The last request was to a server that was left out, and that `warm` never saw come back.
    UnseenReturn,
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
    pub is_unheard: bool,
    pub is_dropped: bool,
    /// Its item has gone from that server since, and not by `warm`'s doing.
    pub is_item_lost: bool,
    /// It raised a counter that the other ring had raised already.
    pub is_lost_update: bool,
}

#[derive(Default)]
pub struct Record {
    pub key: Vec<u8>,
    pub last: Last,
    pub last_request: Option<(Millis, Side)>,
    /// When each ring last wrote it.
    pub written: [Option<Millis>; 2],
    pub cas_kept: Option<Millis>,
    /// When a write of `warm`'s last arrived late, and whether that was unheard.
    pub late_write: Option<(Millis, bool)>,
    /// All that happened to it, to print.
    pub story: Vec<(Millis, String)>,
}

/// What the history as a whole has done to `warm`'s knowledge.
#[derive(Default)]
pub struct Knowledge {
    /// When its markers first said that the new ring is used.
    pub switch_seen: Option<Millis>,
    /// The end of its last copying on the operator's word, with no switch seen.
    pub word_taken_until: Millis,
    /// When it began to delete the originals.
    pub finishing: Option<Millis>,
    /// When a run ended with no last look at its logs.
    pub sudden_ends: Vec<Millis>,
    pub has_lost_agreements: bool,
    /// The servers that `--down` has named. Their moved keys become misses on both rings.
    pub left_out: Vec<usize>,
    pub unseen_returns: Vec<usize>,
    pub last_return: Option<(usize, Millis)>,
}

/// How long `warm` may take to act on a line, if its connection is in trouble.
const REACTION: Millis = 2500;

impl Record {
    pub fn accepts(&self, found: Option<&[u8]>, knowledge: &Knowledge) -> bool {
        let is_right = found == self.last.value.as_deref()
            && (!self.last.is_lost_update || knowledge.has_lost_agreements);
        found.is_none() || is_right
    }

    pub fn exception(&self, ring: Side, knowledge: &Knowledge, now: Millis) -> Option<Exception> {
        let last = &self.last;
        let is_cut_off = |time: Millis| {
            knowledge.sudden_ends.iter().any(|&end| (time..time + REACTION).contains(&end))
        };
        let has_left_no_item = last.value.is_none() || last.is_item_lost || last.expires.is_some();
        let is_unseen = last.time <= knowledge.word_taken_until
            || (ring == OLD && knowledge.switch_seen.is_none_or(|time| time + 500 > now));
        let is_beside_other_ring = |time: Millis| {
            self.written.iter().all(|it| it.is_some_and(|it| it.abs_diff(time) < REACTION))
        };
        let conditions = [
            (
                Exception::LostLineWithNoItem,
                last.was_absent && has_left_no_item && (last.is_dropped || is_cut_off(last.time)),
            ),
            (Exception::UnseenSwitch, (last.ring == NEW || last.is_lost_update) && is_unseen),
            (
                Exception::LateClient,
                last.ring == OLD && knowledge.finishing.is_some_and(|time| last.time + 1000 > time),
            ),
            (
                Exception::LateWriteUnheard,
                self.late_write.is_some_and(|(time, is_unheard)| is_unheard || is_cut_off(time)),
            ),
            (
                Exception::CasValueKept,
                self.cas_kept.is_some_and(|time| {
                    knowledge.has_lost_agreements || is_beside_other_ring(time)
                }),
            ),
            (Exception::UnseenReturn, knowledge.unseen_returns.contains(&last.node)),
        ];
        conditions.into_iter().find(|condition| condition.1).map(|condition| condition.0)
    }
}
