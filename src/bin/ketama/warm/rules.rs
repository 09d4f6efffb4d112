//! What to do about a key that was copied, given what its two servers hold now.

use super::ledger::{Entry, State};
use super::pool::now;
use crate::memcached::meta::Item;

/// Servers' clocks tick in whole seconds, and apart.
const CLOCK_SLACK: u64 = 3;

pub struct Situation {
    /// Clients have switched, so the new server has the last word.
    pub is_finish: bool,
    /// A server that has restarted counts its CAS values afresh.
    pub has_source_restarted: bool,
    pub has_destination_restarted: bool,
}

pub enum Verdict {
    Keep,
    /// Over the item with this CAS value.
    Recopy(u64),
    Delete(u64),
    /// The new server has nothing.
    Missing,
    /// A client has written to the new server.
    Theirs {
        has_source_changed: bool,
    },
}

pub fn expiry_of(item: &Item) -> u64 {
    item.lifetime.map_or(0, |seconds| now() + seconds)
}

pub fn judge(
    entry: &Entry,
    original: Option<&Item>,
    copy: Option<&Item>,
    situation: &Situation,
) -> Verdict {
    let Some(copy) = copy else { return Verdict::Missing };
    let is_original_same = original.map_or(entry.is_retired, |original| {
        original.cas == entry.source_cas && !situation.has_source_restarted
    });
    let is_pending = entry.state == State::Pending;
    let looks_ours = copy.cas == entry.copy_cas;
    if !looks_ours && !is_pending {
        return Verdict::Theirs { has_source_changed: !is_original_same };
    }
    if situation.is_finish && (!looks_ours || situation.has_destination_restarted) {
        // It is ours or a client's. Only if ours would be current is either one right.
        return if is_original_same { Verdict::Keep } else { Verdict::Delete(copy.cas) };
    }
    // A touch changes the lifetime but not the CAS value.
    let was_touched = |item| expiry_of(item).abs_diff(entry.expires) > CLOCK_SLACK;
    match original {
        None if entry.is_retired => Verdict::Keep,
        None => Verdict::Delete(copy.cas),
        Some(_) if is_pending || !is_original_same => Verdict::Recopy(copy.cas),
        Some(original) if was_touched(original) && !was_touched(copy) => Verdict::Recopy(copy.cas),
        Some(_) => Verdict::Keep,
    }
}
