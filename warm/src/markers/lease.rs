//! Our marker on one server.

use std::time::Duration;

use super::marker::{Checkpoint, FirstWrite, Marker};
use crate::server::Server;
use crate::time::{Tick, Time, seconds, tick};
use crate::wire::counters::Activity;

const LEASE: Duration = seconds(5);

#[derive(Clone, Copy)]
struct Heartbeat {
    sent: Time,
    /// 0 once the connection that it came by is lost.
    serial: u64,
}

#[derive(Default)]
pub struct Lease {
    /// Of the item under its key, if there is one.
    cas: Option<u64>,
    /// Of this run's first marker.
    first_cas: Option<u64>,
    stored: Option<Heartbeat>,
    unanswered: Option<Heartbeat>,
    first_write: Option<FirstWrite>,
    /// With when it was taken, or 0 for an earlier run's.
    checkpoint: Option<(Checkpoint, Tick)>,
    next_checkpoint: Option<(Checkpoint, Tick)>,
}

impl Lease {
    /// `cas` is that of the item under our key, and `last` the change's marker on this server.
    pub fn new(cas: Option<u64>, last: Option<&Marker>) -> Self {
        Self {
            cas,
            first_write: last.and_then(|marker| marker.first_write),
            checkpoint: last.and_then(|marker| Some((marker.checkpoint?, 0))),
            ..Self::default()
        }
    }

    pub fn cas(&self) -> Option<u64> {
        self.cas
    }

    pub fn first_cas(&self) -> Option<u64> {
        self.first_cas
    }

    pub fn is_held(&self, now: Time) -> bool {
        self.stored.is_some_and(|last| last.serial > 0 && now - last.sent < LEASE)
    }

    pub fn was_ever_held(&self) -> bool {
        self.stored.is_some()
    }

    pub fn has_stored(&self, serial: u64) -> bool {
        self.stored.is_some_and(|last| last.serial >= serial)
    }

    pub fn is_due(&self, serial: u64) -> bool {
        self.unanswered.is_none() && !self.has_stored(serial)
    }

    /// Puts what concerns this server into the marker that is about to be sent.
    pub fn note_sent(&mut self, marker: &mut Marker, server: &Server, now: Time) {
        // By the next run, counters that were reset may have risen to where they stood.
        let last = server.epoch().last();
        let broken = last.emptying.max(last.stats_reset);
        self.checkpoint.take_if(|&mut (_, taken)| broken > 0 && broken >= taken);
        // The next run must not take what we have done since for clients' doing, nor this very write.
        let own = server.own_activity();
        let own = Activity { writes: own.writes + 1, ..own };
        let cas_hits = u64::from(self.cas.is_some());
        marker.checkpoint = self.checkpoint.map(|(checkpoint, _)| Checkpoint {
            counters: checkpoint.counters.with(own).raised_to(&server.epoch().counters(), cas_hits),
            cas: checkpoint.cas,
        });
        marker.first_write = self.first_write;
        marker.connections = server.clients().connections_of_warm();
        self.unanswered = Some(Heartbeat { sent: now, serial: marker.serial });
    }

    /// With no CAS value, the server had no room for it. It then leaves the telling to the others.
    pub fn note_stored(&mut self, cas: Option<u64>, process: u64) {
        debug_assert!(self.unanswered.is_some());
        self.cas = cas;
        if self.stored.is_none() {
            self.first_cas = cas;
        }
        self.stored = self.unanswered.take();
        if self.first_write.is_none_or(|first| first.process != process) {
            self.first_write = cas.map(|cas| FirstWrite { process, cas });
        }
    }

    /// The heartbeat is to be sent again, over this item or over none.
    pub fn note_refused(&mut self, cas: Option<u64>) {
        self.cas = cas;
        self.unanswered = None;
    }

    /// When the marker was last known to be there.
    pub fn last_seen(&self) -> Tick {
        self.stored.map_or(0, |last| tick(last.sent))
    }

    /// Until a marker names the next connection, a later run would take its requests for a client's.
    pub fn note_connection_lost(&mut self) {
        self.unanswered = None;
        if let Some(last) = &mut self.stored {
            last.serial = 0;
        }
    }

    /// Takes the server's present state for the next checkpoint.
    pub fn take_checkpoint(&mut self, server: &Server, now: Tick) {
        let checkpoint =
            Checkpoint { counters: server.epoch().counters(), cas: self.cas.unwrap_or(0) };
        // After a restart, that CAS value is the last process's until a heartbeat has replaced it.
        let is_current = self.last_seen() > server.epoch().last().emptying;
        self.next_checkpoint = is_current.then_some((checkpoint, now));
    }

    /// All that happened before the next checkpoint has now been settled.
    pub fn advance_checkpoint(&mut self) {
        self.checkpoint = self.next_checkpoint.take();
    }
}
