//! The samples: keys, and the addresses where a client put them.

use std::collections::{HashMap, HashSet};

use crate::dialect::List;
use crate::dialect::label::MEMCACHED_PORT;
use crate::list::address::{split_port, without_brackets};
use crate::memory::ensure_room;
use crate::report::error::ErrorKind;
use crate::ring::Ring;

const LONGEST_PREFIX: usize = 64;
const PROBES: usize = 1 << 14;
/// Small enough though some tens of thousands of candidates are tried.
const LUCK: f64 = 1e-9;

/// Host and port, the same however a client shows them.
type Endpoint<'a> = (&'a [u8], &'a [u8]);

fn endpoint(address: &[u8]) -> Endpoint<'_> {
    let schemes: [&[u8]; 4] = [b"unix://", b"unix:", b"tcp://", b"memcached://"];
    let address =
        schemes.iter().find_map(|scheme| address.strip_prefix(*scheme)).unwrap_or(address);
    let (host, port) = split_port(address);
    (without_brackets(host), port.filter(|&port| port != b"0").unwrap_or(MEMCACHED_PORT))
}

/// Java shows `name/ip:port`, which stands for either.
fn endpoints(shown: &[u8]) -> [Endpoint<'_>; 3] {
    let (host, port) = endpoint(shown);
    let slash =
        host.iter().position(|&byte| byte == b'/').filter(|_| split_port(shown).1.is_some());
    let (name, ip) =
        slash.map_or((host, host), |slash| (&host[..slash], without_brackets(&host[slash + 1..])));
    [host, name, ip].map(|host| (host, port))
}

pub struct Evidence<'a> {
    pub keys: Vec<&'a [u8]>,
    seen: Vec<&'a [u8]>,
    shown_as: HashMap<Endpoint<'a>, &'a [u8]>,
}

impl<'a> Evidence<'a> {
    pub fn new(samples: &'a [(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<Self, ErrorKind> {
        ensure_room(256 * samples.len())?;
        let (keys, seen): (_, Vec<&[u8]>) =
            samples.iter().map(|(key, seen)| (key.as_ref(), seen.as_ref())).unzip();
        let shown_as = seen
            .iter()
            .flat_map(|&shown| endpoints(shown).map(|endpoint| (endpoint, shown)))
            .collect();
        Ok(Self { keys, seen, shown_as })
    }

    /// How the samples spell an address.
    pub fn shown_as(&self, address: &[u8]) -> Option<Vec<u8>> {
        self.shown_as.get(&endpoint(address)).map(|shown| shown.to_vec())
    }

    /// How many of the first samples the ring places as the client did, given these as their keys.
    pub fn matches(&self, ring: &Ring, keys: &[&[u8]]) -> usize {
        let ours =
            ring.lookup_many(keys).into_iter().map(|server| ring.servers()[server].address_bytes());
        ours.zip(&self.seen)
            .filter(|&(ours, &seen)| ours == seen || endpoints(seen).contains(&endpoint(ours)))
            .count()
    }

    /// The length of the start that all keys share, and go on after.
    pub fn common_prefix(&self) -> usize {
        let shared = |key: &&[u8]| {
            key.iter()
                .zip(self.keys[0])
                .take_while(|(a, b)| a == b)
                .count()
                .min(key.len().saturating_sub(1))
        };
        self.keys.iter().map(shared).min().unwrap_or(0).min(LONGEST_PREFIX)
    }

    /// A wrong dialect still sends a key to the right server as often as that server's share.
    pub fn rules_out_luck(&self, list: &List) -> bool {
        let total: f64 = list.servers.iter().map(|server| server.weight().max(1) as f64).sum();
        let mut shares: HashMap<Endpoint<'_>, f64> = HashMap::new();
        for server in &list.servers {
            *shares.entry(endpoint(server.address_bytes())).or_default() +=
                server.weight().max(1) as f64 / total;
        }
        let (mut chance, mut counted) = (1.0, HashSet::new());
        self.keys.iter().zip(&self.seen).filter(|(key, _)| counted.insert(**key)).any(
            |(_, seen)| {
                let share =
                    endpoints(seen).iter().find_map(|endpoint| shares.get(endpoint).copied());
                // With one server every dialect is right, and a few dozen samples show that it is the one.
                chance *= if shares.len() == 1 {
                    0.5
                } else {
                    share.unwrap_or(0.0).max(1.0 / shares.len() as f64)
                };
                chance < LUCK
            },
        )
    }

    /// More keys like the samples', with their prefix and their hash tags.
    pub fn probes(&self) -> Vec<Vec<u8>> {
        let common = self.common_prefix();
        let probe = |(number, key): (usize, &&[u8])| {
            let brace = key[common..].iter().position(|&byte| byte == b'}');
            let (start, end) = key.split_at(brace.map_or(key.len(), |brace| common + brace));
            [start, format!("-{number}").as_bytes(), end].concat()
        };
        self.keys.iter().cycle().take(PROBES).enumerate().map(probe).collect()
    }
}
