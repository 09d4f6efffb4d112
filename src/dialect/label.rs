//! The text that a client hashes for a server.

use std::net::Ipv6Addr;

use super::rules::Label;
use crate::list::Server;
use crate::list::address::{is_unix_socket, split_port, without_brackets};

pub const MEMCACHED_PORT: &[u8] = b"11211";

pub fn verbatim(server: &Server) -> Label<'_> {
    server.name_or_address().into()
}

pub fn default_port_dropped(server: &Server) -> Label<'_> {
    without_default_port(server.name_or_address()).into()
}

pub fn libmemcached(server: &Server) -> Label<'_> {
    match server.name_or_address() {
        path if is_unix_socket(path) => [path, b":0"].concat().into(),
        _ => default_port_dropped(server),
    }
}

pub fn twemproxy(server: &Server) -> Label<'_> {
    match (server.name(), server.address_bytes()) {
        (Some(_), _) => verbatim(server),
        (None, path) if is_unix_socket(path) => [path, b":"].concat().into(),
        (None, _) => default_port_dropped(server),
    }
}

pub fn host_and_port(server: &Server) -> Label<'_> {
    let address = server.name_or_address();
    if is_unix_socket(address) {
        return address.into();
    }
    let (host, port) = split_port(address);
    [without_brackets(host), b":", port.unwrap_or(MEMCACHED_PORT)].concat().into()
}

pub fn pecl_memcache(server: &Server) -> Label<'_> {
    match server.name_or_address() {
        path if is_unix_socket(path) => [b"unix://", path, b":0"].concat().into(),
        address if split_port(address).1.is_none() => {
            [address, b":", MEMCACHED_PORT].concat().into()
        }
        address => address.into(),
    }
}

/// Java's text for a socket address, `name/ip:port`, where the name may be empty.
pub fn java(server: &Server) -> Label<'_> {
    match server.name_or_address() {
        whole if whole.contains(&b'/') => whole.into(),
        address => [b"/", address].concat().into(),
    }
}

pub fn without_default_port(address: &[u8]) -> &[u8] {
    match split_port(address) {
        (host, Some(MEMCACHED_PORT)) => host,
        _ => address,
    }
}

/// An IPv6 address and port as Java writes them, with no `::`.
pub fn with_ipv6_in_full(address: &[u8]) -> Option<Vec<u8>> {
    let host = split_port(address).0;
    let ip: Ipv6Addr = str::from_utf8(without_brackets(host)).ok()?.parse().ok()?;
    let groups = ip.segments().map(|group| format!("{group:x}"));
    Some([b"[", groups.join(":").as_bytes(), b"]", &address[host.len()..]].concat())
}

/// Bytes that sort as labels do in natural order. Each number has its length before it.
pub fn natural_rank(label: &[u8]) -> Vec<u8> {
    let mut rank = Vec::new();
    for run in label.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let zeros = run.iter().take_while(|&&digit| digit == b'0').count();
            rank.push(b'0');
            rank.extend((run.len() - zeros).to_be_bytes());
            rank.extend(&run[zeros..]);
        } else {
            rank.extend(run);
            rank.push(0);
        }
    }
    rank
}
