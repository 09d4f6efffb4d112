//! Who is at the other end of each of a server's connections.
//!
//! The log names a connection by its descriptor, which the server uses again once it has closed.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::time::Time;
use crate::wire::reply::Table;

const UNKNOWN_HOST: &str = "an unknown address";
/// As the log gives it for a Unix socket.
const NO_PORT: &str = "0";
const MOST_ABANDONED_IN_MARKER: usize = 8;

/// A connection as the server knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    descriptor: u32,
    host: String,
    port: String,
}

/// A `Peer` in less room.
pub type Fingerprint = u32;

/// Tells a connection from all others that this server has had.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct ConnectionId {
    descriptor: u32,
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sender {
    Client,
    Us,
    /// Another part or run, or a connection that we have given up.
    OtherWarm,
    /// Such a connection has closed unheard, and its descriptor may be a client's by now.
    Unknown,
    /// It places keys by neither ring, and the operator has said to leave its items.
    OtherApplication,
}

struct Record {
    peer: Peer,
    number: u64,
    sender: Sender,
    first_seen: Time,
    /// Its first and last places in the log. Earlier lines are the descriptor's last user's.
    opened: u64,
    closed: Option<u64>,
    earlier_sender: Sender,
    /// Lines from before this time may be another `warm`'s, since we missed when it closed.
    unknown_until: Option<Time>,
}

#[derive(Default)]
pub struct Clients {
    records: BTreeMap<u32, Record>,
    last_number: u64,
    /// Our descriptor, and the place in the log of our first line on it.
    own: Option<(u32, u64)>,
    /// The last answer to `stats conns`.
    listed: BTreeMap<u32, Peer>,
    /// Those on which a write that nobody waits for may still arrive.
    abandoned: Vec<Peer>,
}

/// The rows of `stats conns`, without the listeners.
pub fn peers_in(table: &Table) -> Vec<Peer> {
    let mut peers: Vec<Peer> = Vec::new();
    for (name, value) in table.rows() {
        let Some((descriptor, field)) = name.split_once(':') else { continue };
        let Ok(descriptor) = descriptor.parse() else { continue };
        if field == "addr" {
            let address = value.split_once(':').filter(|(kind, _)| kind.starts_with("tcp"));
            let address = address.and_then(|(_, address)| address.rsplit_once(':'));
            let (host, port) = address.unwrap_or(("unix", NO_PORT));
            let host = host.trim_matches(['[', ']']).into();
            peers.push(Peer { descriptor, host, port: port.into() });
        } else if value == "conn_listening" {
            peers.pop_if(|peer| peer.descriptor == descriptor);
        }
    }
    peers
}

impl Peer {
    /// A Unix socket has none, so its next user looks just like its last.
    pub fn has_port(&self) -> bool {
        self.port != NO_PORT
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let port = xxh3_64_with_seed(self.port.as_bytes(), self.descriptor.into());
        xxh3_64_with_seed(self.host.as_bytes(), port) as Fingerprint
    }
}

impl std::fmt::Display for Peer {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.port.as_str() {
            "" | NO_PORT => write!(out, "{} (descriptor {})", self.host, self.descriptor),
            port if self.host.contains(':') => write!(out, "[{}]:{port}", self.host),
            port => write!(out, "{}:{port}", self.host),
        }
    }
}

impl Sender {
    fn may_be_warm(self) -> bool {
        matches!(self, Self::OtherWarm | Self::Unknown)
    }
}

impl Record {
    /// Whether a connection with the same address must be this one.
    fn is_certain(&self) -> bool {
        self.peer.has_port() || (self.closed.is_none() && self.sender == Sender::Client)
    }

    fn lacks_address(&self) -> bool {
        self.peer.host == UNKNOWN_HOST
    }

    /// Whether the list of connections that was asked for at that time may be trusted to name this
    /// one. To take a client for another `warm` would cost its writes.
    fn may_be_in(&self, asked: Time) -> bool {
        self.first_seen >= asked || !self.sender.may_be_warm()
    }

    fn id(&self) -> ConnectionId {
        ConnectionId { descriptor: self.peer.descriptor, number: self.number }
    }
}

impl Clients {
    fn open(&mut self, peer: Peer, opened: u64, now: Time) -> &mut Record {
        let descriptor = peer.descriptor;
        let earlier = self.records.remove(&descriptor);
        self.last_number += 1;
        self.records.entry(descriptor).or_insert(Record {
            peer,
            number: self.last_number,
            sender: Sender::Client,
            first_seen: now,
            opened,
            closed: None,
            earlier_sender: earlier.map_or(Sender::Client, |earlier| earlier.sender),
            unknown_until: None,
        })
    }

    /// Takes in the answer to `stats conns`, which was asked at `asked`. A closed connection stays
    /// known, since its last lines may still come.
    pub fn read(&mut self, open: Vec<Peer>, asked: Time, now: Time) {
        self.abandoned.retain(|peer| open.contains(peer));
        let open: BTreeMap<u32, Peer> =
            open.into_iter().map(|peer| (peer.descriptor, peer)).collect();
        for (descriptor, record) in &mut self.records {
            if !open.contains_key(descriptor) && record.first_seen < asked {
                record.closed.get_or_insert(u64::MAX);
            }
        }
        self.listed.clone_from(&open);
        for (descriptor, peer) in open {
            let is_own = self.own.is_some_and(|(own, _)| own == descriptor);
            match self.records.get_mut(&descriptor) {
                Some(record) if is_own || (record.lacks_address() && record.may_be_in(asked)) => {
                    record.peer = peer
                }
                Some(record) if record.first_seen > asked => {}
                // Another `warm` that has no known address shows itself again by its next probe.
                Some(record) if record.peer == peer && record.is_certain() => {
                    if record.sender == Sender::Unknown {
                        record.sender = Sender::OtherWarm;
                    }
                }
                _ => {
                    let record = self.open(peer, 0, now);
                    if record.earlier_sender.may_be_warm() {
                        record.unknown_until = Some(now);
                    }
                }
            }
        }
    }

    pub fn note_connected(
        &mut self,
        descriptor: u32,
        host: &[u8],
        port: &[u8],
        order: u64,
        now: Time,
    ) {
        let [host, port] = [host, port].map(|text| String::from_utf8_lossy(text).into_owned());
        let peer = Peer { descriptor, host, port };
        match self.records.get_mut(&descriptor) {
            // The answer to `stats conns` came first.
            Some(record) if record.peer == peer && peer.has_port() && record.closed.is_none() => {
                record.opened = order;
                record.unknown_until = None;
            }
            Some(record) if record.opened > order => {}
            _ => {
                self.abandoned.retain(|abandoned| abandoned.descriptor != descriptor);
                self.open(peer, order, now);
            }
        }
    }

    pub fn note_disconnected(&mut self, descriptor: u32, order: u64) {
        if let Some(record) = self.records.get_mut(&descriptor)
            && record.opened < order
        {
            record.closed = Some(order);
        }
    }

    /// The server may have restarted. Then it numbers its lines and its connections afresh.
    pub fn forget_order(&mut self) {
        for record in self.records.values_mut() {
            record.opened = 0;
            record.closed = record.closed.map(|_| u64::MAX);
            if record.sender == Sender::OtherWarm {
                record.sender = Sender::Unknown;
            }
        }
    }

    /// The connection that a line at that place in the log came by, unless it was an earlier one.
    fn record_of(&mut self, descriptor: u32, order: u64, now: Time) -> Result<&mut Record, Sender> {
        let is_known = self
            .records
            .get(&descriptor)
            .is_some_and(|record| record.closed.is_none_or(|closed| order < closed));
        if !is_known {
            // The line that told of its opening was lost.
            let peer = Peer { descriptor, host: UNKNOWN_HOST.into(), port: String::new() };
            return Ok(self.open(peer, 0, now));
        }
        match self.records.get_mut(&descriptor) {
            Some(record) if order >= record.opened => Ok(record),
            Some(record) => Err(record.earlier_sender),
            None => Err(Sender::Client),
        }
    }

    /// Who sent a request, and by which connection if that is still open.
    pub fn identify(
        &mut self,
        descriptor: u32,
        order: u64,
        logged: Time,
        now: Time,
    ) -> (Sender, Option<ConnectionId>) {
        if self.own.is_some_and(|(own, first)| own == descriptor && order >= first) {
            return (Sender::Us, None);
        }
        match self.record_of(descriptor, order, now) {
            Ok(record)
                if record.sender == Sender::Client && record.unknown_until >= Some(logged) =>
            {
                (Sender::Unknown, None)
            }
            Ok(record) => (record.sender, record.closed.is_none().then(|| record.id())),
            Err(sender) => (sender, None),
        }
    }

    pub fn note_own(&mut self, descriptor: u32, order: u64, now: Time) {
        self.note_sender(descriptor, order, Sender::OtherWarm, now);
        if self.own.is_some_and(|(own, _)| own == descriptor) {
            return;
        }
        self.own = Some((descriptor, order));
        // A log may begin with lines about the descriptor's last user, so only the list can name us.
        if let Some(record) = self.records.get_mut(&descriptor)
            && let Some(peer) = self.listed.get(&descriptor)
        {
            record.peer = peer.clone();
        }
    }

    pub fn note_sender(&mut self, descriptor: u32, order: u64, sender: Sender, now: Time) {
        if let Ok(record) = self.record_of(descriptor, order, now) {
            record.sender = sender;
        }
    }

    /// A log may begin with lines whose connections closed before we had the list of them. Those may
    /// be an earlier run's, so they show nothing of the clients.
    pub fn is_sender_certain(&self, order: u64) -> bool {
        self.own.is_some_and(|(_, first)| order > first)
    }

    /// The connections in the marker of a run that has gone.
    pub fn note_earlier_run(&mut self, connections: &[Peer]) {
        for peer in connections.iter().filter(|peer| peer.has_port()) {
            if let Some(record) = self.records.get_mut(&peer.descriptor)
                && record.peer == *peer
            {
                record.sender = Sender::OtherWarm;
                self.abandoned.push(peer.clone());
            }
        }
    }

    fn own_peer(&self) -> Option<&Peer> {
        let (descriptor, _) = self.own?;
        Some(&self.records.get(&descriptor)?.peer)
    }

    pub fn abandon_own(&mut self) {
        let own = self.own_peer().filter(|peer| peer.has_port()).cloned();
        self.abandoned.extend(own);
        self.own = None;
    }

    pub fn knows_own(&self) -> bool {
        self.own.is_some()
    }

    /// For the next run, which must not take their requests for a client's.
    pub fn connections_of_warm(&self) -> Vec<Peer> {
        let abandoned = self.abandoned.iter().rev().take(MOST_ABANDONED_IN_MARKER);
        self.own_peer().into_iter().chain(abandoned).cloned().collect()
    }

    /// `None` once it has closed.
    pub fn peer(&self, id: ConnectionId) -> Option<&Peer> {
        let record = self.records.get(&id.descriptor)?;
        let is_open = record.number == id.number && record.closed.is_none();
        (is_open && record.sender == Sender::Client).then_some(&record.peer)
    }

    pub fn find_all(&self, wanted: &BTreeSet<Fingerprint>) -> Vec<(ConnectionId, Peer)> {
        let is_wanted = |record: &&Record| wanted.contains(&record.peer.fingerprint());
        let records = self.records.values().filter(is_wanted);
        records.map(|record| (record.id(), record.peer.clone())).collect()
    }

    pub fn host(&self, descriptor: u32) -> &str {
        self.records.get(&descriptor).map_or(UNKNOWN_HOST, |record| record.peer.host())
    }
}
