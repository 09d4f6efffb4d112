//! The one rule that settles a moved key, from what its two servers hold now and what they last
//! agreed on. It knows nothing of sockets, files or clocks.
//!
//! A side has *changed* if its value differs from the agreed one, or if its item was deleted. A new
//! CAS value alone is no change, since memcached renumbers the items that it moves in memory. But
//! while following, it does make a change on the other side count as one on both.
//!
//! | Changed | In two passes | While following |
//! |---|---|---|
//! | Neither | Carry a new lifetime, or fill a vacancy | The same, in both directions |
//! | Old | Carry its value or absence to the new | The same |
//! | New | It stands | Carry it back |
//! | Both | The new stands, as it was written after the switch | Delete both: either may be later |
//!
//! A finish that comes after following keeps the last column's answer to "Both".
//!
//! Three things come before the table. A first pass begins by *clearing* the new side of leftovers.
//! An item that is *in doubt* is deleted, unless a client has written it afresh. And two equal
//! values need only their lifetimes settled.
//!
//! The caller records the verdict's agreement *before* it writes, and writes only on the condition
//! that the item is still the one that the rule saw. So neither a kill nor a client's write can come
//! between the two unnoticed.

/// An index into every pair below.
pub type Side = usize;
pub const OLD: Side = 0;
pub const NEW: Side = 1;
pub const SIDES: [Side; 2] = [OLD, NEW];

pub fn other(side: Side) -> Side {
    1 - side
}

/// Servers' clocks tick in whole seconds, and apart.
const CLOCK_SLACK: u32 = 2;
/// No item has this CAS value, so only its digest can show that it is unchanged.
pub const RENUMBERED: u64 = u64::MAX;
/// Whatever item is there counts as unchanged: for a finish whose journal is lost.
pub const ANY_CAS: u64 = u64::MAX - 1;
/// Release 2.2.0 kept no digests. This stands for one, on a server that may have renumbered the item.
pub const UNSEEN: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub cas: u64,
    /// Of the value and the flags.
    pub digest: u64,
    /// In seconds since 1970; 0 for never.
    pub expires: u32,
    /// Whether `incr` would work on it.
    pub is_number: bool,
}

/// What is known of why a server has no item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Absence {
    /// A client asked for the key there, or nothing else can have removed it.
    Deleted,
    /// A client may have deleted it unseen.
    Unknown,
    /// No client did, but it is not to be filled now: it is dead or short of room, say.
    Evicted,
    /// No client did, and the other side's item may be put there.
    Vacant,
}

pub type Found = Result<Item, Absence>;

/// What one server held at the last agreement.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Held {
    /// 0 if it held nothing.
    pub cas: u64,
    /// When its item ends; or if it held nothing, since when that is known.
    pub expires: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum State {
    #[default]
    Agreed,
    /// A value with this digest was about to be written to this side, and may have been.
    Writing(u8, u64),
    /// Both sides changed, and both items must go.
    Dropping,
    /// The new side's item may be stale, unless it is written afresh. If the key is not barred, it
    /// is also enough that it equals the old side's.
    Doubtful,
}

/// The default is that neither side held the key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Agreement {
    pub digest: u64,
    pub held: [Held; 2],
    pub state: State,
    /// The side whose item we wrote, if a client has not written it since.
    pub ours: Option<u8>,
    /// The side with no item must not be filled with the agreed value.
    pub is_barred: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// A first pass begins, and what the new side holds is left over from an earlier ring.
    Clearing,
    /// Clients use the old ring.
    Copying,
    /// Clients use either.
    Following,
    /// Clients use the new ring.
    Finishing,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub phase: Phase,
    /// Clients have used both rings at once, so a write on the new side need not be the later.
    pub have_rings_mixed: bool,
    /// The old ring uses the new side too, for a copy of its own or under `--anywhere`.
    pub is_new_in_old_ring: bool,
    /// The new ring keeps a copy on the old side.
    pub is_old_in_new_ring: bool,
    /// The new side holds a client's second copy, which only ever takes the first one's value.
    pub is_mirror: bool,
    /// A client has just asked this side for the key and found nothing, which may have been a delete.
    pub has_missed: [bool; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Nothing,
    /// The other side's item to this side.
    Copy(Side),
    Delete([bool; 2]),
}

/// For the report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Why {
    Gone,
    Alike,
    Leftover,
    Carried,
    WrittenOnNew,
    WrittenOnBoth,
    DeletedOnNew,
    MissingOnNew,
    InDoubt,
}

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub action: Action,
    pub why: Why,
    /// To record before the action.
    pub agreement: Agreement,
}

pub fn digest_of(value: &[u8], flags: u32) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(value, flags.into())
}

fn ends_alike(one: u32, other: u32) -> bool {
    (one == 0) == (other == 0) && one.abs_diff(other) <= CLOCK_SLACK
}

impl Item {
    fn held(&self) -> Held {
        Held { cas: self.cas, expires: self.expires }
    }
}

impl Agreement {
    pub fn holds(&self, side: Side) -> bool {
        self.held[side].cas != 0
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Once `item` has been written to `side`, where it got this CAS value.
    pub fn after_copy(side: Side, item: &Item, cas: u64) -> Self {
        let mut held = [item.held(); 2];
        held[side].cas = cas;
        Self { digest: item.digest, held, ours: Some(side as u8), ..Self::default() }
    }

    /// The new side's item, if any, is in doubt.
    pub fn doubting(new: Option<Item>) -> Self {
        Self {
            digest: new.map_or(0, |item| item.digest),
            held: [Held::default(), new.as_ref().map(Item::held).unwrap_or_default()],
            state: State::Doubtful,
            ..Self::default()
        }
    }

    /// Our copy may have undone a client's delete, so it must go and not be made again.
    pub fn withdrawn(self) -> Self {
        match self.state {
            // With no record of the copy, it cannot be told from a client's write.
            State::Writing(..) => Self { state: State::Dropping, ..self },
            _ => Self { state: State::Doubtful, is_barred: true, ..self },
        }
    }

    pub fn may_be_our_copy_since(&self, cas: u64) -> bool {
        let is_later_copy = self.ours == Some(NEW as u8) && self.held[NEW].cas > cas;
        is_later_copy || matches!(self.state, State::Writing(..))
    }

    fn is_unchanged(&self, side: Side, item: &Item) -> bool {
        let is_same_item = [item.cas, ANY_CAS].contains(&self.held[side].cas);
        self.holds(side) && (is_same_item || item.digest == self.digest)
    }

    fn has_changed(&self, side: Side, found: Found, phase: Phase) -> bool {
        match found {
            Ok(item) => !self.is_unchanged(side, &item),
            // Doubt about the old side must cost the copy, which would outlive the change. Doubt about
            // the new side costs the original only while clients may still read that.
            Err(Absence::Unknown) => side == OLD || (phase == Phase::Following && self.holds(NEW)),
            Err(absence) => absence == Absence::Deleted,
        }
    }

    fn is_ours(&self, side: Side, item: &Item) -> bool {
        self.ours == Some(side as u8) && self.held[side].cas == item.cas
    }

    /// Finds out whether a write that a kill or a lost connection cut off was made.
    fn without_pending_write(self, found: [Found; 2], phase: Phase) -> Self {
        let State::Writing(side, digest) = self.state else { return self };
        let side = usize::from(side);
        match found[side] {
            // A counter may have got there by a client's `incr` just as well.
            Ok(item) if item.is_number && phase == Phase::Following => {}
            Ok(item) if item.digest == digest && item.cas != self.held[side].cas => {
                return Self::after_copy(side, &Item { cas: RENUMBERED, ..item }, item.cas);
            }
            _ => {}
        }
        Self { state: State::Agreed, ..self }
    }

    /// That both sides are as they were found, with one value between them.
    fn renewed(&self, found: [Found; 2]) -> Self {
        let mut renewed = Self::default();
        for side in SIDES {
            let (Ok(item), held) = (found[side], self.held[side]) else { continue };
            renewed.digest = item.digest;
            renewed.held[side] = item.held();
            // Or the clocks' jitter would be recorded, and small touches would add up unseen.
            if self.holds(side) && ends_alike(held.expires, item.expires) {
                renewed.held[side].expires = held.expires;
            }
            if self.is_ours(side, &item) {
                renewed.ours = self.ours;
            }
        }
        renewed
    }

    fn stays(self, why: Why) -> Verdict {
        Verdict { action: Action::Nothing, why, agreement: self }
    }

    fn copying(mut self, to: Side, item: &Item) -> Verdict {
        self.state = State::Writing(to as u8, item.digest);
        // If a kill follows, the source's value and not its CAS value must say whether it is as agreed.
        self.held[other(to)].cas = RENUMBERED;
        Verdict { action: Action::Copy(to), why: Why::Carried, agreement: self }
    }

    fn deleting(self, side: Side, why: Why) -> Verdict {
        Verdict { action: Action::Delete([side == OLD, side == NEW]), why, agreement: self }
    }

    fn dropping(self, found: [Found; 2], phase: Phase) -> Verdict {
        let sides = [found[OLD].is_ok() && phase == Phase::Following, found[NEW].is_ok()];
        let agreement = Self { state: State::Dropping, ..self };
        Verdict { action: Action::Delete(sides), why: Why::InDoubt, agreement }
    }
}

impl Verdict {
    /// An original whose copy was dropped for doubt must not simply be copied again.
    pub fn after_delete(&self, has_original: bool) -> Agreement {
        match self.why {
            Why::InDoubt if has_original => {
                Agreement { is_barred: true, ..Agreement::doubting(None) }
            }
            _ => Agreement::default(),
        }
    }
}

pub fn decide(agreed: Agreement, found: [Found; 2], case: Case) -> Verdict {
    let agreed = agreed.without_pending_write(found, case.phase);
    let verdict = match case.phase {
        _ if found.iter().all(Result::is_err) => Agreement::default().stays(Why::Gone),
        Phase::Clearing if found[NEW].is_ok() => agreed.deleting(NEW, Why::Leftover),
        Phase::Clearing => agreed.stays(Why::Gone),
        _ => settle(agreed, found, case),
    };
    let spares_the_old_ring = match (case.phase, verdict.action, found[NEW]) {
        (Phase::Following | Phase::Finishing, ..) | (_, Action::Nothing, _) | (.., Err(_)) => true,
        (.., Ok(item)) => !case.is_new_in_old_ring || agreed.is_ours(NEW, &item),
    };
    if spares_the_old_ring { verdict } else { agreed.stays(Why::InDoubt) }
}

fn settle(agreed: Agreement, found: [Found; 2], case: Case) -> Verdict {
    let is_following = case.phase == Phase::Following;
    let changed = SIDES.map(|side| agreed.has_changed(side, found[side], case.phase));
    let may_have_undone_a_delete = SIDES.into_iter().any(|side| {
        case.has_missed[side] && found[side].is_ok_and(|item| agreed.is_ours(side, &item))
    });
    if agreed.state == State::Dropping || (may_have_undone_a_delete && !case.is_mirror) {
        return agreed.dropping(found, case.phase);
    }
    let is_in_doubt = agreed.state == State::Doubtful && !changed[NEW];
    if let [Ok(old), Ok(new)] = found
        && old.digest == new.digest
        && !(is_in_doubt && agreed.is_barred)
    {
        // Two counters that were each raised by one are equal, and both wrong; and so with `append`.
        let may_be_coincidence = changed == [true, true]
            && (old.is_number || agreed.holds(OLD) || agreed.holds(NEW))
            && !(case.is_new_in_old_ring || case.is_old_in_new_ring || case.is_mirror);
        return match may_be_coincidence && case.have_rings_mixed {
            true => agreed.dropping(found, case.phase),
            false => settle_lifetimes(agreed, [old, new], case),
        };
    }
    if is_in_doubt {
        return match (found[NEW], case.phase) {
            (Ok(_), _) => agreed.deleting(NEW, Why::InDoubt),
            // The doubt was about the copy, which is gone. A bar on copying again stays.
            (Err(_), Phase::Following) => {
                carry(Agreement { is_barred: agreed.is_barred, ..Agreement::default() }, OLD, found)
            }
            _ => agreed.stays(Why::InDoubt),
        };
    }
    // A side with a new CAS value may have been given its old value again, and later.
    let may_have_changed = |side: Side| {
        let cas = agreed.held[side].cas;
        changed[side]
            || found[side].is_ok_and(|item| ![item.cas, ANY_CAS, RENUMBERED].contains(&cas))
    };
    let is_conflict = SIDES.into_iter().any(|side| changed[side] && may_have_changed(other(side)));
    if is_conflict && case.have_rings_mixed && !case.is_mirror {
        agreed.dropping(found, case.phase)
    } else if is_following {
        settle_both_ways(agreed, found, changed, case)
    } else {
        settle_towards_the_new(agreed, found, changed, case)
    }
}

/// The table's last column.
fn settle_both_ways(
    agreed: Agreement,
    found: [Found; 2],
    changed: [bool; 2],
    case: Case,
) -> Verdict {
    match changed {
        [false, false] => carry(agreed, if found[OLD].is_ok() { OLD } else { NEW }, found),
        // Only a mirror comes here with both changed.
        [true, _] => carry(agreed, OLD, found),
        [false, true] if case.is_mirror => agreed.stays(Why::WrittenOnNew),
        [false, true] => carry(agreed, NEW, found),
    }
}

/// The table's middle column.
fn settle_towards_the_new(
    agreed: Agreement,
    found: [Found; 2],
    changed: [bool; 2],
    case: Case,
) -> Verdict {
    match changed {
        [false, false] => carry(agreed, if found[OLD].is_ok() { OLD } else { NEW }, found),
        [true, false] => carry(agreed, OLD, found),
        [_, true] if found[NEW].is_err() => agreed.stays(Why::DeletedOnNew),
        [false, true] => agreed.stays(Why::WrittenOnNew),
        [true, true] if case.phase == Phase::Copying && case.is_new_in_old_ring => {
            // If both were there before we came, the old ring has used both, and either may be stale.
            match agreed.is_empty() && found[OLD].is_ok() {
                true => Agreement::doubting(found[NEW].ok()).stays(Why::InDoubt),
                false => agreed.stays(Why::WrittenOnBoth),
            }
        }
        // Without a digest, the new side may only have been renumbered.
        [true, true] if agreed.digest == UNSEEN => agreed.deleting(NEW, Why::InDoubt),
        [true, true] => agreed.stays(Why::WrittenOnBoth),
    }
}

/// Makes the other side like `from`, as far as that is safe.
fn carry(agreed: Agreement, from: Side, found: [Found; 2]) -> Verdict {
    let to = other(from);
    let Ok(item) = found[from] else { return agreed.deleting(to, Why::Carried) };
    let is_barred = match found[to] {
        // Only an agreement without a digest leaves two unchanged items that differ.
        Ok(_) if agreed.is_unchanged(from, &item) => return agreed.stays(Why::Alike),
        Ok(_) | Err(Absence::Vacant) => return agreed.copying(to, &item),
        Err(Absence::Evicted) => agreed.is_barred,
        Err(Absence::Unknown | Absence::Deleted) => true,
    };
    let why = match (to, agreed.holds(NEW) || !is_barred) {
        (OLD, _) => Why::Alike,
        (_, true) => Why::MissingOnNew,
        (_, false) => Why::InDoubt,
    };
    Agreement { is_barred, ..agreed.renewed(found) }.stays(why)
}

/// Both sides have one value. A touch changes an item's lifetime, but not its CAS value.
fn settle_lifetimes(agreed: Agreement, items: [Item; 2], case: Case) -> Verdict {
    let (mut renewed, [old, new]) = (agreed.renewed(items.map(Ok)), items);
    if ends_alike(old.expires, new.expires) {
        return renewed.stays(Why::Alike);
    }
    if !agreed.holds(OLD) || !agreed.holds(NEW) {
        // libmemcached touches only its first copy, so the next settling must find that one touched.
        if case.is_new_in_old_ring {
            renewed.held[OLD].expires = new.expires;
        }
        return renewed.stays(Why::Alike);
    }
    let was_touched = SIDES.map(|side| !ends_alike(agreed.held[side].expires, items[side].expires));
    let goes_both_ways = case.phase == Phase::Following && !case.is_mirror;
    let from = match was_touched {
        [true, false] => OLD,
        [false, true] if goes_both_ways => NEW,
        // An early end is only a miss.
        [true, true] if goes_both_ways => {
            let end = |item: Item| if item.expires == 0 { u32::MAX } else { item.expires };
            if end(old) < end(new) { OLD } else { NEW }
        }
        [true, true] if case.phase == Phase::Following => OLD,
        _ => return agreed.stays(Why::Alike),
    };
    agreed.copying(other(from), &items[from])
}
