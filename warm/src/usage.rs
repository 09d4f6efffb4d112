//! Which ring the clients use, as the logs show it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::pool::Node;
use crate::report::Traffic;
use crate::side::{NEW, OLD};
use crate::time::Time;
use crate::wire::Access;

/// Beside `OLD` and `NEW`: a request to a server that neither ring gives its key.
pub const NEITHER: usize = 2;
const MOST_CLIENTS: usize = 1000;
const MOST_SAMPLES: usize = 300;
/// A health check asks every server for the same key or two, and is no ring.
const FEWEST_KEYS_OF_A_RING: usize = 3;

#[derive(Default)]
pub struct Usage {
    pub has_heard_new_ring: bool,
    /// When we last heard the old ring or a wrong one, or may have missed doing so.
    busy_at: Time,
    /// The first request by the new ring since the last by another.
    new_ring_alone_since: Option<Time>,
    requests: [u64; 3],
    clients: [BTreeSet<String>; 3],
    /// Recent requests by neither ring, and when the last came.
    misrouted: BTreeMap<Vec<u8>, Node>,
    last_misrouted: Time,
}

impl Usage {
    pub fn count(&mut self, ring: usize, access: Access, client: &str, now: Time) {
        // A store has a line for its look-up too.
        self.requests[ring] += u64::from(matches!(access, Access::Found | Access::Missed));
        let clients = &mut self.clients[ring];
        if clients.len() < MOST_CLIENTS && !clients.contains(client) {
            clients.insert(client.into());
        }
        if ring == NEW {
            self.new_ring_alone_since.get_or_insert(now);
        } else if ring == OLD || self.has_wrong_ring() {
            (self.busy_at, self.new_ring_alone_since) = (now, None);
        }
    }

    /// Before `count`. Strays are forgotten after so long with none.
    pub fn note_misrouted(&mut self, hashed: &[u8], node: Node, memory: Duration, now: Time) {
        if now - std::mem::replace(&mut self.last_misrouted, now) > memory {
            self.misrouted.clear();
        }
        if self.misrouted.len() < MOST_SAMPLES && !self.misrouted.contains_key(hashed) {
            self.misrouted.insert(hashed.into(), node);
        }
    }

    pub fn has_wrong_ring(&self) -> bool {
        self.misrouted.len() >= FEWEST_KEYS_OF_A_RING
    }

    pub fn is_wrong_ring_in_use(&self, now: Time) -> bool {
        self.has_wrong_ring() && now - self.last_misrouted < Duration::from_secs(4)
    }

    pub fn misrouted(&self) -> impl Iterator<Item = (&Vec<u8>, &Node)> {
        self.misrouted.iter()
    }

    pub fn clients(&self, ring: usize) -> Vec<String> {
        self.clients[ring].iter().cloned().collect()
    }

    /// For when we may have missed a request by the old ring.
    pub fn restart_quiet_timer(&mut self, now: Time) {
        self.busy_at = now;
    }

    /// Whether no other ring than the new one has been used for so long; and whether the new one has,
    /// before all that time.
    pub fn quiet_for(&self, span: Duration, now: Time) -> [bool; 2] {
        let is_quiet = now - self.busy_at >= span;
        [
            is_quiet,
            is_quiet
                && self.has_heard_new_ring
                && self.new_ring_alone_since.is_some_and(|since| now - since >= span),
        ]
    }

    /// The requests since this was last asked.
    pub fn take_traffic(&mut self) -> Traffic {
        let [old, _, wrong] = std::mem::take(&mut self.clients).map(Vec::from_iter);
        let mut traffic =
            Traffic { old_ring_clients: old, wrong_ring_clients: wrong, ..Traffic::default() };
        traffic.set_requests(std::mem::take(&mut self.requests));
        traffic
    }
}
