//! The rule for a *mirror*: the second item of a key whose clients keep two. They write to its *source*
//! and to the mirror, one after the other.

use super::context::Context;
use crate::pool::{Ends, Kind, Node};
use crate::rule::{Action, Heard, Look, Policy, State, ends_alike};
use crate::side::{NEW, OLD, Side};
use crate::table::{Flags, Link, Writes};
use crate::time::Tick;

/// The two sides of a mirror's link.
const SOURCE: Side = 0;
const MIRROR: Side = 1;

/// `ring` is the one that reads the mirror.
pub(super) fn decide(
    context: &Context,
    ends: Ends,
    ring: Side,
    sides: [Look; 2],
    link: &Link,
) -> Action {
    let sides = corrected(sides, link);
    if ring == OLD && is_left_to_old_ring(context, ends, sides, link) {
        return Action::Leave;
    }
    let is_outdated = ring == NEW
        && !link.has(Flags::WITNESSED)
        && may_have_missed_old_ring(context, ends.nodes[SOURCE], link.since);
    let may_write = match context.policy() {
        Policy::BeforeSwitch => ring == NEW || is_new_rings_change(sides[SOURCE], link),
        Policy::BothWays => true,
        Policy::EndingOn(kept) => ring == kept,
    };
    match compare(sides, is_outdated) {
        Action::CopyTo(_) | Action::Delete(_) if !may_write => Action::Leave,
        action => action,
    }
}

/// Mends the states where the items and the log mislead.
fn corrected([mut source, mut mirror]: [Look; 2], link: &Link) -> [Look; 2] {
    // The log leaves our own writes out.
    if link.writes[SOURCE].contains(Writes::CARRIED) && source.item.is_some() {
        source.state = State::Written;
    }
    // At the first look, only a line shows that a client has written the mirror.
    if link.since == 0
        && source.item.is_none()
        && mirror.state == State::Written
        && mirror.heard != Heard::Stored
    {
        mirror.state = State::Same;
    }
    [source, mirror]
}

/// Whether a mirror of the old ring is to fare as it would have with no warming.
fn is_left_to_old_ring(
    context: &Context,
    ends: Ends,
    [source, mirror]: [Look; 2],
    link: &Link,
) -> bool {
    let was_emptied = context.servers[ends.nodes[SOURCE]].epoch().was_emptied_since(link.since);
    // The new ring reaches this source only through us.
    let is_old_rings_doing =
        ends.kind == Kind::Replica(OLD) && !link.writes[SOURCE].contains(Writes::CARRIED);
    match (source.item, mirror.item, mirror.state) {
        // A refill could cross a client's write.
        (Some(_), None, _) => source.state == State::Same,
        // What a client wrote is an original, and doubt does not delete that.
        (None, Some(_), State::Written) => was_emptied || is_old_rings_doing,
        (None, Some(item), State::Unknown) => {
            // A counter may have been raised from the value that we gave it.
            let may_stem_from_ours = link.writes[MIRROR].contains(Writes::OURS)
                && (item.digest == { link.agreement.digest } || item.is_number);
            was_emptied && !may_stem_from_ours
        }
        _ => false,
    }
}

/// Whether the old ring has been in use since that server lost an item, which it held at `since`.
fn may_have_missed_old_ring(context: &Context, node: Node, since: Tick) -> bool {
    let epoch = context.servers[node].epoch();
    if !epoch.was_emptied_since(since) {
        return context.usage.was_in_use_since(OLD, since);
    }
    // An emptying is noticed late, but the doubts tell which rings were in use at the time.
    epoch.doubts(OLD).has_gap_since(since)
        || context.usage.was_in_use_since(OLD, epoch.last().emptying)
}

/// The first keys that the new ring writes are too few to count as a switch, but must be carried.
fn is_new_rings_change(source: Look, link: &Link) -> bool {
    let has_heard_change = match source.state {
        State::Written if !link.agreement.holds(SOURCE) => source.heard == Heard::Stored,
        State::Written | State::Removed => source.heard >= Heard::Found,
        _ => false,
    };
    link.writes[SOURCE].contains(Writes::CARRIED) || (link.has(Flags::CLAIMED) && has_heard_change)
}

/// `is_outdated` says that the other ring's clients may have deleted the key.
fn compare([source, mirror]: [Look; 2], is_outdated: bool) -> Action {
    use State::*;
    match (source.item, mirror.item) {
        (None, None) => Action::Agree,
        (Some(source), Some(mirror)) if source.digest == mirror.digest => {
            match ends_alike(source.expires, mirror.expires) {
                true => Action::Agree,
                false => Action::CopyTo(MIRROR),
            }
        }
        // The client is yet to write to the source.
        (Some(item), _)
            if source.state == Same
                && matches!(mirror.state, Written | Removed)
                && !item.is_number =>
        {
            Action::Leave
        }
        (Some(_), _) => Action::CopyTo(MIRROR),
        (None, Some(_)) if source.state == Removed || mirror.state == Unknown => {
            Action::Delete(MIRROR)
        }
        (None, Some(_)) if is_outdated && (source.state == Unknown || mirror.state != Written) => {
            Action::Delete(MIRROR)
        }
        // A second copy is there for just this case: its source has lost the item.
        (None, Some(_)) => Action::Leave,
    }
}
