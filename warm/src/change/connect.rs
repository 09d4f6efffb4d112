//! Reaching the servers, and reading the markers that they hold.

use std::collections::BTreeMap;

use crate::engine::state::{Engine, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::markers::marker::{self, Marker, StoredMarker};
use crate::notice::Reason;
use crate::options::MOST_PARTS;
use crate::pool::Node;
use crate::server::SOCKETS;
use crate::server::clients::{Peer, peers_in};
use crate::server::diagnosis::diagnose;
use crate::time::seconds;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// The markers under this scope's prefix.
#[derive(Default)]
pub struct Markers {
    /// Each part's newest, of the pool's latest change.
    pub parts: BTreeMap<u8, StoredMarker>,
    /// All, by their server and their part.
    pub found: BTreeMap<(Node, u8), StoredMarker>,
    /// A server with a marker that cannot be understood.
    pub unknown: Option<Node>,
}

pub fn files_needed(servers: usize) -> u64 {
    (SOCKETS * servers + 16) as u64
}

/// Waits until each server is up or has failed. Those that are said to be down get a second.
pub async fn connect<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    let needed = files_needed(engine.pool().nodes().len());
    engine
        .host()
        .reserve_files(needed)
        .map_err(|limit| vec![Reason::TooFewFiles { needed, limit }])?;
    let has_answered = |engine: &Engine<H>, node: Node| {
        let is_overdue = engine.pool().is_down(node) && engine.now() > seconds(1);
        engine.server(node).is_up() || engine.server(node).fault().is_some() || is_overdue
    };
    engine.until(|engine| engine.pool().nodes().all(|node| has_answered(engine, node))).await?;
    merge_aliases(engine).await
}

/// Servers in containers may well share a process id and a start time, but not two connections.
async fn merge_aliases<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    let mut by_process: BTreeMap<u64, Vec<Node>> = BTreeMap::new();
    for node in engine.pool().nodes().filter(|&node| engine.server(node).is_up()) {
        by_process.entry(engine.server(node).epoch().process()).or_default().push(node);
    }
    for alike in by_process.into_values().filter(|nodes| nodes.len() > 1) {
        let answers =
            engine.ask(alike.iter().map(|&node| (node, Request::Text("stats conns\r\n")))).await?;
        let peers_of = |answer| {
            if let Some(Reply::Table(table)) = answer { peers_in(&table) } else { Vec::new() }
        };
        let peers: Vec<Vec<Peer>> = answers.into_iter().map(peers_of).collect();
        let names: Vec<String> = alike.iter().map(|&node| engine.pool().name(node)).collect();
        for place in 1..alike.len() {
            let is_same = |&earlier: &usize| {
                let shared = peers[earlier]
                    .iter()
                    .filter(|peer| peer.has_port() && peers[place].contains(peer));
                shared.count() > 1
                    || engine.host().is_same_socket_file(&names[earlier], &names[place])
            };
            if let Some(earlier) = (0..place).find(is_same) {
                engine.merge(alike[place], alike[earlier]);
            }
        }
    }
    Ok(())
}

pub async fn read_markers<H: Host>(engine: &mut Engine<'_, H>) -> Result<Markers, Stop> {
    let key = |part: u8| (part, marker::key(engine.pool().scope(), part));
    let keys: Vec<(u8, Vec<u8>)> = (1..=MOST_PARTS).map(key).collect();
    let places: Vec<_> =
        engine.pool().nodes().flat_map(|node| keys.iter().map(move |key| (node, key))).collect();
    let requests =
        places.iter().map(|&(node, (_, key))| (node, Request::Get { key, is_use: false }));
    let answers = engine.ask(requests).await?;
    let mut markers = Markers::default();
    for (&(node, &(part, _)), answer) in places.iter().zip(answers) {
        let Some(Reply::Item(item)) = answer else { continue };
        let Some(stored) = StoredMarker::of(&item, engine.now()) else {
            markers.unknown = Some(node);
            continue;
        };
        let order = |of: &StoredMarker| (of.marker.rank(), of.is_live);
        if markers.parts.get(&part).is_none_or(|known| order(known) < order(&stored)) {
            markers.parts.insert(part, stored.clone());
        }
        markers.found.insert((node, part), stored);
    }
    let generation = markers.parts.values().map(|stored| stored.marker.generation).max();
    markers.parts.retain(|_, stored| Some(stored.marker.generation) == generation);
    Ok(markers)
}

/// Whether all of a run's connections have closed, as when it is killed. Should it connect again, it
/// writes nothing before its next heartbeat, and that will find ours.
pub async fn has_hung_up<H: Host>(
    engine: &mut Engine<'_, H>,
    markers: &Markers,
    run: &Marker,
) -> Result<bool, Stop> {
    let nodes = engine.pool().used_nodes();
    let answers =
        engine.ask(nodes.iter().map(|&node| (node, Request::Text("stats conns\r\n")))).await?;
    let is_closed = |(&node, answer): (&Node, &Option<Reply>)| {
        let (Some(Reply::Table(table)), Some(found)) =
            (answer, markers.found.get(&(node, run.part.number)))
        else {
            return false;
        };
        let open = peers_in(table);
        let theirs = &found.marker.connections;
        found.marker.id == run.id
            && !theirs.is_empty()
            && theirs.iter().all(|peer| peer.has_port() && !open.contains(peer))
    };
    Ok(nodes.iter().zip(&answers).all(is_closed))
}

/// Finds out why servers hung up on their first request. They are most likely all of a kind.
pub async fn diagnose_hang_ups<H: Host>(engine: &mut Engine<'_, H>, reasons: &mut [Reason]) {
    let mut diagnosis = None;
    for reason in reasons {
        if let Reason::Server { server, fault: fault @ Fault::Closed } = reason
            && engine
                .pool()
                .node_named(server)
                .is_some_and(|node| engine.server(node).alive_at().is_zero())
        {
            if diagnosis.is_none() {
                diagnosis = Some(diagnose(engine.host(), 0, server).await);
            }
            *fault = diagnosis.clone().unwrap_or(Fault::Closed);
        }
    }
}
