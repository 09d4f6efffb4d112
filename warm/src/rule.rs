//! The one rule that settles a moved key, from what its two servers hold now and what they last
//! agreed on. It knows nothing of sockets, files or clocks.
//!
//! A side has *changed* if its value differs from the agreed one, or if its item was removed.
//!
//! | Changed | Carrying one way | Carrying both ways |
//! |---|---|---|
//! | Neither | Carry a new lifetime, or fill a vacancy | The same, in both directions |
//! | Old | Carry its value or absence to the new | The same |
//! | New | It stands | Carry it back |
//! | Both | The new stands, as it was written after the switch | In doubt: either may be later |
//!
//! Once clients have used both rings at the same time, "Both" is in doubt in either column. So is
//! any change on the new side while no client is known to use it. In doubt, the copy goes at once.
//! The original goes only when carrying both ways; until then it is *barred* from being copied.

use crate::side::{NEW, OLD, SIDES, Side, other};

/// Servers' clocks tick in whole seconds, and apart.
const CLOCK_SLACK: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub struct Item {
    /// From [`version_of`].
    pub version: u32,
    /// Of the value and the flags.
    pub digest: u64,
    /// In seconds since 1970; 0 for never.
    pub expires: u32,
    /// Whether `incr` would work on it.
    pub is_number: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Found {
    Item(Item),
    /// Marked stale, or only holding a place. It counts as deleted, but is not written over.
    Invalid,
    Absent,
}

/// The default is that neither side held the key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, packed(4))]
pub struct Agreement {
    pub digest: u64,
    /// 0 for a side that held nothing.
    pub versions: [u32; 2],
    pub expires: u32,
}

/// The same for all keys.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// A client was seen to use the new ring, or the operator says that all do.
    pub is_new_ring_in_use: bool,
    /// Only if the new ring is in use.
    pub carries_both_ways: bool,
    /// Clients may have used both rings at once, so a write on the new side need not be the later.
    pub is_mixed: bool,
    /// The old ring has gone quiet, and the originals are being deleted.
    pub deletes_originals: bool,
}

/// What else is known of one key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// A client has named the key there since the last look.
    pub asked: [bool; 2],
    /// A client may have removed it there unheard.
    pub doubted: [bool; 2],
    /// A write of ours that got no answer may have arrived there unheard.
    pub unsure: [bool; 2],
    pub is_in_doubt: bool,
    pub is_barred: bool,
    /// An earlier run's agreement is lost. With whether the new side's item is known to be the later.
    pub lost_agreement: Option<bool>,
    /// With that: both items were written since they were last known to be settled.
    pub are_both_recent: bool,
    /// Clients of both rings write to one of the two servers.
    pub is_shared: bool,
    /// A copy that was evicted is worth making again.
    pub may_refill: bool,
}

/// For the report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Why {
    Alike,
    Carried,
    WrittenOnNew,
    WrittenOnBoth,
    MissingOnNew,
    InDoubt,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// The items as they are become the agreement.
    Agree,
    /// So does the agreement stay, and the next look finds the same.
    Leave,
    /// The new side's item stands, and the original is barred.
    Bar,
    /// The other side's item to this side.
    CopyTo(Side),
    /// What is there of these. An original that stays is barred.
    Delete([bool; 2]),
}

pub fn digest_of(value: &[u8], flags: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(value, flags)
}

/// A CAS value in less room, which is not mistaken for one from before a restart. Never 0.
pub fn version_of(cas: u64, process: u64) -> u32 {
    let mixed = cas.wrapping_add(process.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 7);
    (mixed as u32 ^ (mixed >> 32) as u32).max(1)
}

fn ends_alike(one: u32, other: u32) -> bool {
    (one == 0) == (other == 0) && one.abs_diff(other) <= CLOCK_SLACK
}

impl Found {
    pub fn item(self) -> Option<Item> {
        if let Self::Item(item) = self { Some(item) } else { None }
    }
}

impl Agreement {
    /// Of items that have one value.
    pub fn of(items: [Option<Item>; 2]) -> Self {
        let Some(first) = items[OLD].or(items[NEW]) else { return Self::default() };
        let versions = items.map(|item| item.map_or(0, |item| item.version));
        Self { digest: first.digest, versions, expires: first.expires }
    }

    pub fn holds(&self, side: Side) -> bool {
        self.versions[side] != 0
    }

    /// A new CAS value alone is no change, since memcached renumbers the items that it moves in
    /// memory. Nor is the same one proof of none, since a client can set it.
    pub fn differs(&self, side: Side, item: &Item) -> bool {
        !self.holds(side) || item.digest != { self.digest }
    }
}

pub fn decide(
    agreed: Agreement,
    found: [Found; 2],
    evidence: &Evidence,
    policy: Policy,
) -> (Action, Why) {
    let items = found.map(Found::item);
    let in_doubt = (Action::Delete([policy.carries_both_ways, true]), Why::InDoubt);
    if items.iter().all(Option::is_none) {
        return (Action::Agree, Why::Alike);
    } else if evidence.is_in_doubt {
        return in_doubt;
    }
    let changed = changed_sides(agreed, found, evidence, policy);
    if let [Some(old), Some(new)] = items
        && old.digest == new.digest
    {
        // Two counters that were each raised by one are equal, and both wrong; and so with `append`.
        let may_be_coincidence = (changed == [true, true] || evidence.are_both_recent)
            && (old.is_number || agreed != Agreement::default())
            && !evidence.is_shared
            && (evidence.lost_agreement.is_none() || evidence.are_both_recent);
        // Without a lost run's copying to explain it, a switch may have gone unheard.
        let may_be_clients = policy.is_new_ring_in_use || evidence.lost_agreement.is_none();
        return match may_be_coincidence && policy.is_mixed && may_be_clients {
            true => in_doubt,
            false => settle_lifetimes(agreed, [old, new], policy),
        };
    }
    // A side with a new CAS value may have been given its old value again, and later.
    let may_have_changed = |side: Side| {
        let is_renumbered =
            |item: Item| agreed.holds(side) && item.version != agreed.versions[side];
        changed[side] || items[side].is_some_and(is_renumbered)
    };
    // An original may have been barred just after a write that we had not yet heard.
    let is_conflict = SIDES.into_iter().any(|side| changed[side] && may_have_changed(other(side)))
        || (evidence.is_barred && evidence.asked[OLD] && items.iter().all(Option::is_some));
    let is_unsure = SIDES.into_iter().any(|side| evidence.unsure[side] && changed[side])
        || (evidence.lost_agreement == Some(false) && items.iter().all(Option::is_some));
    let carry_to = |side: Side| match (items[other(side)], found[side]) {
        (Some(_), Found::Invalid) => in_doubt,
        (Some(_), _) => (Action::CopyTo(side), Why::Carried),
        (None, _) => (Action::Delete([side == OLD, side == NEW]), Why::Carried),
    };
    match changed {
        _ if is_unsure || (is_conflict && policy.is_mixed) => in_doubt,
        [true, false] => carry_to(NEW),
        [_, true] if policy.carries_both_ways => carry_to(OLD),
        [_, true] if items[NEW].is_none() => (
            Action::Delete([false, true]),
            if agreed.holds(NEW) { Why::MissingOnNew } else { Why::InDoubt },
        ),
        [_, true] if !policy.is_new_ring_in_use => in_doubt,
        [has_old_changed, true] => (
            if items[OLD].is_some() { Action::Bar } else { Action::Leave },
            if has_old_changed { Why::WrittenOnBoth } else { Why::WrittenOnNew },
        ),
        [false, false] => match items {
            [Some(_), None] if evidence.may_refill => carry_to(NEW),
            [Some(_), None] => (Action::Agree, Why::MissingOnNew),
            [None, _] => (Action::Leave, Why::Alike),
            [Some(_), Some(_)] => in_doubt,
        },
    }
}

fn changed_sides(
    agreed: Agreement,
    found: [Found; 2],
    evidence: &Evidence,
    policy: Policy,
) -> [bool; 2] {
    let is_suspect = |side: Side| evidence.asked[side] || evidence.doubted[side];
    let old = match found[OLD] {
        Found::Item(item) => agreed.differs(OLD, &item),
        Found::Invalid => true,
        Found::Absent if policy.deletes_originals => {
            evidence.asked[OLD] || (agreed.holds(OLD) && (policy.is_mixed || evidence.doubted[OLD]))
        }
        // An eviction counts as a delete. Only a finish has counters from which to tell them apart.
        Found::Absent if agreed.holds(OLD) => {
            is_suspect(OLD) || policy.is_mixed || !policy.is_new_ring_in_use
        }
        Found::Absent => is_suspect(OLD) && policy.is_mixed,
    };
    let new = match found[NEW] {
        Found::Item(item) => agreed.differs(NEW, &item),
        Found::Invalid => true,
        Found::Absent => {
            is_suspect(NEW)
                || (evidence.is_barred && !old)
                || (agreed.holds(NEW) && policy.carries_both_ways)
        }
    };
    match (evidence.lost_agreement, found.map(Found::item)) {
        (Some(true), [Some(_), Some(_)]) => [false, true],
        // The original may have been deleted after this copy was made.
        (Some(false), [None, Some(_)]) if !policy.deletes_originals => [true, false],
        _ => [old, new],
    }
}

/// Both sides have one value. A touch changes an item's lifetime, but not its CAS value.
fn settle_lifetimes(agreed: Agreement, [old, new]: [Item; 2], policy: Policy) -> (Action, Why) {
    let was_touched = [old, new]
        .map(|item| agreed == Agreement::default() || !ends_alike(agreed.expires, item.expires));
    let end = |item: Item| item.expires.wrapping_sub(1);
    let to = match was_touched {
        _ if ends_alike(old.expires, new.expires) => return (Action::Agree, Why::Alike),
        [true, false] => NEW,
        _ if !policy.is_new_ring_in_use => NEW,
        _ if !policy.carries_both_ways => {
            // Unless the value is agreed, a later write to the original would look like a conflict.
            let is_agreed = !agreed.differs(OLD, &old) && !agreed.differs(NEW, &new);
            return (if is_agreed { Action::Leave } else { Action::Agree }, Why::Alike);
        }
        [false, true] => OLD,
        // An early end is only a miss.
        _ if end(old) < end(new) => NEW,
        _ => OLD,
    };
    (Action::CopyTo(to), Why::Carried)
}
