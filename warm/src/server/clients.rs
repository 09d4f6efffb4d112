//! Who is at the other end of each of a server's connections.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::time::Tick;
use crate::wire::reply::Table;

/// A connection as the server knows it. It uses the descriptor again, but not with that port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    descriptor: u32,
    host: String,
    port: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sender {
    Client,
    Us,
    /// Another part or run, or a connection that we have given up.
    OtherWarm,
    /// Such a connection has just closed, and its descriptor may be a client's by now.
    Unknown,
}

#[derive(Default)]
pub struct Clients {
    peers: BTreeMap<u32, Peer>,
    own: Option<u32>,
    /// The place in the log of our first line on it.
    first_own_line: u64,
    other_warms: Vec<Peer>,
    /// Their descriptors, once another connection has been found to have them, with when.
    reused: Vec<(u32, Tick)>,
    /// Those on which a write that nobody waits for may still arrive.
    abandoned: Vec<Peer>,
}

/// The rows of `stats conns`, without the listeners.
pub fn peers_in(table: &Table) -> Vec<Peer> {
    let mut peers: Vec<Peer> = Vec::new();
    for (name, value) in table.rows() {
        let Some((Ok(descriptor), field)) = name.split_once(':').map(|(n, rest)| (n.parse(), rest))
        else {
            continue;
        };
        if field == "addr" {
            let address = value.split_once(':').filter(|(kind, _)| kind.starts_with("tcp"));
            let (host, port) =
                address.and_then(|it| it.1.rsplit_once(':')).unwrap_or(("unix", "0"));
            peers.push(Peer {
                descriptor,
                host: host.trim_matches(['[', ']']).into(),
                port: port.into(),
            });
        } else if value == "conn_listening" {
            peers.pop_if(|peer| peer.descriptor == descriptor);
        }
    }
    peers
}

impl Peer {
    /// A Unix socket has none, to tell two connections apart by.
    pub fn has_port(&self) -> bool {
        self.port != "0"
    }
}

impl Clients {
    /// A closed connection stays known, since its last lines may still come.
    pub fn read(&mut self, open: Vec<Peer>, now: Tick) {
        self.abandoned.retain(|peer| open.contains(peer));
        self.peers.extend(open.into_iter().map(|peer| (peer.descriptor, peer)));
        let gone =
            self.other_warms.extract_if(.., |peer| self.peers.get(&peer.descriptor) != Some(peer));
        self.reused.extend(gone.map(|peer| (peer.descriptor, now)));
    }

    pub fn note_connected(&mut self, descriptor: u32, host: &[u8], port: &[u8], now: Tick) {
        let [host, port] = [host, port].map(|text| String::from_utf8_lossy(text).into_owned());
        let peer = Peer { descriptor, host, port };
        let is_replaced =
            |known: &Peer| known.descriptor == descriptor && (*known != peer || !peer.has_port());
        self.reused.extend(
            self.other_warms.extract_if(.., |known| is_replaced(known)).map(|_| (descriptor, now)),
        );
        self.abandoned.retain(|known| !is_replaced(known));
        self.peers.insert(descriptor, peer);
    }

    /// No line from before that time is still to come.
    pub fn note_heard(&mut self, until: Tick) {
        self.reused.retain(|reused| reused.1 >= until);
    }

    pub fn note_own(&mut self, descriptor: u32, order: u64) {
        if self.own.replace(descriptor).is_none() {
            self.first_own_line = order;
        }
    }

    /// A log may begin with lines whose connections closed before we had the list of them. Those may
    /// be an earlier run's, so they show nothing of the clients.
    pub fn is_sender_certain(&self, order: u64) -> bool {
        self.own.is_some() && order > self.first_own_line
    }

    pub fn note_other_warm(&mut self, descriptor: u32) {
        if matches!(self.sender(descriptor), Sender::Client | Sender::Unknown) {
            // The line that told of its opening may have been lost.
            let unnamed =
                || Peer { descriptor, host: "an unknown address".into(), port: String::new() };
            self.other_warms.push(self.peers.entry(descriptor).or_insert_with(unnamed).clone());
        }
    }

    /// From another run's marker.
    pub fn note_other_run(&mut self, connections: &[Peer], has_ended: bool) {
        for peer in connections.iter().filter(|peer| self.peers.get(&peer.descriptor) == Some(peer))
        {
            self.other_warms.push(peer.clone());
            self.abandoned.extend(has_ended.then(|| peer.clone()));
        }
    }

    pub fn abandon_own(&mut self) {
        let own = self.own.take().and_then(|own| self.peers.get(&own).cloned());
        self.note_other_run(own.as_slice(), true);
    }

    pub fn knows_own(&self) -> bool {
        self.own.is_some()
    }

    pub fn has_abandoned(&self) -> bool {
        !self.abandoned.is_empty()
    }

    /// For the next run, which must not take their requests for a client's.
    pub fn connections_of_warm(&self) -> Vec<Peer> {
        let own = self.own.and_then(|own| self.peers.get(&own));
        own.into_iter().chain(self.abandoned.iter().rev().take(8)).cloned().collect()
    }

    pub fn sender(&self, descriptor: u32) -> Sender {
        match self.other_warms.iter().any(|peer| peer.descriptor == descriptor) {
            _ if self.own == Some(descriptor) => Sender::Us,
            true => Sender::OtherWarm,
            false if self.reused.iter().any(|reused| reused.0 == descriptor) => Sender::Unknown,
            false => Sender::Client,
        }
    }

    pub fn host(&self, descriptor: u32) -> &str {
        self.peers.get(&descriptor).map_or("an unknown address", |peer| &peer.host)
    }
}
