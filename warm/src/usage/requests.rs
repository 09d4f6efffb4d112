//! One ring's requests: whether they are real clients', and whether they show that it is alone.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::time::{Span, Time};
use crate::wire::Access;

/// A health check asks every server for the same key or two, and is no ring.
pub const FEWEST_KEYS_OF_A_RING: usize = 3;
const MOST_CLIENTS: usize = 1000;
/// So many requests in a row always show that a ring is alone.
const LONGEST_RUN_NEEDED: usize = 100;
/// Fewer do, if so long a run would come by chance no more often than this.
const BY_CHANCE: f64 = 1e-6;
/// Each request is this much of the running share.
const WEIGHT: f64 = 1.0 / 32.0;

#[derive(Default)]
pub struct Requests {
    /// The first few keys, with when the last of them came.
    keys: BTreeSet<u64>,
    last_key: Time,
    last: Option<Time>,
    /// The times of the latest requests that came after the other ring's last.
    run: VecDeque<Time>,
    run_began: Time,
    /// This ring's share of the latest requests, and what it was at the other ring's last.
    share: f64,
    share_before_run: f64,
}

/// For the status line.
#[derive(Default)]
pub struct Tally {
    requests: u64,
    clients: BTreeSet<String>,
}

impl Requests {
    /// A few stray keys are forgotten after so long with none.
    pub fn note_key(&mut self, hashed: &[u8], now: Time, memory: Duration) {
        if self.are_a_rings() {
            return;
        }
        if now.saturating_sub(self.last_key) > memory {
            self.keys.clear();
        }
        if self.keys.insert(xxh3_64(hashed)) {
            self.last_key = now;
        }
    }

    pub fn are_a_rings(&self) -> bool {
        self.keys.len() >= FEWEST_KEYS_OF_A_RING
    }

    pub fn last(&self) -> Option<Time> {
        self.last
    }

    /// Two servers' lines come in any order, so it is their times that count.
    pub fn note(&mut self, time: Span, other_ring_last: Option<Time>) {
        self.last = self.last.max(Some(time.earliest));
        self.share += WEIGHT * (1.0 - self.share);
        if Some(time.earliest) < other_ring_last {
            return;
        }
        if self.run.is_empty() {
            self.run_began = time.latest;
        } else if self.run.len() == LONGEST_RUN_NEEDED {
            self.run.pop_front();
        }
        self.run.push_back(time.earliest);
    }

    pub fn note_other_ring(&mut self, time: Time) {
        self.share -= WEIGHT * self.share;
        if self.run.front().is_none_or(|&first| first <= time) {
            self.share_before_run = self.share;
        }
        self.run.retain(|&own| own > time);
        self.run_began = self.run_began.max(time);
    }

    /// When a run of requests began that is too long to have come by chance, had the other ring
    /// still been in use. After an outage, the last few requests may all happen to be this ring's.
    pub fn alone_since(&self) -> Option<Time> {
        let is_chance = self.share_before_run.powi(self.run.len() as i32) > BY_CHANCE;
        let is_long = self.run.len() == LONGEST_RUN_NEEDED || (!is_chance && !self.run.is_empty());
        is_long.then_some(self.run_began)
    }
}

impl Tally {
    pub fn count(&mut self, access: Access, client: &str) {
        // A store has a line for its look-up too.
        self.requests += u64::from(matches!(access, Access::Found | Access::Missed));
        if self.clients.len() < MOST_CLIENTS && !self.clients.contains(client) {
            self.clients.insert(client.into());
        }
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn clients(&self) -> Vec<String> {
        self.clients.iter().cloned().collect()
    }
}
