//! A change's state, as the servers hold it: one small item for each part on every server.
//!
//! A run writes its marker again every second, over the one that it wrote last. That *heartbeat* has
//! three uses. It shows others that the run is live. It is a lease, without which the run writes
//! nothing else there. And a marker that has gone shows a flush, which no log does.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::notice::Origin;
use crate::options::{Part, Scope};
use crate::pool::OWN_PREFIX;
use crate::report::{Stage, Traffic};
use crate::server::clients::Peer;
use crate::time::{Time, seconds};
use crate::wire::counters::Counters;
use crate::wire::reply::Item;

pub const HEARTBEAT: Duration = seconds(1);
pub const LEASE: Duration = seconds(5);
/// A marker of this age is dead. A server counts in whole seconds, so this is over 6, and over the lease.
pub const LAPSE_SECONDS: u32 = 7;
/// What is left of it gives a marker's age by the server's clock, so no host's clock matters.
pub const LIFETIME: u32 = 29 * 24 * 3600;
pub const FORMAT: u32 = 3;

/// All that happened on a server before this had been settled.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub counters: Counters,
    /// No later item has a smaller CAS value, unless a client chose it.
    pub cas: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Marker {
    pub format: u32,
    /// Of the run that wrote it.
    pub id: String,
    pub rings: [String; 2],
    pub scope: Scope,
    pub part: Part,
    /// A server that was away may keep an old marker. These rise with each change on the pool, with
    /// each run of a part, and with each of its heartbeats.
    pub generation: u64,
    pub term: u64,
    pub serial: u64,
    pub user: String,
    pub host: String,
    pub began: u32,
    pub stage: Stage,
    /// A client was seen to use the new ring.
    pub has_switched: bool,
    pub is_mixed: bool,
    /// This part has deleted all parts' leftovers on its share of the servers.
    pub has_cleared_share: bool,
    /// The run has stopped, and wrote nothing after this.
    pub has_ended: bool,
    /// The servers that were left out or taken back, whose keys are yet to be cleared.
    pub rerouted: Vec<String>,
    pub traffic: Traffic,
    /// As from `Usage::quiet_for`.
    pub quiet: [bool; 2],
    /// A server refuses `watch`, so a follower will never find the old ring quiet.
    pub is_unwatched: bool,
    // These two are about the one server that holds this copy.
    pub checkpoint: Option<Checkpoint>,
    pub connections: Vec<Peer>,
}

/// A marker as it was read.
#[derive(Clone, Debug)]
pub struct StoredMarker {
    pub marker: Marker,
    pub cas: u64,
    pub is_live: bool,
    pub read_at: Time,
}

/// Our marker on one server.
#[derive(Default)]
pub struct Lease {
    /// Of the item under its key, if there is one.
    pub cas: Option<u64>,
    /// When the last heartbeat that was stored had been sent, and its serial.
    pub renewed: Option<(Time, u64)>,
    /// The same of one that has no answer yet.
    pub sent: Option<(Time, u64)>,
    pub checkpoint: Option<Checkpoint>,
    pub next_checkpoint: Option<Checkpoint>,
}

pub fn key(scope: &Scope, part: u8) -> Vec<u8> {
    format!("{OWN_PREFIX}change:{:016x}:{part}", xxh3_64(&scope.key_prefix)).into_bytes()
}

impl Marker {
    pub fn rank(&self) -> [u64; 3] {
        [self.generation, self.term, self.serial]
    }

    pub fn origin(&self) -> Origin {
        Origin { user: self.user.clone(), host: self.host.clone(), began: self.began }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec(self).unwrap_or_default();
        // Each size of item takes a page of its own from the server.
        bytes.resize(bytes.len().next_multiple_of(1800), b' ');
        bytes
    }
}

impl StoredMarker {
    pub fn of(item: &Item, read_at: Time) -> Option<Self> {
        let marker: Marker = serde_json::from_slice(&item.value).ok()?;
        let is_fresh = |left: u32| LIFETIME.saturating_sub(left) < LAPSE_SECONDS;
        let is_valid = (1..=marker.part.of).contains(&marker.part.number);
        is_valid.then(|| Self {
            marker,
            cas: item.cas,
            read_at,
            is_live: item.lifetime.is_some_and(is_fresh),
        })
    }
}

impl Lease {
    pub fn is_held(&self, now: Time) -> bool {
        self.renewed.is_some_and(|(sent, serial)| serial > 0 && now - sent < LEASE)
    }

    /// Until a marker names the next connection, a later run would take its requests for a client's.
    pub fn note_connection_lost(&mut self) {
        (self.sent, self.renewed) = (None, self.renewed.map(|(sent, _)| (sent, 0)));
    }
}
