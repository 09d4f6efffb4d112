//! The rule for one moved key. It knows nothing of sockets, files or clocks.
//!
//! The key's item on its old server is the *original*, and that on its new server the *copy*. The
//! *agreement* is what the two servers held when we last made them alike. Each side gets a [`State`]
//! against that agreement, and [`decide`] takes the first row that fits:
//!
//! | The two sides | Action |
//! |---|---|
//! | Neither has an item | Agree |
//! | One is `Unknown` | Doubt |
//! | They are equal, unless both raised a counter or appended | Agree, or carry a lifetime |
//! | Both have changed | Doubt |
//! | One has changed | Carry its value, or its absence, to the other |
//! | Neither has changed | Fill an empty side, if that is worth it |
//!
//! In *doubt*, a side that is *trusted* wins: one whose ring has been the only one in use. With no
//! such side the copy is deleted, since a miss is better than a stale value. The original stays, so
//! the old ring fares as it would have with no warming. It is *barred* from being copied until a
//! client replaces it.
//!
//! So the rule deletes an original in three cases:
//! - A client of the new ring has deleted the key.
//! - The new side is trusted, and has no item.
//! - The original is a write of ours that may have undone a delete.
//!
//! `sync/writes.rs` lists the deletes that do not come from the rule.

use crate::side::{NEW, OLD, SIDES, Side, other};

/// Servers' clocks tick in whole seconds, and apart.
pub const CLOCK_SLACK: u32 = 2;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Item {
    pub version: Version,
    /// Of the value and the flags.
    pub digest: u64,
    /// In seconds since 1970; 0 for never.
    pub expires: u32,
    /// Whether `incr` would work on it.
    pub is_number: bool,
}

/// A CAS value in less room.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Version(u32);

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Found {
    Item(Item),
    /// A client has marked the item stale, which counts as deleting it.
    Stale,
    Absent,
}

/// The default is that neither side held the key.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[repr(C, packed(4))]
pub struct Agreement {
    pub digest: u64,
    pub versions: [Version; 2],
    pub expires: u32,
}

/// The most that a server's log has told of the key since the last look. A read, a delete, an `incr`
/// and a `touch` all look the same there.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Heard {
    #[default]
    Nothing,
    /// A request found no item.
    Missed,
    /// A request found an item, and may have read, changed or deleted it.
    Found,
    /// A client stored a whole value.
    Stored,
}

/// Why a server has no item.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Absence {
    /// It never had one, or it evicted it, or the item expired.
    Innocent,
    Deleted,
    /// A client may have deleted the key, or written a value that is now lost.
    Unknown,
}

/// What has become of one side since the agreement.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum State {
    Same,
    /// The same value with a new CAS value. A client may have stored it again, or memcached may
    /// have moved it in memory.
    Renumbered,
    Written,
    Removed,
    /// It has no item, and no client is the cause.
    Empty,
    Unknown,
}

/// All that the rule is told of one side.
#[derive(Clone, Copy, Debug)]
pub struct Look {
    pub item: Option<Item>,
    pub state: State,
    pub heard: Heard,
}

/// All that the rule is told of one key.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub agreed: Agreement,
    pub sides: [Look; 2],
    pub original: Original,
    pub refill: Refill,
    pub policy: Policy,
    /// This side is right in any doubt. The other side's ring is not in use, so whatever has
    /// changed there is our own doing.
    pub trusted: Option<Side>,
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Original {
    Sound,
    /// It may be stale.
    Barred,
    /// We wrote it, and may have undone a client's delete.
    Revived,
}

/// Whether an item that a server has dropped is worth copying again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refill {
    Wanted,
    /// A full server would only evict another item for it.
    Unwanted,
}

/// The same for all keys.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Policy {
    /// No client is known to have used the new ring.
    BeforeSwitch,
    BothWays,
    /// The rule changes only this side. The other side's items are deleted once they are settled.
    EndingOn(Side),
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Action {
    /// The items as they are become the agreement.
    Agree,
    /// The agreement stays, so the next look finds the same.
    Leave,
    /// The other side's item to this side.
    CopyTo(Side),
    /// This side's item, since the other side has none.
    Delete(Side),
    /// Delete the copy, and bar the original.
    Doubt,
    DeleteBoth,
}

/// The sides whose items an action deletes.
pub fn deleted_by(action: Action) -> &'static [Side] {
    match action {
        Action::Delete(OLD) => &[OLD],
        Action::Delete(_) | Action::Doubt => &[NEW],
        Action::DeleteBoth => &SIDES,
        Action::Agree | Action::Leave | Action::CopyTo(_) => &[],
    }
}

pub fn digest_of(value: &[u8], flags: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(value, flags)
}

pub fn ends_alike(one: u32, other: u32) -> bool {
    (one == 0) == (other == 0) && one.abs_diff(other) <= CLOCK_SLACK
}

impl Version {
    pub const NONE: Self = Self(0);
    /// The side held an item that was marked stale.
    pub const STALE: Self = Self(1);
    /// The side held the agreed value, which the next look is to find `Renumbered`.
    pub const UNKNOWN: Self = Self(2);

    /// A server counts afresh after a restart, so its process is mixed in.
    pub fn of(cas: u64, process: u64) -> Self {
        let mixed = cas.wrapping_add(process.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 7);
        let folded = mixed as u32 ^ (mixed >> 32) as u32;
        Self(folded.max(Self::UNKNOWN.0 + 1))
    }
}

impl Found {
    pub fn item(self) -> Option<Item> {
        if let Self::Item(item) = self { Some(item) } else { None }
    }

    fn version(self) -> Version {
        match self {
            Self::Item(item) => item.version,
            Self::Stale => Version::STALE,
            Self::Absent => Version::NONE,
        }
    }
}

impl Agreement {
    /// The two sides must not hold different values.
    pub fn of(found: [Found; 2]) -> Self {
        let items = found.map(Found::item);
        debug_assert!(!matches!(items, [Some(old), Some(new)] if old.digest != new.digest));
        let item = items[OLD].or(items[NEW]);
        Self {
            digest: item.map_or(0, |item| item.digest),
            versions: found.map(Found::version),
            expires: item.map_or(0, |item| item.expires),
        }
    }

    pub fn holds(&self, side: Side) -> bool {
        ![Version::NONE, Version::STALE].contains(&self.versions[side])
    }

    /// The two reads of a look are not at one moment. A copy that was absent at its read may have
    /// been written before this original, so in doubt it is deleted all the same.
    pub fn may_hide_copy(&self, [old, new]: [Found; 2]) -> bool {
        new == Found::Absent && old.item().is_some_and(|item| item.version != self.versions[OLD])
    }

    /// An unchanged CAS value is no proof of an unchanged value, since a client can set it.
    pub fn state_of(&self, side: Side, found: Found, heard: Heard, absence: Absence) -> State {
        let was_stale = self.versions[side] == Version::STALE;
        match found {
            Found::Item(item) if !self.holds(side) || item.digest != { self.digest } => {
                State::Written
            }
            Found::Item(item) if item.version != self.versions[side] => State::Renumbered,
            Found::Item(_) => State::Same,
            Found::Stale if !was_stale || heard >= Heard::Found => State::Removed,
            Found::Stale | Found::Absent => match absence {
                Absence::Innocent => State::Empty,
                Absence::Deleted => State::Removed,
                Absence::Unknown => State::Unknown,
            },
        }
    }
}

pub fn decide(case: &Case) -> Action {
    use State::*;
    let action = match (case.sides.map(|side| side.item), case.sides.map(|side| side.state)) {
        ([None, None], _) => Action::Agree,
        (_, [Unknown, _] | [_, Unknown]) => doubt(case),
        ([Some(old), Some(new)], _) if old.digest == new.digest => settle_equal(case, [old, new]),
        (_, [Written | Removed, Written | Removed | Renumbered]) => doubt(case),
        (_, [Renumbered, Written | Removed]) => doubt(case),
        (_, [Written | Removed, Same | Empty]) => carry_from_old(case),
        (_, [Same | Empty, Written | Removed]) => carry_from_new(case),
        ([Some(_), None], _) => fill_copy(case),
        ([None, Some(_)], _) => fill_original(case),
        // Only an earlier run can have left two unchanged items that differ.
        ([Some(_), Some(_)], _) => doubt(case),
    };
    match (action, case.policy) {
        (Action::CopyTo(side) | Action::Delete(side), Policy::EndingOn(kept)) if side != kept => {
            Action::Leave
        }
        _ => action,
    }
}

fn doubt(case: &Case) -> Action {
    match case.trusted {
        Some(OLD) if case.original == Original::Barred => Action::Doubt,
        Some(side) if case.sides[side].state != State::Unknown => carry(case, side),
        _ if case.original == Original::Revived => Action::DeleteBoth,
        _ => Action::Doubt,
    }
}

fn carry(case: &Case, from: Side) -> Action {
    match case.sides[from].item {
        Some(_) => Action::CopyTo(other(from)),
        None => Action::Delete(other(from)),
    }
}

fn carry_from_old(case: &Case) -> Action {
    let old = case.sides[OLD];
    // `incr` and `append` build on the value that was in doubt.
    let is_still_in_doubt =
        case.original == Original::Barred && old.item.is_some() && old.heard != Heard::Stored;
    if is_still_in_doubt { Action::Doubt } else { carry(case, OLD) }
}

fn carry_from_new(case: &Case) -> Action {
    let new = case.sides[NEW];
    // Until the switch, only a request that we have heard may change what the old ring reads.
    let is_a_clients = case.policy != Policy::BeforeSwitch || new.heard >= Heard::Found;
    match (is_a_clients, new.item) {
        (true, _) => carry(case, NEW),
        (false, Some(_)) => Action::Leave,
        (false, None) => Action::Doubt,
    }
}

fn fill_copy(case: &Case) -> Action {
    let old = case.sides[OLD];
    let was_stored_again = old.state == State::Renumbered && old.heard == Heard::Stored;
    match (case.original, case.refill) {
        (Original::Barred, _) if was_stored_again => Action::CopyTo(NEW),
        (Original::Barred, _) => Action::Doubt,
        (_, Refill::Wanted) => Action::CopyTo(NEW),
        (_, Refill::Unwanted) => Action::Agree,
    }
}

fn fill_original(case: &Case) -> Action {
    match (case.policy, case.refill) {
        // Nobody reads the copy yet, and a later delete of the key would be hard to notice.
        (Policy::BeforeSwitch, _) if case.sides[NEW].heard < Heard::Found => Action::Delete(NEW),
        (Policy::BeforeSwitch, _) | (_, Refill::Unwanted) => Action::Agree,
        (_, Refill::Wanted) => Action::CopyTo(OLD),
    }
}

fn settle_equal(case: &Case, items: [Item; 2]) -> Action {
    // Two counters that were each raised by one are equal, and both wrong. So it is with `append`.
    let may_build_on_agreed =
        items[OLD].is_number || case.agreed.holds(OLD) || case.agreed.holds(NEW);
    let is_updated = |side: Look| {
        side.state == State::Written && (side.heard != Heard::Stored || items[OLD].is_number)
    };
    let has_a_client_on_new =
        case.policy != Policy::BeforeSwitch || case.sides[NEW].heard >= Heard::Found;
    if may_build_on_agreed && case.trusted.is_none() && case.sides.into_iter().all(is_updated) {
        return Action::Doubt;
    }
    if ends_alike(items[OLD].expires, items[NEW].expires) {
        return Action::Agree;
    }
    // A touch changes an item's lifetime, but not its CAS value.
    let was_touched = SIDES.map(|side| {
        !case.agreed.holds(side) || !ends_alike(case.agreed.expires, items[side].expires)
    });
    let end = |side: Side| items[side].expires.wrapping_sub(1);
    match was_touched {
        _ if !has_a_client_on_new => Action::CopyTo(NEW),
        [true, false] => Action::CopyTo(NEW),
        [false, true] => Action::CopyTo(OLD),
        // Either may be the later touch, and most touches extend a lifetime.
        _ if end(OLD) > end(NEW) => Action::CopyTo(NEW),
        _ => Action::CopyTo(OLD),
    }
}
