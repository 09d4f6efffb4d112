//! The output of Redis's `CLUSTER NODES`, as a planned ring in which each slot is an arc.

use std::collections::BTreeSet;

use ketama::Server;

use super::endpoint::Endpoint;
use super::pool::{Fault, Pool, number};

const SLOTS: usize = 16384;
/// A slot's arc has 2 to this power positions.
const SLOT_BITS: u32 = 18;

pub fn read(text: &str) -> Result<Pool, Fault> {
    if is_list_of_addresses(text) {
        return Err(Fault::new(
            "this is a list of Redis servers, and not the output of CLUSTER NODES. For a Redis Cluster, give that output. If the client shards over the list itself, only Predis has a dialect (--from predis); Ruby's Redis::Distributed, which Rails uses, and the others have none",
        ));
    }
    let (mut servers, mut notes, mut is_owned) = (Vec::new(), BTreeSet::new(), vec![false; SLOTS]);
    for (line, text) in (1..).zip(text.lines()) {
        let fault = |cause| Fault::at(line, cause);
        let (endpoint, flags, ranges) = match &text.split_whitespace().collect::<Vec<_>>()[..] {
            // nodes.conf, which is otherwise the same, ends in a line of variables.
            [] | ["vars", ..] => continue,
            [first, ..] if first.starts_with('#') => continue,
            &[_id, endpoint, flags, _master, _ping, _pong, _epoch, _link, ref ranges @ ..] => {
                (endpoint, flags, ranges.to_vec())
            }
            _ => return Err(fault("this is not a line of CLUSTER NODES")),
        };
        let (mut points, mut slots) = (Vec::new(), 0);
        for range in ranges {
            if range.starts_with('[') {
                notes.insert(
                    "Some slots are being migrated; their keys may be on the new node already.",
                );
                continue;
            }
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let bounds = number::<usize>(first)
                .zip(number(last))
                .filter(|&(first, last)| first <= last && last < SLOTS);
            let (first, last) =
                bounds.ok_or_else(|| fault("a slot is not a number or a range from 0 to 16383"))?;
            if is_owned[first..=last].contains(&true) {
                return Err(fault("a slot has two owners"));
            }
            is_owned[first..=last].fill(true);
            slots += (last - first + 1) as u64;
            points.push((((last as u64 + 1) << SLOT_BITS) - 1) as u32);
        }
        // A failed master keeps its slots until a replica takes over, so flags play no other part.
        if flags.split(',').any(|flag| flag == "master") {
            match address(endpoint, &mut notes) {
                Some(address) => servers.push(Server::new(address, slots).with_points(points)),
                None if slots == 0 => {
                    _ = notes.insert("A master with no slots and no address is left out.")
                }
                None => return Err(fault("this node has slots but no address; ask another node")),
            }
        } else if slots > 0 {
            return Err(fault("this node has slots but is not a master"));
        }
    }
    if servers.iter().any(|server| server.weight() == 0) {
        notes.insert("A master with no slots has weight 0. Give it a weight, and `ketama plan` gives it slots.");
    }
    match is_owned.iter().position(|&is_owned| !is_owned) {
        Some(slot) => {
            Err(Fault::new(format!("slot {slot} has no owner, so its keys have no place")))
        }
        None => Ok(Pool {
            is_memcached: false,
            sessions: None,
            dialect: format!("planned hash=redis_slot hash_tag={{}} buckets={SLOTS}"),
            servers,
            notes: notes.into_iter().map(String::from).collect(),
        }),
    }
}

/// Each line of CLUSTER NODES has a node's id and the state of its link.
fn is_list_of_addresses(text: &str) -> bool {
    let is_id = |word: &str| word.len() == 40 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    !text.split_whitespace().any(|word| is_id(word) || word.ends_with("connected"))
        && text.contains([':', ',', '.'])
}

/// From `ip:port@bus-port,hostname,tls-port=N`. A node that speaks only TLS has port 0.
fn address(endpoint: &str, notes: &mut BTreeSet<&str>) -> Option<String> {
    let Endpoint::Host(host, port) = Endpoint::parse(endpoint.split(['@', ',']).next()?)? else {
        return None;
    };
    let tls_port = endpoint.split(',').find_map(|field| number(field.strip_prefix("tls-port=")?));
    let [port, tls_port] = [port, tls_port].map(|port| port.filter(|&port: &u16| port != 0));
    if port.is_some() && tls_port.is_some() {
        notes.insert("Some nodes also have a tls-port. The addresses here have the plain one.");
    }
    Some(Endpoint::Host(host, Some(port.or(tls_port)?)).address(None))
}
