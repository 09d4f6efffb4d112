//! This run's claim on a change: writing its marker to the servers, and reading the other parts'.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::lease::Lease;
use super::marker::{self, LAPSE_SECONDS, LIFETIME, Marker, StoredMarker};
use crate::notice::Origin;
use crate::pool::{Node, Pool};
use crate::server::{Purpose, Server};
use crate::side::{NEW, OLD};
use crate::time::{Tick, Time, millis, seconds, tick};
use crate::usage::holds::Holds;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

const HEARTBEAT: Duration = seconds(1);
const PEER_INTERVAL: Duration = millis(250);
/// Every server has every part's marker, so a few are enough to ask.
const SERVERS_ASKED_FOR_PEERS: usize = 3;
/// For each server and ring. memcached takes no more connections by default, and these fill 11 KB.
const MOST_HOLDERS: usize = 1024;

/// Another run has taken the change over.
pub struct Replaced(pub Origin);

pub struct Claim {
    marker: Marker,
    leases: Vec<Lease>,
    /// The servers that get heartbeats.
    nodes: Vec<Node>,
    /// The other parts' newest markers.
    peers: BTreeMap<u8, StoredMarker>,
    next_heartbeat: Time,
    next_peer_reading: Time,
    /// When the leases' next checkpoints were taken.
    checkpoint_taken: Option<Tick>,
    /// When the checkpoints now in force were taken, or 0 if they are an earlier run's.
    settled_until: Tick,
}

fn was_read_lately(peer: &StoredMarker, now: Time) -> bool {
    now - peer.read_at < seconds(LAPSE_SECONDS.into())
}

impl Claim {
    pub fn new(marker: Marker, leases: Vec<Lease>) -> Self {
        Self {
            marker,
            leases,
            nodes: Vec::new(),
            peers: BTreeMap::new(),
            next_heartbeat: Time::ZERO,
            next_peer_reading: Time::ZERO,
            checkpoint_taken: None,
            settled_until: 0,
        }
    }

    pub fn marker(&self) -> &Marker {
        &self.marker
    }

    /// The change goes out with the next heartbeat.
    pub fn marker_mut(&mut self) -> &mut Marker {
        &mut self.marker
    }

    pub fn leases(&self) -> &[Lease] {
        &self.leases
    }

    pub fn peers(&self) -> &BTreeMap<u8, StoredMarker> {
        &self.peers
    }

    pub fn extend_to(&mut self, nodes: &[Node]) {
        self.nodes = nodes.to_vec();
    }

    /// Starts a new round of heartbeats, and returns its serial.
    pub fn beat(&mut self, now: Time) -> u64 {
        self.next_heartbeat = now + HEARTBEAT;
        self.marker.serial += 1;
        self.marker.serial
    }

    pub fn has_reached_all(&self, serial: u64, servers: &[Server]) -> bool {
        self.nodes
            .iter()
            .all(|&node| self.leases[node].has_stored(serial) || !servers[node].is_up())
    }

    pub fn send_heartbeats(&mut self, servers: &mut [Server], holds: &Holds, now: Time) {
        if now >= self.next_heartbeat {
            self.beat(now);
        }
        let is_due = |node: &&Node| {
            servers[**node].is_up() && self.leases[**node].is_due(self.marker.serial)
        };
        let due: Vec<Node> = self.nodes.iter().filter(is_due).copied().collect();
        if due.is_empty() {
            return;
        }
        let key = marker::key(&self.marker.scope, self.marker.part.number);
        // A marker that has no lifetime is never live.
        let expiry = if self.marker.has_ended { 0 } else { LIFETIME };
        let mut holders = BTreeMap::<Node, [BTreeSet<_>; 2]>::new();
        for ring in [OLD, NEW] {
            for (node, peer) in holds.peers(ring) {
                let peers = &mut holders.entry(node).or_default()[ring];
                peers.extend((peers.len() < MOST_HOLDERS).then(|| peer.fingerprint()));
            }
        }
        for node in due {
            self.marker.holds = holders.remove(&node).unwrap_or_default();
            self.leases[node].note_sent(&mut self.marker, &servers[node], now);
            let value = &self.marker.to_bytes();
            let over = self.leases[node].cas();
            let request =
                Request::Store { key: &key, is_binary: false, value, flags: 0, expiry, over };
            servers[node].ask(Purpose::Heartbeat, request, now);
        }
    }

    pub fn ask_for_peers(&mut self, pool: &Pool, servers: &mut [Server], now: Time) {
        let part = self.marker.part;
        if part.of == 1 || now < self.next_peer_reading {
            return;
        }
        self.next_peer_reading = now + PEER_INTERVAL;
        // A marker that has been evicted cannot be seen to lapse.
        for peer in self.peers.values_mut() {
            peer.is_live &= was_read_lately(peer, now);
        }
        // A part that has ended deletes its markers from the servers that its ring does not have.
        let mut nodes: Vec<Node> =
            self.nodes.iter().copied().filter(|&node| servers[node].is_up()).collect();
        let kept = self.marker.vote.ring().unwrap_or(NEW);
        nodes.retain(|&node| pool.has(kept, node));
        for node in nodes.into_iter().take(SERVERS_ASKED_FOR_PEERS) {
            for number in (1..=part.of).filter(|&number| number != part.number) {
                let key = marker::key(&self.marker.scope, number);
                servers[node].ask(
                    Purpose::PeerMarker,
                    Request::Get { key: &key, is_use: false },
                    now,
                );
            }
        }
    }

    pub fn note_connection_lost(&mut self, node: Node) {
        self.leases[node].note_connection_lost();
    }

    pub fn take_reply(
        &mut self,
        node: Node,
        server: &mut Server,
        purpose: Purpose,
        reply: Reply,
        now: Time,
    ) -> Result<(), Replaced> {
        let process = server.epoch().process();
        match (purpose, reply) {
            (Purpose::PeerMarker, Reply::Item(item)) => {
                StoredMarker::of(&item, now).map_or(Ok(()), |peer| self.note_peer(peer, now))?;
            }
            (Purpose::PeerMarker, _) => {}
            (Purpose::Heartbeat, Reply::Done(cas)) => self.leases[node].note_stored(cas, process),
            (Purpose::Heartbeat, Reply::Refused(_)) => self.leases[node].note_stored(None, process),
            (Purpose::Heartbeat, Reply::Changed) => {
                let key = marker::key(&self.marker.scope, self.marker.part.number);
                server.ask(Purpose::OwnMarker, Request::Get { key: &key, is_use: false }, now);
            }
            (Purpose::OwnMarker, Reply::Item(item)) => {
                if let Some(theirs) = StoredMarker::of(&item, now) {
                    self.yield_to(node, &theirs.marker)?;
                }
                self.leases[node].note_refused(Some(item.cas));
            }
            _ => {
                server.epoch_mut().note_marker_gone(self.leases[node].last_seen(), tick(now));
                // They must tell of a flush before the marker is back, or a job would find no sign of it.
                server.read_counters_now(now);
                self.leases[node].note_refused(None);
            }
        }
        Ok(())
    }

    /// Fails if the marker that has taken the place of ours is that of a run with a better right.
    fn yield_to(&self, node: Node, theirs: &Marker) -> Result<(), Replaced> {
        let is_as_new = theirs.rank()[..2] >= self.marker.rank()[..2];
        // A run that we took for dead has written since, and so holds its lease again.
        let is_first_write = self.nodes.len() == 1 && !self.leases[node].was_ever_held();
        let has_woken = is_first_write && !theirs.has_ended;
        if theirs.id != self.marker.id && (is_as_new || has_woken) {
            return Err(Replaced(theirs.origin()));
        }
        Ok(())
    }

    pub fn note_peer(&mut self, stored: StoredMarker, now: Time) -> Result<(), Replaced> {
        let ours = &self.marker;
        let theirs = &stored.marker;
        let is_same_change = theirs.rings == ours.rings && theirs.part.of == ours.part.of;
        if theirs.generation > ours.generation
            || (theirs.generation == ours.generation && !is_same_change)
        {
            return Err(Replaced(theirs.origin()));
        }
        // A part that has lost its markers counts its runs from the start again.
        let is_outdated = self.peers.get(&theirs.part.number).is_some_and(|known| {
            let still_holds = known.marker.phase.ends_on().is_some() || was_read_lately(known, now);
            known.marker.rank() > theirs.rank() && still_holds
        });
        if theirs.generation == ours.generation && theirs.part != ours.part && !is_outdated {
            self.peers.insert(theirs.part.number, stored);
        }
        Ok(())
    }

    /// The checkpoints come into force once all that happened before now has been settled.
    pub fn take_checkpoints(&mut self, servers: &[Server], now: Tick) {
        for (lease, server) in self.leases.iter_mut().zip(servers) {
            lease.take_checkpoint(server, now);
        }
        self.checkpoint_taken = Some(now);
    }

    pub fn checkpoint_taken(&self) -> Option<Tick> {
        self.checkpoint_taken
    }

    pub fn settled_until(&self) -> Tick {
        self.settled_until
    }

    pub fn advance_checkpoints(&mut self) {
        debug_assert!(self.checkpoint_taken.is_some());
        self.leases.iter_mut().for_each(Lease::advance_checkpoint);
        self.settled_until = self.checkpoint_taken.take().unwrap_or(0);
    }
}
