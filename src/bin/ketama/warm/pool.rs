//! The servers of both rings as one list of nodes, and where each ring puts a key.

use std::collections::HashMap;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, SystemTime};

use ketama::{Endpoint, Ring};
use serde::{Deserialize, Serialize};

use crate::io::output::{Failure, printable};
use crate::memcached::connection::{Connection, DEFAULT_PORT};

const MOST_THREADS: usize = 16;

/// Which items are the rings' own.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Scope {
    pub key_prefix: Vec<u8>,
    pub leave: Vec<Vec<u8>>,
    pub anywhere: bool,
}

impl Scope {
    /// What is hashed of a key; `None` if the key is to be left alone.
    pub fn hashed<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let is_left = self.leave.iter().any(|prefix| key.starts_with(prefix));
        key.strip_prefix(&self.key_prefix[..]).filter(|_| !is_left)
    }
}

pub struct Pool<'a> {
    pub old: &'a Ring,
    pub new: &'a Ring,
    /// The old ring's come first.
    pub nodes: Vec<Endpoint<'a>>,
    pub old_nodes: Vec<usize>,
    pub new_nodes: Vec<usize>,
    pub scope: Scope,
    timeout: Duration,
}

impl<'a> Pool<'a> {
    pub fn new(
        old: &'a Ring,
        new: &'a Ring,
        scope: Scope,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let (mut nodes, mut places) = (Vec::new(), HashMap::new());
        let mut nodes_of = |ring: &'a Ring| -> Result<Vec<usize>, Failure> {
            let node_of = |server: &'a ketama::Server| {
                let endpoint = match server.endpoint() {
                    Some(Endpoint::Host(host, None)) => Endpoint::Host(host, Some(DEFAULT_PORT)),
                    Some(endpoint) => endpoint,
                    None => {
                        return Err(Failure::Input(format!(
                            "cannot connect to \"{}\": write host:port, [IPv6]:port or a socket's path",
                            printable(server.address())
                        )));
                    }
                };
                Ok(*places.entry(endpoint).or_insert_with(|| {
                    nodes.push(endpoint);
                    nodes.len() - 1
                }))
            };
            ring.servers().iter().map(node_of).collect()
        };
        let (old_nodes, new_nodes) = (nodes_of(old)?, nodes_of(new)?);
        Ok(Self { old, new, nodes, old_nodes, new_nodes, scope, timeout })
    }

    pub fn old_home(&self, hashed: &[u8]) -> usize {
        self.old_nodes[self.old.lookup(hashed)]
    }

    pub fn new_home(&self, hashed: &[u8]) -> usize {
        self.new_nodes[self.new.lookup(hashed)]
    }

    /// For a whole key that is in scope.
    pub fn destination(&self, key: &[u8]) -> usize {
        self.new_home(key.get(self.scope.key_prefix.len()..).unwrap_or_default())
    }

    pub fn name(&self, node: usize) -> String {
        self.nodes[node].to_string()
    }

    pub fn connect(&self, node: usize) -> Result<Connection, Failure> {
        Connection::open(self.nodes[node], self.timeout)
    }

    /// Works on the nodes side by side, each with its own input. One's failure does not stop the
    /// others, and all failures are returned.
    pub fn on_each<I: Send, T: Send>(
        &self,
        inputs: impl Iterator<Item = I> + Send,
        work: impl Fn(usize, I) -> Result<T, Failure> + Sync,
    ) -> Result<Vec<T>, Vec<Failure>> {
        let waiting = Mutex::new(inputs.take(self.nodes.len()).enumerate());
        let take_turns = || {
            let turns = std::iter::from_fn(|| waiting.lock().ok()?.next());
            turns.map(|(node, input)| (node, work(node, input))).collect::<Vec<_>>()
        };
        let mut outcomes = thread::scope(|scope| {
            let start = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
            let helpers: Vec<_> =
                (1..self.nodes.len().min(MOST_THREADS)).filter_map(start).collect();
            let mut outcomes = take_turns();
            for helper in helpers {
                outcomes
                    .extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            outcomes
        });
        outcomes.sort_by_key(|&(node, _)| node);
        let (mut results, mut failures) = (Vec::new(), Vec::new());
        for (_, outcome) in outcomes {
            match outcome {
                Ok(result) => results.push(result),
                Err(failure) => failures.push(failure),
            }
        }
        if failures.is_empty() { Ok(results) } else { Err(failures) }
    }
}

/// Seconds since 1970, by this host's clock.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}
