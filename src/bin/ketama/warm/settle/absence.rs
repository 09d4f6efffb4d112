//! Why a server has no item. The rule needs to know, since a delete is carried and an eviction is not.
//!
//! It is a delete if a client has just asked there, or if nothing else can have removed the item.
//! It is unknown if the counters show deletes that no log line told of. Otherwise no client did it,
//! and what remains is whether to put the item back.

use super::{Settler, Task};
use crate::warm::rule::{Absence, Action, Agreement, NEW, Phase, Side, Verdict, other};

/// The sides whose absent items need no explaining.
#[derive(Clone, Copy, PartialEq)]
pub enum Excused {
    Neither,
    /// No client has switched, and copying again would only evict other copies.
    New,
    /// We are deleting the originals ourselves.
    Both,
}

impl Settler {
    pub(super) fn explain(&self, task: &Task, side: Side, time: u32) -> Absence {
        let link = self.agreements.link(task.id);
        let (agreed, node) = (link.agreement, link.nodes[side]);
        let (witness, held) = (self.servers.witness(node), agreed.held[side]);
        if self.pool.is_down[node as usize] || self.excused == Excused::Both {
            return Absence::Evicted;
        }
        let has_expired = held.expires != 0 && held.expires <= time + 2;
        let has_no_other_cause = !has_expired && !witness.may_have_lost_items(self.swept);
        if task.hint.asked[side] || (agreed.holds(side) && has_no_other_cause) {
            return Absence::Deleted;
        }
        if self.excused == Excused::New && side == NEW && !agreed.is_empty() {
            return Absence::Evicted;
        }
        let is_before_switch = self.phase == Phase::Copying && side == NEW;
        // A value that was written just now is later than anything that we did not see.
        let is_fresh = task.hint.stored[other(side)];
        let since = if agreed.is_empty() { self.listed } else { self.swept };
        if !agreed.holds(side) && is_fresh {
            Absence::Vacant
        } else if is_before_switch && (!agreed.holds(side) || witness.has_restarted(since)) {
            if agreed.is_barred { Absence::Evicted } else { Absence::Vacant }
        } else if witness.may_hide_a_change(side, since) {
            Absence::Unknown
        } else if !agreed.is_barred && self.may_fill(task, side) {
            Absence::Vacant
        } else {
            Absence::Evicted
        }
    }

    fn may_fill(&self, task: &Task, side: Side) -> bool {
        let link = self.agreements.link(task.id);
        let (agreed, node) = (link.agreement, link.nodes[side]);
        if self.phase != Phase::Following {
            return side == NEW;
        }
        // The line of a delete may be on its way, so an item that has gone is not put back until the
        // log has been read past its going. A full server gets back only the keys that are in use.
        let has_log_caught_up = self.heard_until[node as usize] > agreed.held[side].expires + 1;
        let is_worth_room = task.hint.asked[other(side)] || !self.servers.witness(node).is_full();
        agreed.is_empty() || (!agreed.holds(side) && has_log_caught_up && is_worth_room)
    }
}

/// A side that holds nothing keeps, in place of its item's end, the time since when that is so.
pub fn note_when_absent(verdict: &mut Verdict, before: &Agreement, side: Side, time: u32) {
    if verdict.action == Action::Nothing
        && verdict.agreement.holds(other(side))
        && !verdict.agreement.holds(side)
    {
        let is_known = !before.holds(side) && before.held[side].expires != 0;
        verdict.agreement.held[side].expires =
            if is_known { before.held[side].expires } else { time };
    }
}
