//! The open connections on which a client last used one ring. Such a client may only be pausing, so
//! it *holds* the change: that ring's items must not be deleted.
//!
//! A client that switches and keeps its connection just stops asking there for moved keys. That shows
//! once it has asked for more of the others in a row than chance would explain.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::xxh3_64;

use crate::pool::{Node, Pool};
use crate::server::clients::{ConnectionId, Peer};
use crate::side::{SIDES, Side};

const BY_CHANCE: f64 = 1e-3;
const MOST_REQUESTS_NEEDED: f64 = 1000.0;
/// A paused worker may go on polling a key or two.
const FEWEST_KEYS: usize = 8;

struct Hold {
    ring: Side,
    peer: Peer,
    /// Its requests since the last for a moved key, and a few of their keys.
    unmoved_requests: u32,
    unmoved_keys: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Holds {
    open: BTreeMap<(Node, ConnectionId), Hold>,
    /// For each server and ring, how many requests for unmoved keys end a hold.
    needed: Vec<[u32; 2]>,
}

impl Holds {
    /// Estimates what share of each server's keys moves.
    pub fn measure(&mut self, pool: &Pool) {
        let count = pool.nodes().len();
        let mut all = vec![[0.0; 2]; count];
        let mut unmoved = vec![[0.0; 2]; count];
        for route in pool.sample((200 * count as u64).min(20_000)) {
            for ring in SIDES {
                for &node in &route.homes[ring] {
                    all[node][ring] += 1.0;
                    unmoved[node][ring] += f64::from(route.only_ring_at(node).is_none());
                }
            }
        }
        let needed = |node: Node, ring: Side| {
            let share: f64 = unmoved[node][ring] / all[node][ring];
            let requests = if share < 1.0 { BY_CHANCE.ln() / share.ln() } else { f64::INFINITY };
            requests.min(MOST_REQUESTS_NEEDED).ceil() as u32
        };
        self.needed = pool.nodes().map(|node| SIDES.map(|ring| needed(node, ring))).collect();
    }

    pub fn note_moved_key(&mut self, node: Node, id: ConnectionId, peer: &Peer, ring: Side) {
        let hold = self.open.entry((node, id)).or_insert_with(|| Hold {
            ring,
            peer: peer.clone(),
            unmoved_requests: 0,
            unmoved_keys: BTreeSet::new(),
        });
        hold.ring = ring;
        hold.unmoved_requests = 0;
        hold.unmoved_keys.clear();
    }

    pub fn note_unmoved_key(&mut self, node: Node, id: ConnectionId, hashed: &[u8]) {
        let Some(hold) = self.open.get_mut(&(node, id)) else { return };
        hold.unmoved_requests = hold.unmoved_requests.saturating_add(1);
        if hold.unmoved_keys.len() < FEWEST_KEYS {
            hold.unmoved_keys.insert(xxh3_64(hashed));
        } else if self
            .needed
            .get(node)
            .is_some_and(|needed| hold.unmoved_requests >= needed[hold.ring])
        {
            self.open.remove(&(node, id));
        }
    }

    /// `peer_of` gives a connection's other end while it is open.
    pub fn forget_closed<'p>(&mut self, peer_of: impl Fn(Node, ConnectionId) -> Option<&'p Peer>) {
        self.open.retain(|&(node, id), hold| {
            peer_of(node, id).inspect(|&peer| hold.peer.clone_from(peer)).is_some()
        });
    }

    pub fn peers(&self, ring: Side) -> impl Iterator<Item = (Node, &Peer)> {
        let held = self.open.iter().filter(move |(_, hold)| hold.ring == ring);
        held.map(|(&(node, _), hold)| (node, &hold.peer))
    }

    pub fn is_held(&self, ring: Side) -> bool {
        self.peers(ring).next().is_some()
    }

    pub fn hosts(&self, ring: Side) -> Vec<String> {
        let hosts: BTreeSet<&str> = self.peers(ring).map(|(_, peer)| peer.host()).collect();
        hosts.into_iter().map(String::from).collect()
    }
}
