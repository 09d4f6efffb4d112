//! The two server files, as the engine asks about them.

use std::num::NonZeroU16;

use ketama::{Endpoint, Ring, Server};
use ketama_warm::{Homes, NEW, Node, OLD, Placement, Side};

use crate::args::Prefix;
use crate::io::output::{Failure, printable};

const DEFAULT_PORT: NonZeroU16 = NonZeroU16::new(11211).unwrap();
/// PECL memcache's default for `memcache.max_failover_attempts`.
const PECL_ATTEMPTS: usize = 20;

struct Numbered<'a> {
    ring: &'a Ring,
    /// The node of each of its servers.
    nodes: Vec<Node>,
    has: Vec<bool>,
    /// For PECL memcache's sessions, whose copy number n is placed by the key and "-n".
    without_suffix: Option<Ring>,
}

pub struct Rings<'a> {
    names: Vec<String>,
    rings: [Numbered<'a>; 2],
    may_gain: Vec<bool>,
    key_prefix: Vec<u8>,
}

/// An address in the one form in which we dial it and speak of it.
pub fn name_of(server: &Server) -> Result<String, Failure> {
    match server.endpoint() {
        Some(Endpoint::Host(host, None)) => {
            Ok(Endpoint::Host(host, Some(DEFAULT_PORT)).to_string())
        }
        Some(endpoint) => Ok(endpoint.to_string()),
        None => Err(Failure::Input(format!(
            "cannot connect to \"{}\": write host:port, [IPv6]:port or a socket's path",
            printable(server.shown_address())
        ))),
    }
}

impl<'a> Numbered<'a> {
    fn new(ring: &'a Ring, own_names: &[String], names: &[String]) -> Result<Self, Failure> {
        let nodes: Vec<Node> =
            own_names.iter().map(|name| names.partition_point(|known| known < name)).collect();
        let mut has = vec![false; names.len()];
        nodes.iter().for_each(|&node| has[node] = true);
        let same_servers = |dialect| Ring::with_dialect(dialect, ring.servers().iter().cloned());
        let without_suffix = ring.dialect().without_key_suffix().map(same_servers).transpose()?;
        Ok(Self { ring, nodes, has, without_suffix })
    }
}

impl<'a> Rings<'a> {
    pub fn new(old: &'a Ring, new: &'a Ring, prefix: &Prefix) -> Result<Self, Failure> {
        let names_in =
            |ring: &Ring| ring.servers().iter().map(name_of).collect::<Result<Vec<_>, _>>();
        let own_names = [names_in(old)?, names_in(new)?];
        let mut names = own_names.concat();
        names.sort();
        names.dedup();
        let rings = [
            Numbered::new(old, &own_names[OLD], &names)?,
            Numbered::new(new, &own_names[NEW], &names)?,
        ];
        let may_gain = match old.diff(new).transfers() {
            Some(transfers) => {
                let mut gains = vec![false; names.len()];
                transfers.for_each(|transfer| gains[rings[NEW].nodes[transfer.to]] = true);
                // A server that keeps its name in the files may have another address.
                gains
                    .iter()
                    .enumerate()
                    .map(|(node, &gains)| gains || !rings[OLD].has[node] || has_names(old))
                    .collect()
            }
            None => rings[NEW].has.clone(),
        };
        Ok(Self {
            names,
            rings,
            may_gain,
            key_prefix: prefix.for_rings(&[old, new])?.bytes().to_vec(),
        })
    }

    pub fn key_prefix(&self) -> &[u8] {
        &self.key_prefix
    }

    /// How many copies of each item each file says that the clients keep.
    pub fn client_copies(&self) -> [usize; 2] {
        self.rings.each_ref().map(|it| it.ring.client_copies().unwrap_or(1).max(1))
    }

    /// The servers that an option gives by address, name or zone.
    pub fn named(&self, option: &str, given: &str) -> Result<Vec<String>, Failure> {
        let nodes = self
            .rings
            .iter()
            .flat_map(|it| it.ring.servers_named(given).map(|server| it.nodes[server]));
        let mut names: Vec<String> = nodes.map(|node| self.names[node].clone()).collect();
        // Our own messages give an address with its port.
        names.extend(self.names.iter().find(|name| *name == given).cloned());
        names.sort();
        names.dedup();
        match names.is_empty() {
            true => Err(Failure::Input(format!(
                "{option}: neither file lists \"{}\"",
                printable(given)
            ))),
            false => Ok(names),
        }
    }

    /// A server's address as that file writes it.
    pub fn address(&self, side: Side, name: &str) -> Option<&str> {
        let Numbered { ring, nodes, .. } = &self.rings[side];
        Some(ring.servers()[nodes.iter().position(|&node| self.names[node] == name)?].address())
    }
}

fn has_names(ring: &Ring) -> bool {
    ring.servers().iter().any(|server| server.name().is_some())
}

impl Placement for Rings<'_> {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn fingerprint(&self, side: Side) -> &str {
        self.rings[side].ring.fingerprint()
    }

    fn has(&self, side: Side, node: Node) -> bool {
        self.rings[side].has[node]
    }

    fn may_gain(&self, node: Node) -> bool {
        self.may_gain[node] && self.has(NEW, node)
    }

    fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes {
        let Numbered { ring, nodes, without_suffix, .. } = &self.rings[side];
        let owner = ring.lookup(hashed);
        let mut homes = Homes::new();
        homes.push(nodes[owner]);
        for attempt in 1..PECL_ATTEMPTS {
            let server = match without_suffix {
                _ if homes.len() == count => break,
                Some(ring) => ring.lookup([hashed, format!("-{attempt}").as_bytes()].concat()),
                // libmemcached's are on the servers that follow the owner in its list.
                None => (owner + attempt) % nodes.len(),
            };
            if !homes.contains(&nodes[server]) {
                homes.push(nodes[server]);
            }
        }
        homes
    }

    fn fallback(&self, side: Side, hashed: &[u8], is_down: &[bool]) -> Option<Node> {
        let Numbered { ring, nodes, .. } = &self.rings[side];
        ring.lookup_skipping(hashed, |server| is_down[nodes[server]]).map(|server| nodes[server])
    }

    fn has_pecl_sessions(&self) -> bool {
        self.rings[OLD].without_suffix.is_some()
    }
}
