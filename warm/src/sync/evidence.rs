//! What has happened to one side of a link since its agreement: from the item that a job has read,
//! from the server's log, and from its counters.

use super::context::Context;
use super::questions::Question;
use super::state::{CasBounds, EarlierRun};
use crate::pool::Ends;
use crate::rule::{Absence, CLOCK_SLACK, Found, Heard, Look, Policy, State, Version};
use crate::server::doubts::{Doubts, Verdict};
use crate::server::epoch::Epoch;
use crate::side::{NEW, OLD, Side, other};
use crate::table::{Flags, Link, Writes};
use crate::time::Tick;

/// Why a link cannot be settled yet.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    /// An item has gone or changed, and the line that says why may be on its way.
    ForLog,
    /// It is not known yet whether a ring was in use while we could not hear it.
    ForVerdict,
}

/// For a link that no look of this run has settled, when an earlier run has.
#[derive(Clone, Copy)]
pub struct Resumed {
    /// Whether each side has an item that the earlier run had settled.
    pub is_settled: [bool; 2],
    /// Whether each side has an item that the earlier run may have written.
    pub may_be_own: [bool; 2],
    pub had_switched: bool,
}

/// One side of a link, as a job has read it.
pub struct Evidence<'e> {
    pub link: &'e Link,
    pub side: Side,
    pub found: [Found; 2],
    pub heard: Heard,
    /// Its item is older than this run, and a client has since stored one on the other side.
    pub is_superseded: bool,
    pub epoch: &'e Epoch,
    /// About the ring whose requests to this server must be carried.
    pub doubts: &'e Doubts,
    pub question: Option<Question>,
    /// The time up to which both sides' logs have been read.
    pub logs_complete_until: Tick,
    pub resumed: Option<Resumed>,
    /// How many more copies the clients keep.
    pub replicas: usize,
    /// Seconds since 1970.
    pub date: u32,
}

impl Resumed {
    pub fn new(
        earlier: &EarlierRun,
        ends: Ends,
        mut bounds: [CasBounds; 2],
        cas: [Option<u64>; 2],
    ) -> Self {
        // A run that stopped before its first checkpoint, and before any switch, wrote every copy itself.
        let was_alone = !earlier.had_been_ready && !earlier.had_switched;
        let is_copy = ends.end_of(NEW).is_some();
        if is_copy && was_alone && bounds[NEW].settled == 0 && bounds[NEW].own < u64::MAX {
            bounds[NEW].settled = bounds[NEW].own;
        }
        Self {
            is_settled: [0, 1].map(|side| cas[side].is_some_and(|cas| cas <= bounds[side].settled)),
            may_be_own: [0, 1].map(|side| cas[side].is_some_and(|cas| cas <= bounds[side].own)),
            had_switched: earlier.had_switched,
        }
    }
}

impl Evidence<'_> {
    /// `has_log_caught_up` is asked only about a change that no line explains.
    pub fn look(&self, mut has_log_caught_up: impl FnMut() -> bool) -> Result<Look, Wait> {
        let found = self.found[self.side];
        let absence = match found {
            Found::Item(_) => Absence::Innocent,
            Found::Stale | Found::Absent => self.absence(&mut has_log_caught_up)?,
        };
        let mut state = self.link.agreement.state_of(self.side, found, self.heard, absence);
        let was_settled = self.resumed.is_some_and(|resumed| resumed.is_settled[self.side]);
        if (was_settled || self.is_superseded)
            && state == State::Written
            && self.heard != Heard::Stored
        {
            state = State::Same;
        }
        if self.may_lift_bar(state) && !has_log_caught_up() {
            return Err(Wait::ForLog);
        }
        if self.is_own_write_wrong()? || self.may_be_unheard_own_write(state) {
            state = State::Unknown;
        }
        Ok(Look { item: found.item(), state, heard: self.heard })
    }

    /// Whether a barred original has changed, and the line of a store may be yet to come.
    fn may_lift_bar(&self, state: State) -> bool {
        self.link.has(Flags::BARRED)
            && self.found[NEW] == Found::Absent
            && matches!(state, State::Written | State::Renumbered)
            && self.heard != Heard::Stored
    }

    /// Whether the item has a new CAS value, and no line has told of a store yet.
    pub fn may_be_stored_again(&self, state: State) -> bool {
        state == State::Renumbered
            && self.heard != Heard::Stored
            && self.link.agreement.versions[self.side] != Version::UNKNOWN
    }

    /// The question, if it can be answered by now.
    pub fn due_question(&self) -> Option<Question> {
        self.question.filter(|question| question.is_due(self.logs_complete_until))
    }

    pub fn is_absence_in_question(&self) -> bool {
        self.found[self.side].item().is_none()
            && self.question.is_some()
            && self.due_question().is_none()
    }

    fn writes(&self) -> Writes {
        self.link.writes[self.side]
    }

    /// Whether something that the server's counters showed at that time is later than the agreement.
    fn is_recent(&self, time: Tick) -> bool {
        time > 0 && time >= self.link.since
    }

    fn is_doubted(&self, from: Tick, to: Tick) -> Result<bool, Wait> {
        // A value that a client has stored since is the last, whatever happened before.
        let stored_at = self.link.stored_at.tick() - 1;
        let from = from.max(stored_at);
        if from > to || stored_at > self.doubts.last_request() {
            return Ok(false);
        }
        match self.doubts.verdict_on(from, to) {
            Verdict::Holds => Ok(true),
            Verdict::Excused => Ok(false),
            Verdict::Undecided => Err(Wait::ForVerdict),
        }
    }

    /// Whether a request that looked like a read may have been a delete.
    fn has_suspect_request(&self) -> bool {
        let mut counted = self.epoch.last();
        // An `incr` that missed here may have raised another copy, and so outdates ours too.
        if self.replicas > 0 {
            counted.missed_delete = counted.missed_delete.max(counted.missed_count);
        }
        self.due_question()
            .is_some_and(|question| question.may_be_delete(counted, self.link.stored_at))
    }

    fn absence(&self, has_log_caught_up: impl FnOnce() -> bool) -> Result<Absence, Wait> {
        if self.writes().contains(Writes::CARRIED) {
            return Ok(Absence::Deleted);
        }
        let last = self.epoch.last();
        let was_held = self.link.agreement.holds(self.side);
        let was_emptied = self.epoch.was_emptied_since(self.link.since);
        let expires = self.link.agreement.expires;
        let may_have_expired = was_held && expires != 0 && expires <= self.date + CLOCK_SLACK;
        let may_be_our_doing = self.writes().intersects(Writes::REFUSED | Writes::UNANSWERED);
        let has_other_cause = was_emptied || may_have_expired || may_be_our_doing;

        // A client's request found the agreed item or replaced it, and now there is none.
        if self.heard >= Heard::Found && was_held && !has_other_cause {
            // If this look is late, the server may have evicted even an item that was just read.
            let may_be_evicted = self.heard == Heard::Found
                && self.is_recent(last.eviction)
                && !self.is_recent(last.delete);
            return match may_be_evicted {
                false => Ok(Absence::Deleted),
                true if has_log_caught_up() => Ok(Absence::Unknown),
                true => Err(Wait::ForLog),
            };
        }
        // A store's line may also come late, after we have seen that item and deleted it ourselves.
        if self.heard == Heard::Stored || self.has_suspect_request() || self.has_lost_settled_item()
        {
            return Ok(Absence::Unknown);
        }
        // A request found the item, but a flush, its expiry or our own write may have removed it too.
        if self.heard == Heard::Found && was_held {
            return Ok(Absence::Unknown);
        }
        let is_unexplained = was_held && !was_emptied;
        if is_unexplained && !has_log_caught_up() {
            return Err(Wait::ForLog);
        }
        let was_deleted_unheard = self.is_recent(last.gap)
            && self.is_recent(last.delete)
            && !self.is_recent(last.eviction);
        if is_unexplained && was_deleted_unheard && !has_other_cause {
            return Ok(Absence::Deleted);
        }
        // No counter shows every way to remove an item, so any gap will do.
        let is_in_gap = is_unexplained && self.doubts.has_gap_since(self.link.since);
        let is_unknown = is_in_gap || self.is_doubted(self.link.since, Tick::MAX)?;
        Ok(if is_unknown { Absence::Unknown } else { Absence::Innocent })
    }

    /// Whether the earlier run had left an item on both sides, and this one may have been deleted since.
    fn has_lost_settled_item(&self) -> bool {
        let is_other_settled =
            self.resumed.is_some_and(|resumed| resumed.is_settled[other(self.side)]);
        let last = self.epoch.last();
        is_other_settled
            && match self.side {
                OLD => self.doubts.has_gap_since(0),
                // A copy that was lost in another way is just made again.
                _ => last.delete > 0 && last.emptying == 0 && self.epoch.counters().evictions == 0,
            }
    }

    /// Whether the item is the very one that we wrote, and may have undone a client's delete.
    pub fn is_revived(&self, policy: Policy) -> bool {
        let is_our_fill = self.writes().contains(Writes::OURS) && self.is_unchanged();
        // Before the switch, a late write of an original is more likely a client that we misjudge.
        let is_late_write = self.writes().contains(Writes::LATE) && policy != Policy::BeforeSwitch;
        (is_our_fill || is_late_write) && self.is_own_write_wrong() == Ok(true)
    }

    fn is_unchanged(&self) -> bool {
        let agreed = self.link.agreement;
        self.found[self.side].item().is_some_and(|item| {
            item.version == agreed.versions[self.side] && item.digest == { agreed.digest }
        })
    }

    /// Whether the item may stem from a write of ours that undid a client's delete.
    fn is_own_write_wrong(&self) -> Result<bool, Wait> {
        let Found::Item(item) = self.found[self.side] else { return Ok(false) };
        let is_unchanged = self.is_unchanged();
        // A counter may have been raised from the value that we gave it.
        let is_replaced = self.heard == Heard::Stored && !is_unchanged && !item.is_number;
        if self.writes().contains(Writes::LATE) {
            return Ok(true);
        } else if !self.writes().contains(Writes::FILLED) || is_replaced {
            return Ok(false);
        }
        // A store that has not replaced our fill came before it, and so did a delete.
        let has_hidden_store =
            self.heard == Heard::Stored && is_unchanged && self.writes().contains(Writes::OURS);
        let filled_at = self.link.filled_at;
        let is_after_request =
            self.due_question().is_some_and(|question| filled_at.latest_tick() >= question.first);
        Ok(has_hidden_store
            || (is_after_request && self.has_suspect_request())
            || self.is_doubted(filled_at.tick(), filled_at.latest_tick())?)
    }

    /// Whether a change may be a write of ours that got no answer, and arrived in a gap of the log.
    fn may_be_unheard_own_write(&self, state: State) -> bool {
        let digests = self.found.map(|found| found.item().map(|item| item.digest));
        self.writes().contains(Writes::UNANSWERED)
            && state == State::Written
            && self.heard != Heard::Stored
            && digests[OLD] != digests[NEW]
            && self.is_recent(self.epoch.last().gap)
    }

    /// Whether all that has changed on this side may be the doing of `warm`, or of the server.
    pub fn may_be_no_clients(&self, state: State) -> bool {
        let may_be_ours = self.writes().intersects(Writes::UNANSWERED | Writes::LATE)
            || self.resumed.is_some_and(|resumed| resumed.may_be_own[self.side]);
        self.heard == Heard::Nothing && (may_be_ours || state == State::Renumbered)
    }

    /// Whether someone other than `warm` has changed this side while we could not hear it.
    pub fn has_unheard_change(&self, states: [State; 2]) -> bool {
        let digests = self.found.map(|found| found.item().map(|item| item.digest));
        let is_other_unchanged = states[other(self.side)] == State::Same;
        let is_clients_item = self.resumed.is_some_and(|resumed| !resumed.may_be_own[self.side]);
        let has_changed = match states[self.side] {
            State::Written => is_other_unchanged || is_clients_item,
            State::Removed => true,
            State::Unknown => {
                self.found[self.side] == Found::Absent && self.has_lost_settled_item()
            }
            State::Same | State::Renumbered | State::Empty => false,
        };
        has_changed
            && digests[OLD] != digests[NEW]
            && self.heard == Heard::Nothing
            && self.is_recent(self.epoch.last().gap)
    }
}

/// The ring that has been the only one in use since that time, if there is evidence of that.
pub fn lone_ring(context: &Context, ends: Ends, since: Tick) -> Option<Side> {
    let usage = context.usage;
    [OLD, NEW].into_iter().find(|&ring| {
        let needs_no_request = match ring {
            OLD => !context.phase.has_been_ready(),
            _ => !context.servers[ends.nodes[NEW]].is_watched(),
        };
        let is_shown = usage.has_heard(ring) || needs_no_request;
        // With no gap in its server's log, we have heard all that the other ring did before it left.
        let has_gap = context.servers[ends.nodes[other(ring)]].epoch().last().gap >= since;
        is_shown && !usage.was_in_use_since(other(ring), if has_gap { since } else { Tick::MAX })
    })
}
