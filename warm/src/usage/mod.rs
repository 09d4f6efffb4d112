//! Which ring the clients use, as the logs show it. This is stored nowhere else.
//!
//! A request for a moved key belongs to the ring that keeps the key on that server. Silence shows
//! nothing: a ring counts as given up only once the other has been heard alone for a while.

pub mod holds;
mod requests;
pub mod wrong_ring;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::report::Traffic;
use crate::side::{NEW, OLD, SIDES, Side, other};
use crate::time::{Span, Tick, Time, seconds, tick};
use crate::wire::Access;
use holds::Holds;
use requests::{Requests, Tally};
use wrong_ring::WrongRing;

/// After this long without a request, while the other ring is busy, a ring is no longer in use.
const LONGEST_PAUSE: Duration = seconds(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum InUse {
    #[default]
    Old,
    Both,
    New,
}

pub struct Usage {
    quiet_for: Duration,
    in_use: InUse,
    /// Whether the new ring has ever been in use during this change.
    has_switched: bool,
    /// When each ring was last in use.
    left_at: [Option<Time>; 2],
    /// We may have missed requests up to this time.
    deaf_until: Time,
    requests: [Requests; 2],
    tallies: [Tally; 2],
    holds: Holds,
    wrong_ring: WrongRing,
}

impl InUse {
    fn only(ring: Side) -> Self {
        if ring == OLD { Self::Old } else { Self::New }
    }

    fn has(self, ring: Side) -> bool {
        self != Self::only(other(ring))
    }
}

impl Usage {
    pub fn new(quiet_for: Duration) -> Self {
        Self {
            quiet_for,
            in_use: InUse::Old,
            has_switched: false,
            left_at: [None; 2],
            deaf_until: Time::ZERO,
            requests: Default::default(),
            tallies: Default::default(),
            holds: Holds::default(),
            wrong_ring: WrongRing::default(),
        }
    }

    /// Takes up what the last run's marker says.
    pub fn resume(&mut self, in_use: InUse, has_switched: bool, now: Time) {
        self.has_switched |= has_switched;
        self.deaf_until = now;
        // Up to now we only assumed that the old ring was in use.
        if !self.has_heard(OLD) {
            self.left_at[OLD] = None;
        }
        let is_contradicted = |ring: Side| self.has_heard(ring) && !in_use.has(ring);
        self.in_use =
            if is_contradicted(OLD) || is_contradicted(NEW) { InUse::Both } else { in_use };
        debug_assert!(self.has_switched || self.in_use == InUse::Old);
    }

    /// For when something other than the log shows that the new ring is in use, or may be.
    pub fn assume_switch(&mut self, now: Time) {
        self.has_switched = true;
        if self.in_use == InUse::Old {
            self.in_use = InUse::Both;
            self.requests[OLD].note_other_ring(now);
        }
    }

    /// The change ends on this ring.
    pub fn leave_only(&mut self, ring: Side, now: Time) {
        if self.in_use.has(other(ring)) {
            self.left_at[other(ring)] = Some(now);
        }
        self.in_use = InUse::only(ring);
    }

    pub fn count(&mut self, ring: Side, hashed: &[u8], access: Access, client: &str, time: Span) {
        self.tallies[ring].count(access, client);
        self.requests[ring].note_key(hashed, time.latest, self.quiet_for);
        // One read by hand is no switch, and nor is a monitor's.
        if ring == NEW && !self.has_switched && !self.requests[NEW].are_a_rings() {
            return;
        }
        self.has_switched |= ring == NEW;
        if !self.in_use.has(ring) {
            self.in_use = InUse::Both;
        }
        let other_last = self.requests[other(ring)].last();
        self.requests[ring].note(time, other_last);
        self.requests[other(ring)].note_other_ring(time.earliest);
    }

    pub fn run_timers(&mut self, now: Time) {
        let pause = self.longest_pause();
        for ring in [OLD, NEW] {
            if self.in_use == InUse::Both && self.is_alone(ring, pause, now) {
                self.leave_only(ring, now);
            }
        }
    }

    pub fn longest_pause(&self) -> Duration {
        self.quiet_for.min(LONGEST_PAUSE)
    }

    /// We may have missed a request, so silence counts only from now.
    pub fn note_deaf(&mut self, now: Time) {
        self.deaf_until = now;
    }

    pub fn in_use(&self) -> InUse {
        self.in_use
    }

    pub fn has_switched(&self) -> bool {
        self.has_switched
    }

    pub fn is_in_use(&self, ring: Side) -> bool {
        self.in_use.has(ring)
    }

    pub fn was_in_use_since(&self, ring: Side, time: Tick) -> bool {
        self.is_in_use(ring) || self.left_at[ring].is_some_and(|left| tick(left) >= time)
    }

    pub fn in_use_since(&self, time: Tick) -> InUse {
        let were_both = SIDES.into_iter().all(|ring| self.was_in_use_since(ring, time));
        if were_both { InUse::Both } else { self.in_use }
    }

    /// When this run last heard the ring.
    pub fn last_heard(&self, ring: Side) -> Option<Time> {
        self.requests[ring].last()
    }

    pub fn has_heard(&self, ring: Side) -> bool {
        self.last_heard(ring).is_some()
    }

    /// Whether its requests have been for more keys than a monitor's would be.
    pub fn has_heard_clients(&self, ring: Side) -> bool {
        self.requests[ring].are_a_rings()
    }

    /// Whether we have listened for so long, and not heard the ring.
    pub fn is_silent(&self, ring: Side, span: Duration, now: Time) -> bool {
        let since = self.last_heard(ring).unwrap_or_default().max(self.deaf_until);
        now.saturating_sub(since) >= span
    }

    /// Whether enough requests show that only this ring has been in use for so long.
    pub fn is_alone(&self, ring: Side, span: Duration, now: Time) -> bool {
        let since = self.requests[ring].alone_since();
        self.is_silent(other(ring), span, now)
            && since.is_some_and(|since| now.saturating_sub(since) >= span)
    }

    /// Those that have asked by that ring since the traffic was last taken, if only once.
    pub fn clients(&self, ring: Side) -> Vec<String> {
        self.tallies[ring].clients()
    }

    pub fn holds(&self) -> &Holds {
        &self.holds
    }

    pub fn holds_mut(&mut self) -> &mut Holds {
        &mut self.holds
    }

    pub fn wrong_ring(&self) -> &WrongRing {
        &self.wrong_ring
    }

    pub fn count_wrong_ring(
        &mut self,
        key: wrong_ring::Sample,
        access: Access,
        client: &str,
        now: Time,
    ) {
        self.wrong_ring.count(key, access, client, self.quiet_for, now);
    }

    /// The requests since this was last asked.
    pub fn take_traffic(&mut self) -> Traffic {
        let [old, new] = std::mem::take(&mut self.tallies);
        let wrong = self.wrong_ring.take_tally();
        let mut traffic = Traffic {
            old_ring_clients: old.clients(),
            new_ring_clients: new.clients(),
            wrong_ring_clients: wrong.clients(),
            connected_old_ring_clients: self.holds.hosts(OLD),
            ..Traffic::default()
        };
        traffic.set_requests([old.requests(), new.requests(), wrong.requests()]);
        traffic
    }
}
