//! Listing the servers' items and sorting them by what the rings say. It writes to no server.

use std::collections::BTreeMap;
use std::sync::mpsc::Sender;

use super::fit::{self, Fit};
use super::pool::{Node, OWN_PREFIX, Pool};
use super::rule::{NEW, OLD, Side};
use crate::io::output::Failure;
use crate::io::progress;
use crate::logs::filter::SESSION_PREFIX;
use crate::memcached::memory::Sizes;
use crate::memcached::meta::is_reachable;
use crate::memcached::server::Listed;

const SAMPLES: usize = 2000;
const CHUNK_ITEMS: usize = 1000;

#[derive(Default)]
pub struct Survey {
    pub listed: u64,
    pub left_alone: u64,
    /// Items that neither ring keeps here, and those that only the new one does.
    pub strays: u64,
    pub arrived: u64,
    pub unreachable: u64,
    pub moving: u64,
    /// The items that go to each node, and those that are here already.
    pub leaving: BTreeMap<Node, Sizes>,
    pub arrivals: Sizes,
    pub sessions: u64,
    pub fit: Fit,
    /// What is hashed of some keys.
    pub samples: Vec<Vec<u8>>,
}

pub type Surveys = Vec<(Node, Survey)>;

/// An item at one end of a link.
pub struct Sighted {
    key_length: u8,
    pub nodes: [Node; 2],
    pub side: Side,
    pub is_in_old_ring: bool,
    pub size: u32,
    pub cas: u64,
}

#[derive(Default)]
pub struct Chunk {
    keys: Vec<u8>,
    items: Vec<Sighted>,
}

impl Chunk {
    pub fn items(&self) -> impl Iterator<Item = (&[u8], &Sighted)> {
        let mut keys = &self.keys[..];
        self.items
            .iter()
            .map_while(move |item| Some((keys.split_off(..usize::from(item.key_length))?, item)))
    }
}

/// Lists every server, and sends the items of moved keys as it goes. The channel must have no
/// bound: an old memcached holds a lock while it waits for us.
pub fn survey(pool: &Pool, chunks: &Sender<Chunk>) -> Result<Surveys, Failure> {
    let chances = fit::chances(pool);
    pool.on_each(|node| {
        let (mut found, mut chunk) = (Survey::default(), Chunk::default());
        pool.connect(node)?.list(|item| {
            found.take_in(pool, node, chances[node as usize], &item, &mut chunk);
            if chunk.items.len() >= CHUNK_ITEMS {
                // A caller that wants only the counts has hung up.
                let _ = chunks.send(std::mem::take(&mut chunk));
            }
        })?;
        let _ = chunks.send(chunk);
        Ok(found)
    })
}

impl Survey {
    fn take_in(&mut self, pool: &Pool, node: Node, chance: f64, item: &Listed, chunk: &mut Chunk) {
        if item.key.starts_with(OWN_PREFIX.as_bytes()) {
            return;
        }
        self.listed += 1;
        if self.listed.is_multiple_of(1000) {
            progress::count("item", 1000);
        }
        let Some(hashed) = pool.hashed(&item.key) else {
            self.left_alone += 1;
            return;
        };
        let route = pool.route(hashed, node);
        let is_placed = route.homes.iter().any(|homes| homes.contains(&node));
        self.sessions += u64::from(hashed.starts_with(SESSION_PREFIX.as_bytes()));
        self.strays += u64::from(!is_placed);
        self.fit.count(&item.key, is_placed, chance);
        if self.samples.len() < SAMPLES.div_ceil(pool.names.len()) {
            self.samples.push(hashed.to_vec());
        }
        let mut links = route.links().filter(|nodes| nodes.contains(&node)).peekable();
        if links.peek().is_some() && !is_reachable(&item.key) {
            self.unreachable += 1;
            return;
        }
        if route.only_ring_at(node) == Some(NEW) {
            self.arrived += 1;
            *self.arrivals.entry(item.size).or_default() += 1;
        }
        let mut is_moving = false;
        for nodes in links {
            let side = if nodes[OLD] == node { OLD } else { NEW };
            if side == OLD && route.only_ring_at(nodes[NEW]) == Some(NEW) {
                *self.leaving.entry(nodes[NEW]).or_default().entry(item.size).or_default() += 1;
                is_moving = true;
            }
            chunk.keys.extend(&*item.key);
            let key_length = item.key.len() as u8;
            let is_in_old_ring = route.homes[OLD].contains(&node);
            chunk.items.push(Sighted {
                key_length,
                nodes,
                side,
                is_in_old_ring,
                size: item.size,
                cas: item.cas,
            });
        }
        self.moving += u64::from(is_moving);
    }
}
