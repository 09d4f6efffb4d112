//! Reaching the servers, and reading the markers that they hold.

use std::collections::BTreeMap;

use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::{self, StoredMarker};
use crate::notice::Reason;
use crate::options::MOST_PARTS;
use crate::pool::Node;
use crate::server::clients::peers_in;
use crate::server::{SOCKETS, Server};
use crate::time::seconds;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// The markers of the pool's latest change.
#[derive(Default)]
pub struct Markers {
    /// Each part's newest.
    pub parts: BTreeMap<u8, StoredMarker>,
    /// All, on each node, by the part whose key they are under.
    pub found: BTreeMap<(Node, u8), StoredMarker>,
}

impl<H: Host> Engine<'_, H> {
    pub fn files_needed(&self) -> u64 {
        (SOCKETS * self.servers.len() + 16) as u64
    }

    /// Waits until each server is up or has failed. Those that are thought to be down get a second.
    pub async fn connect(&mut self, thought_down: &[String]) -> Result<(), Stop> {
        let needed = self.files_needed();
        self.host
            .reserve_files(needed)
            .map_err(|limit| vec![Reason::TooFewFiles { needed, limit }])?;
        let has_answered = |engine: &Self, node: Node, server: &Server| {
            let is_overdue =
                engine.now > seconds(1) && thought_down.contains(&engine.pool.name(node));
            server.is_up() || server.fault.is_some() || is_overdue
        };
        self.until(|engine| {
            engine
                .servers
                .iter()
                .enumerate()
                .all(|(node, server)| has_answered(engine, node, server))
        })
        .await?;
        self.merge_aliases().await
    }

    /// Servers in containers may well share a process id and a start time, but not two connections.
    async fn merge_aliases(&mut self) -> Result<(), Stop> {
        let mut by_process: BTreeMap<u64, Vec<Node>> = BTreeMap::new();
        for (node, server) in self.servers.iter().enumerate().filter(|(_, server)| server.is_up()) {
            by_process.entry(server.epoch.process).or_default().push(node);
        }
        for alike in by_process.into_values().filter(|nodes| nodes.len() > 1) {
            alike.iter().for_each(|&node| _ = self.query(node, Request::Text("stats conns\r\n")));
            let peers_of = |answer| {
                if let Some(Reply::Table(table)) = answer { peers_in(&table) } else { Vec::new() }
            };
            let peers: Vec<_> = self.answers().await?.into_iter().map(peers_of).collect();
            for (place, &node) in alike.iter().enumerate() {
                let is_same = |&earlier: &usize| {
                    self.host
                        .is_same_socket_file(&self.pool.name(alike[earlier]), &self.pool.name(node))
                        || peers[earlier]
                            .iter()
                            .filter(|peer| peer.has_port() && peers[place].contains(peer))
                            .nth(1)
                            .is_some()
                };
                if let Some(earlier) = (0..place).find(is_same) {
                    self.pool.canonical[node] = self.pool.canonical[alike[earlier]];
                    self.servers[node].close(self.host, None, self.now);
                }
            }
        }
        self.pool.renew();
        Ok(())
    }

    async fn read_items(&mut self, keys: &[(u8, Vec<u8>)]) -> Result<Markers, Stop> {
        let mut asked = Vec::new();
        for node in self.pool.nodes() {
            for (part, key) in keys {
                self.query(node, Request::Get { key, is_use: false });
                asked.push((node, *part));
            }
        }
        let mut markers = Markers::default();
        for ((node, part), answer) in asked.into_iter().zip(self.answers().await?) {
            let Some(stored) = (if let Some(Reply::Item(item)) = &answer {
                StoredMarker::of(item, self.now)
            } else {
                None
            }) else {
                continue;
            };
            let order = |of: &StoredMarker| (of.marker.rank(), of.is_live, of.cas);
            let is_newer = |known: Option<&StoredMarker>| {
                known.is_none_or(|known| order(known) < order(&stored))
            };
            if is_newer(markers.parts.get(&part)) {
                markers.parts.insert(part, stored.clone());
            }
            if is_newer(markers.found.get(&(node, part))) {
                markers.found.insert((node, part), stored);
            }
        }
        let generation = markers.parts.values().map(|stored| stored.marker.generation).max();
        markers.parts.retain(|_, stored| Some(stored.marker.generation) == generation);
        Ok(markers)
    }

    pub async fn read_markers(&mut self) -> Result<Markers, Stop> {
        let keys: Vec<_> =
            (1..=MOST_PARTS).map(|part| (part, marker::key(&self.pool.scope, part))).collect();
        self.read_items(&keys).await
    }
}
