//! The parts of an address, and which servers share one.

use std::collections::HashMap;

use super::server::Server;

/// The host, and the port if the address ends in a colon and digits.
pub fn split_port(address: &[u8]) -> (&[u8], Option<&[u8]>) {
    let digits = address.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    match address.split_at(address.len() - digits) {
        ([host @ .., b':'], port) if !port.is_empty() => (host, Some(port)),
        _ => (address, None),
    }
}

/// Splits `host:port:weight`, but not `host:port:tcp` or a bare IPv6 address.
pub fn split_colon_weight(text: &str) -> (&str, Option<&str>) {
    let split = || {
        let (address, weight) = text.rsplit_once(':')?;
        let (host, port) = address.rsplit_once(':')?;
        let is_host = !host.is_empty() && (!host.contains(':') || host.ends_with(']'));
        let is_port = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
        let is_weight = weight.starts_with(|c: char| c.is_ascii_digit() || c == '-' || c == '+');
        (is_host && is_port && is_weight).then_some((address, Some(weight)))
    };
    split().unwrap_or((text, None))
}

pub fn without_brackets(host: &[u8]) -> &[u8] {
    if let [b'[', inside @ .., b']'] = host { inside } else { host }
}

pub fn is_unix_socket(address: &[u8]) -> bool {
    address.starts_with(b"/") && split_port(address).1.is_none()
}

/// The distinct addresses of some lists, numbered in order of first appearance.
pub struct Addresses<'a, const LISTS: usize> {
    /// The first server with each.
    pub firsts: Vec<&'a Server>,
    /// For each list, the number of each server's.
    pub numbers: [Vec<usize>; LISTS],
}

impl<'a, const LISTS: usize> Addresses<'a, LISTS> {
    pub fn of(lists: [&'a [Server]; LISTS]) -> Self {
        let (mut firsts, mut known) = (Vec::new(), HashMap::with_capacity(lists[0].len()));
        let mut number = |server: &'a Server| {
            *known.entry(server.address_bytes()).or_insert_with(|| {
                firsts.push(server);
                firsts.len() - 1
            })
        };
        let numbers = lists.map(|list| list.iter().map(&mut number).collect());
        Self { firsts, numbers }
    }
}
