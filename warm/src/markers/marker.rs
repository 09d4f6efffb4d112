//! What a marker holds, and the key that it is under.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::notice::Origin;
use crate::options::Part;
use crate::phase::Phase;
use crate::pool::OWN_PREFIX;
use crate::report::Traffic;
use crate::scope::Scope;
use crate::server::clients::{Fingerprint, Peer};
use crate::side::Side;
use crate::time::Time;
use crate::usage::InUse;
use crate::wire::counters::Counters;
use crate::wire::reply::Item;

/// A marker of this age is dead. A server counts in whole seconds, so this is over 6, and over the lease.
pub const LAPSE_SECONDS: u32 = 7;
/// What is left of it gives a marker's age by the server's clock, so no host's clock matters.
pub const LIFETIME: u32 = 29 * 24 * 3600;
pub const FORMAT: u32 = 4;
/// Release 2.4.0's.
const OLDEST_FORMAT: u32 = 3;

/// All that happened on a server before this had been settled. It lets the next run tell which of
/// two different items is the later, and that no key was deleted in between.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub counters: Counters,
    /// No later item has a smaller CAS value, unless a client chose it.
    pub cas: u64,
}

/// The change's first marker on a server. Items with a smaller CAS value were there before it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FirstWrite {
    pub process: u64,
    pub cas: u64,
}

/// What a part says about ending the change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Vote {
    #[default]
    NotYet,
    /// It hears no client of the other ring.
    Allows(Side),
    /// It also has evidence, or the operator has said, that the clients use this ring.
    Wants(Side),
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
    #[serde(rename = "stage")]
    pub phase: Phase,
    pub has_switched: bool,
    /// Since the checkpoint. Release 2.4.0 did not say.
    pub in_use: Option<InUse>,
    /// The run has stopped, and wrote nothing after this.
    pub has_ended: bool,
    /// The servers that were left out or taken back, whose keys are yet to be cleared.
    pub rerouted: Vec<String>,
    pub traffic: Traffic,
    pub vote: Vote,
    // The rest are about the one server that holds this copy.
    pub checkpoint: Option<Checkpoint>,
    pub first_write: Option<FirstWrite>,
    /// The run's own.
    pub connections: Vec<Peer>,
    /// The connections that hold the change, for each ring.
    pub holds: [BTreeSet<Fingerprint>; 2],
}

/// A marker as it was read.
#[derive(Clone, Debug)]
pub struct StoredMarker {
    pub marker: Marker,
    pub cas: u64,
    pub is_live: bool,
    pub read_at: Time,
}

/// What the keys of all parts' markers start with, for changes with this scope's prefix.
pub fn key_start(scope: &Scope) -> String {
    format!("{OWN_PREFIX}change:{:016x}:", xxh3_64(&scope.key_prefix))
}

pub fn key(scope: &Scope, part: u8) -> Vec<u8> {
    format!("{}{part}", key_start(scope)).into_bytes()
}

pub fn is_key(key: &[u8]) -> bool {
    key.strip_prefix(OWN_PREFIX.as_bytes()).is_some_and(|name| name.starts_with(b"change:"))
}

impl Marker {
    pub fn rank(&self) -> [u64; 3] {
        [self.generation, self.term, self.serial]
    }

    pub fn origin(&self) -> Origin {
        Origin { user: self.user.clone(), host: self.host.clone(), began: self.began }
    }

    /// Whether clients may have switched, and the change has not ended.
    pub fn is_unfinished(&self) -> bool {
        match self.phase {
            Phase::Clearing | Phase::Copying => self.has_switched,
            Phase::Following | Phase::Ending(_) => true,
            Phase::Ended(_) => false,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec(self).unwrap_or_default();
        // Each size of item takes a page of its own from the server.
        bytes.resize(bytes.len().next_multiple_of(1800), b' ');
        bytes
    }
}

impl StoredMarker {
    /// `None` if the item cannot be understood.
    pub fn of(item: &Item, read_at: Time) -> Option<Self> {
        let marker: Marker = serde_json::from_slice(&item.value).ok()?;
        let is_fresh = |left: u32| LIFETIME.saturating_sub(left) < LAPSE_SECONDS;
        let is_live = item.lifetime.is_some_and(is_fresh);
        let is_known = (OLDEST_FORMAT..=FORMAT).contains(&marker.format);
        let has_part = (1..=marker.part.of).contains(&marker.part.number);
        (is_known && has_part).then_some(Self { marker, cas: item.cas, is_live, read_at })
    }

    /// A part that has begun to end the change needs no live run to say so.
    pub fn vote(&self) -> Vote {
        match self.marker.phase.ends_on() {
            Some(ring) => Vote::Wants(ring),
            None if self.is_live => self.marker.vote,
            None => Vote::NotYet,
        }
    }
}

impl Vote {
    /// The ring on which the change may end.
    pub fn ring(self) -> Option<Side> {
        match self {
            Self::NotYet => None,
            Self::Allows(ring) | Self::Wants(ring) => Some(ring),
        }
    }
}
