//! The servers of both rings as one list of nodes, and where each ring keeps a key.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, SystemTime};

use arrayvec::ArrayVec;
use ketama::{Endpoint, Ring, Server};
use serde::{Deserialize, Serialize};

use super::rule::{NEW, OLD, SIDES, Side};
use crate::io::output::{Failure, printable};
use crate::logs::filter::SESSION_PREFIX;
use crate::memcached::connection::{Connection, DEFAULT_PORT};

const MOST_THREADS: usize = 16;
pub const MOST_COPIES: usize = 8;
/// What the keys of our own markers and probes start with.
pub const OWN_PREFIX: &str = "ketama-warm:";
/// PECL memcache's default for `memcache.max_failover_attempts`.
const PECL_ATTEMPTS: u32 = 20;

/// A server's place in [`Pool::names`].
pub type Node = u32;
/// The nodes on which a ring keeps a key, its owner first.
pub type Homes = ArrayVec<Node, MOST_COPIES>;

/// Which items are the rings' own, and how the clients keep them. A change remembers it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Scope {
    pub key_prefix: Vec<u8>,
    pub leave: Vec<Vec<u8>>,
    pub anywhere: bool,
    #[serde(default)]
    pub down: Vec<String>,
    /// How many copies of each item the clients keep beside the owner's.
    #[serde(default)]
    pub replicas: usize,
}

#[derive(Clone)]
struct Placement {
    ring: Ring,
    nodes: Vec<Node>,
    /// For PECL memcache's sessions, whose copy number n is placed by the key and "-n".
    without_suffix: Option<Ring>,
}

#[derive(Clone)]
pub struct Pool {
    placements: [Placement; 2],
    /// Sorted, so that two operators take the servers in one order.
    pub names: Vec<String>,
    pub is_down: Vec<bool>,
    pub scope: Scope,
    pub timeout: Duration,
}

/// Where both rings keep one key.
pub struct Route {
    pub homes: [Homes; 2],
}

fn name_of(server: &Server) -> Result<String, Failure> {
    match server.endpoint() {
        Some(Endpoint::Host(host, None)) => {
            Ok(Endpoint::Host(host, Some(DEFAULT_PORT)).to_string())
        }
        Some(endpoint) => Ok(endpoint.to_string()),
        None => Err(Failure::Input(format!(
            "cannot connect to \"{}\": write host:port, [IPv6]:port or a socket's path",
            printable(server.address())
        ))),
    }
}

/// The names of the servers that `--down` gives by address or zone.
pub fn names_of_down(rings: [&Ring; 2], down: &[String]) -> Result<Vec<String>, Failure> {
    let mut names = Vec::new();
    for given in down {
        let before = names.len();
        for ring in rings {
            for server in ring.servers_named(given) {
                names.push(name_of(&ring.servers()[server])?);
            }
            // Our own messages give an address with its port.
            let all = ring.servers().iter().filter_map(|server| name_of(server).ok());
            names.extend(all.filter(|name| name == given));
        }
        if names.len() == before {
            let given = printable(given);
            return Err(Failure::Input(format!("--down: neither file lists \"{given}\"")));
        }
    }
    names.sort();
    names.dedup();
    Ok(names)
}

impl Placement {
    fn new(ring: &Ring, own_names: &[String], names: &[String]) -> Result<Self, Failure> {
        let node_of = |name| names.partition_point(|known| known < name) as Node;
        let without_suffix = match ring.dialect().to_string().split_once(" key_suffix=-0") {
            Some((before, after)) => Some(Ring::with_dialect(
                [before, after].concat().parse()?,
                ring.servers().iter().cloned(),
            )?),
            None => None,
        };
        Ok(Self {
            ring: ring.clone(),
            nodes: own_names.iter().map(node_of).collect(),
            without_suffix,
        })
    }

    /// As the client itself places its copies.
    fn copies(&self, hashed: &[u8], count: usize) -> Homes {
        let (owner, mut homes) = (self.ring.lookup(hashed), Homes::new());
        homes.push(self.nodes[owner]);
        for attempt in 1..PECL_ATTEMPTS {
            let server = match &self.without_suffix {
                _ if homes.len() == count => break,
                Some(ring) => ring.lookup([hashed, format!("-{attempt}").as_bytes()].concat()),
                // libmemcached's are on the servers that follow the owner in its list.
                None => (owner + attempt as usize) % self.nodes.len(),
            };
            if !homes.contains(&self.nodes[server]) {
                homes.push(self.nodes[server]);
            }
        }
        homes
    }
}

impl Pool {
    pub fn new(rings: [&Ring; 2], scope: Scope, timeout: Duration) -> Result<Self, Failure> {
        let names_in =
            |ring: &Ring| ring.servers().iter().map(name_of).collect::<Result<Vec<_>, _>>();
        let own_names = [names_in(rings[OLD])?, names_in(rings[NEW])?];
        let mut names = own_names.concat();
        names.sort();
        names.dedup();
        let [old, new] = SIDES.map(|side| Placement::new(rings[side], &own_names[side], &names));
        let is_down = names.iter().map(|name| scope.down.contains(name)).collect();
        let pool = Self { placements: [old?, new?], names, is_down, scope, timeout };
        if pool.homes(NEW, b"").is_empty() {
            return Err(Failure::Input("--down leaves the new file no server".into()));
        }
        Ok(pool)
    }

    pub fn with_scope(&self, change: impl FnOnce(&mut Scope)) -> Result<Self, Failure> {
        let mut scope = self.scope.clone();
        change(&mut scope);
        Self::new(SIDES.map(|side| self.ring(side)), scope, self.timeout)
    }

    pub fn ring(&self, side: Side) -> &Ring {
        &self.placements[side].ring
    }

    /// The node of each of a ring's servers.
    pub fn nodes_of(&self, side: Side) -> &[Node] {
        &self.placements[side].nodes
    }

    pub fn live_nodes(&self) -> impl Iterator<Item = Node> + Send {
        (0..self.names.len() as Node).filter(|&node| !self.is_down[node as usize])
    }

    pub fn name(&self, node: Node) -> &str {
        &self.names[node as usize]
    }

    pub fn node_named(&self, name: &str) -> Option<Node> {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).ok().map(|node| node as Node)
    }

    /// What is hashed of a key; `None` if the key is to be left alone.
    pub fn hashed<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let hashed = key.strip_prefix(&self.scope.key_prefix[..])?;
        let is_left = self.scope.leave.iter().any(|prefix| key.starts_with(prefix));
        (!is_left && !key.starts_with(OWN_PREFIX.as_bytes()) && !self.is_session_lock(hashed))
            .then_some(hashed)
    }

    /// A lock is released where it was taken, so its copy would lock the user out until it expired.
    fn is_session_lock(&self, hashed: &[u8]) -> bool {
        let is_session_id = |id: &[u8]| {
            id.len() >= 22 && id.iter().all(|b| b.is_ascii_alphanumeric() || b",-".contains(b))
        };
        match (hashed.strip_prefix(b"lock."), &self.scope.key_prefix[..]) {
            _ if self.placements[OLD].without_suffix.is_some() => hashed.ends_with(b".lock"),
            (None, _) | (_, b"") => false,
            (Some(id), prefix) => prefix == SESSION_PREFIX.as_bytes() || is_session_id(id),
        }
    }

    /// Where a client that keeps `count` copies puts them, whether or not those servers are up.
    pub fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes {
        self.placements[side].copies(hashed, count)
    }

    /// A client with copies uses those that are up, and one without goes on to the next replica.
    pub fn homes(&self, side: Side, hashed: &[u8]) -> Homes {
        let Placement { ring, nodes, .. } = &self.placements[side];
        let mut homes = self.copies(side, hashed, 1 + self.scope.replicas);
        homes.retain(|node| !self.is_down[*node as usize]);
        if homes.is_empty() {
            let is_down = |server: usize| self.is_down[nodes[server] as usize];
            homes.extend(ring.lookup_skipping(hashed, is_down).map(|server| nodes[server]));
        }
        homes
    }

    /// For a key that was met on `node`, which under `--anywhere` is its old home.
    pub fn route(&self, hashed: &[u8], node: Node) -> Route {
        let old =
            if self.scope.anywhere { Homes::from_iter([node]) } else { self.homes(OLD, hashed) };
        Route { homes: [old, self.homes(NEW, hashed)] }
    }

    pub fn connect(&self, node: Node) -> Result<Connection, Failure> {
        let server = Server::new(self.name(node), 1);
        let endpoint = server.endpoint().unwrap_or(Endpoint::Socket(self.name(node)));
        Connection::open(endpoint, self.timeout)
    }

    /// Works on the live nodes side by side. One's failure does not stop the others.
    pub fn on_each<T: Send>(
        &self,
        work: impl Fn(Node) -> Result<T, Failure> + Sync,
    ) -> Result<Vec<(Node, T)>, Failure> {
        let waiting = Mutex::new(self.live_nodes());
        let take_turns = || {
            let turns = std::iter::from_fn(|| waiting.lock().ok()?.next());
            turns.map(|node| (node, work(node))).collect::<Vec<_>>()
        };
        let mut outcomes = thread::scope(|scope| {
            let start = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
            let helpers: Vec<_> =
                (1..self.names.len().min(MOST_THREADS)).filter_map(start).collect();
            let mut outcomes = take_turns();
            for helper in helpers {
                outcomes
                    .extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            outcomes
        });
        outcomes.sort_by_key(|&(node, _)| node);
        let (mut results, mut failures) = (Vec::new(), Vec::new());
        for (node, outcome) in outcomes {
            match outcome {
                Ok(result) => results.push((node, result)),
                Err(failure) => failures.push(failure),
            }
        }
        if failures.is_empty() { Ok(results) } else { Err(Failure::Several(failures)) }
    }
}

impl Route {
    /// The one ring that keeps the key on this node, if only one does.
    pub fn only_ring_at(&self, node: Node) -> Option<Side> {
        match self.homes.each_ref().map(|homes| homes.contains(&node)) {
            [true, false] => Some(OLD),
            [false, true] => Some(NEW),
            _ => None,
        }
    }

    /// The pairs of servers to keep alike: the old owner with the new owner, and with each server
    /// on which only one of the rings keeps a copy.
    pub fn links(&self) -> impl Iterator<Item = [Node; 2]> {
        let [old, new] = &self.homes;
        let copies = new.iter().skip(1).chain(old.iter().skip(1));
        let others = copies.filter(|&&node| self.only_ring_at(node).is_some());
        let ends = new.first().into_iter().chain(others);
        ends.filter_map(|&end| Some([*old.first()?, end])).filter(|[old, new]| old != new)
    }
}

/// Seconds since 1970, by this host's clock.
pub fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32)
}
