//! The figures of a run, and of a pool: the fields of `--json`.

use serde::{Deserialize, Serialize};

use crate::fault::Fault;
use crate::phase::Phase;
use crate::side::Side;

/// How the deploy command ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
    /// With the system's reason.
    NotStarted(String),
}

#[derive(Clone, Debug, Serialize)]
pub struct Transfer {
    pub from: String,
    pub to: String,
    pub items: u64,
    pub bytes: u64,
}

/// What a server is expected to evict to make room for its copies.
#[derive(Clone, Debug, Serialize)]
pub struct Eviction {
    pub server: String,
    pub items: u64,
    pub held: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Done {
    pub copied: u64,
    pub copied_back: u64,
    pub already_current: u64,
    pub leftovers_deleted: u64,
    pub deletes_carried: u64,
    pub written_on_new: u64,
    pub missing_on_new: u64,
    pub in_doubt: u64,
    pub old_copies_deleted: u64,
    /// By an abort.
    pub new_copies_deleted: u64,
    pub copies_evicted: u64,
}

/// The requests for moved keys in a short span of time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub requests: u64,
    pub old_ring_share: Option<f64>,
    pub old_ring_clients: Vec<String>,
    pub new_ring_clients: Vec<String>,
    /// Those with an open connection on which they last used the old ring.
    pub connected_old_ring_clients: Vec<String>,
    /// Requests to servers that neither ring gives those keys, which `requests` leaves out.
    pub wrong_ring_requests: u64,
    pub wrong_ring_share: Option<f64>,
    pub wrong_ring_clients: Vec<String>,
    pub lag_seconds: f64,
    pub ready: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct PartStatus {
    pub part: u8,
    pub stage: Phase,
    pub user: String,
    pub host: String,
    pub live: bool,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// The answer to `--status`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PoolStatus {
    /// Of the part that is furthest behind; `None` if one has not begun.
    pub stage: Option<Phase>,
    pub switched: bool,
    pub part_count: u8,
    pub parts: Vec<PartStatus>,
    pub unreachable: Vec<String>,
    /// Why they are.
    #[serde(skip)]
    pub faults: Vec<(String, Fault)>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub listed: u64,
    pub left_alone: u64,
    pub leftovers: u64,
    pub already_on_new: u64,
    pub moving: u64,
    pub transfers: Vec<Transfer>,
    pub client_copies: usize,
    pub evictions: Vec<Eviction>,
    pub old_ring_clients: Vec<String>,
    #[serde(flatten)]
    pub done: Done,
    /// The two files place every key alike.
    #[serde(skip)]
    pub is_idle: bool,
    #[serde(skip)]
    pub was_finished: bool,
    /// The ring on which this run has ended the change.
    #[serde(skip)]
    pub ended_on: Option<Side>,
    #[serde(skip)]
    pub command_exit: Option<Exit>,
    #[serde(skip)]
    pub status: Option<PoolStatus>,
}

impl Exit {
    /// As a shell would give it.
    pub fn status(&self) -> i32 {
        match *self {
            Self::Code(code) => code,
            Self::Signal(signal) => 128 + signal,
            Self::NotStarted(_) => 126,
        }
    }

    pub fn is_success(&self) -> bool {
        *self == Self::Code(0)
    }
}

impl Traffic {
    /// From the requests by the old ring, by the new, and by neither.
    pub fn set_requests(&mut self, [old, new, wrong]: [u64; 3]) {
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        self.requests = old + new;
        self.wrong_ring_requests = wrong;
        self.old_ring_share = share(old, old + new);
        self.wrong_ring_share = share(wrong, old + new + wrong);
    }

    pub fn keep_clients(&mut self, most: usize) {
        self.old_ring_clients.truncate(most);
        self.new_ring_clients.truncate(most);
        self.connected_old_ring_clients.truncate(most);
        self.wrong_ring_clients.truncate(most);
    }

    pub fn add(&mut self, more: &Self) {
        let old = |of: &Self| (of.requests as f64 * of.old_ring_share.unwrap_or(0.0)).round();
        let old = (old(self) + old(more)) as u64;
        let both = self.requests + more.requests;
        let wrong = self.wrong_ring_requests + more.wrong_ring_requests;
        self.set_requests([old, both.saturating_sub(old), wrong]);
        self.lag_seconds = self.lag_seconds.max(more.lag_seconds);
        for (all, more) in [
            (&mut self.old_ring_clients, &more.old_ring_clients),
            (&mut self.new_ring_clients, &more.new_ring_clients),
            (&mut self.connected_old_ring_clients, &more.connected_old_ring_clients),
            (&mut self.wrong_ring_clients, &more.wrong_ring_clients),
        ] {
            all.extend_from_slice(more);
            all.sort();
            all.dedup();
        }
    }
}
