//! Which ring the clients use, as the log shows it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::listen::Request;
use super::pool::Node;
use super::rule::{NEW, OLD};
use crate::io::output::printable;
use crate::memcached::log::Access;

const LATELY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Usage {
    last_use: [Option<Instant>; 2],
    /// The first request by the new ring since which we have heard everything, and none by the old.
    quiet_since: Option<Instant>,
    /// A server that hangs is given up long after this.
    last_heard: HashMap<Node, Instant>,
    requests: [u64; 2],
    old_ring_clients: BTreeSet<Arc<str>>,
    /// For each server, when the last probe that came back was sent.
    pub probes: HashMap<Node, u64>,
}

impl Usage {
    pub fn count(&mut self, request: &Request) {
        let (Some(ring), now) = (request.ring, Instant::now()) else { return };
        self.last_use[ring] = Some(now);
        // A store has a line for its look-up too.
        self.requests[ring] += u64::from(request.access != Access::Stored);
        if ring == OLD {
            self.quiet_since = None;
            self.old_ring_clients.insert(request.client.clone());
        } else {
            self.quiet_since.get_or_insert(now);
        }
    }

    /// Never, unless the new ring has been used since the old one last was.
    pub fn has_been_quiet_for(&self, time: Duration) -> bool {
        self.quiet_since.is_some_and(|since| since.elapsed() >= time)
    }

    /// For when we may have missed an old ring's request.
    pub fn distrust_the_quiet(&mut self) {
        self.quiet_since = self.quiet_since.map(|_| Instant::now());
    }

    pub fn note_probe(&mut self, node: Node, sent: u64) {
        self.probes.insert(node, sent);
        self.last_heard.insert(node, Instant::now());
    }

    fn rings_in_use_since(&self, time: Instant) -> [bool; 2] {
        [OLD, NEW].map(|ring| self.last_use[ring].is_some_and(|last| last + LATELY >= time))
    }

    pub fn rings_in_use(&self) -> [bool; 2] {
        self.rings_in_use_since(Instant::now())
    }

    pub fn rings_in_use_since_the_loss_of(&self, node: Node) -> [bool; 2] {
        self.last_heard.get(&node).map_or([true; 2], |&time| self.rings_in_use_since(time))
    }

    pub fn start_afresh(&mut self) {
        self.distrust_the_quiet();
        self.take_window();
    }

    /// The requests by each ring since this was last asked, and who sent the old ring's.
    pub fn take_window(&mut self) -> ([u64; 2], Vec<String>) {
        let clients = std::mem::take(&mut self.old_ring_clients);
        (
            std::mem::take(&mut self.requests),
            clients.iter().map(|client| printable(client)).collect(),
        )
    }
}
