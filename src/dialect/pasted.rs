//! Servers spelt as another program's configuration spells them. Here that text is just an address,
//! so the keys do not go where that program sends them. Lists that load keep their placement, so
//! these can only be warnings.

use std::net::Ipv4Addr;

use super::label::with_ipv6_in_full;
use super::rules::{Advice, Rules};
use crate::list::Server;
use crate::list::address::{split_colon_weight, split_port};

/// twemproxy cuts a label, with its dash and its counter, at 272 bytes.
const LONGEST_TWEMPROXY_LABEL: usize = 268;

pub const ONE_A_LINE: &str =
    "this looks like several servers; write one server a line, or give the list to `ketama import`";

/// Only in a file can a name have been taken for the weight.
pub fn advice(rules: &Rules, server: &Server, is_in_file: bool) -> Option<Advice> {
    as_a_list_entry(rules, server, is_in_file).or_else(|| (rules.misspelling)(server))
}

fn split_number(text: &str) -> Option<(&str, &str)> {
    let (start, number) = split_port(text.as_bytes());
    number.map(|_| (&text[..start.len()], &text[start.len() + 1..]))
}

/// `host:port:weight` or `/socket:weight`.
fn split_weight(text: &str) -> Option<(&str, &str)> {
    let (address, weight) = split_number(text)?;
    // libmemcached's own label for a socket ends in `:0`, and Java's for an IP starts with `/`.
    let is_socket = split_number(address).is_none()
        && address.starts_with('/')
        && !address.starts_with("//")
        && weight != "0"
        && address[1..].parse::<Ipv4Addr>().is_err();
    (is_socket || split_colon_weight(text).1.is_some()).then_some((address, weight))
}

fn as_a_list_entry(rules: &Rules, server: &Server, is_in_file: bool) -> Option<Advice> {
    let (address, weight) = (server.address(), server.weight());
    if server.name().is_some() {
        return None;
    }
    if address.contains([',', ';'])
        && address.split([',', ';']).filter(|part| part.contains([':', '.', '/'])).count() > 1
    {
        return Some((ONE_A_LINE, None));
    }
    if address.contains('/')
        && let Some((scheme, rest)) = address.split_once("://")
    {
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        // No part of a password may reach the advice.
        let place = if query.contains('@') { "HOST:PORT" } else { place.rsplit('@').next()? };
        let given = query.split('&').find_map(|setting| setting.strip_prefix("weight="));
        let place = if scheme == "unix" { place } else { place.split('/').next()? };
        let line = format!("{place} {}", given.map_or(weight.to_string(), String::from));
        return Some((
            "the whole URL is taken for the address",
            (!place.is_empty()).then_some(line),
        ));
    }
    let (address, written) = split_weight(address)?;
    Some(match is_in_file && rules.names_follow_weights && !address.starts_with('/') {
        true => (
            "the weight is taken for part of the address, and a name after it for the weight",
            Some(format!("{address} {written} name={weight}")),
        ),
        false => (
            "the weight after the colon is taken for part of the address",
            Some(format!("{address} {written}")),
        ),
    })
}

fn label_of(server: &Server) -> &str {
    server.name().unwrap_or(server.address())
}

pub fn for_libmemcached(server: &Server) -> Option<Advice> {
    let (label, weight) = (label_of(server), server.weight());
    if weight > u32::MAX.into() {
        let line = format!("{} {}", server.address(), weight as u32);
        return Some(("libmemcached cuts a weight to 32 bits", Some(line)));
    }
    let host = label.strip_suffix(":0").filter(|_| !label.starts_with('/'))?;
    Some(("libmemcached takes port 0 for 11211", Some(format!("{host}:11211 {weight}"))))
}

pub fn for_java(server: &Server) -> Option<Advice> {
    let label = label_of(server);
    let (host, port) = split_number(label).unwrap_or((label, "11211"));
    if label.contains('/') || host.parse::<Ipv4Addr>().is_ok() {
        return None;
    }
    let (reason, name) = match with_ipv6_in_full(label.as_bytes()) {
        Some(full) if full == label.as_bytes() => return None,
        Some(full) => ("Java writes an IPv6 address in full", String::from_utf8(full).ok()?),
        None => ("Java hashes a host name with its IP address", format!("{host}/IP:{port}")),
    };
    Some((reason, Some(format!("{} {} name={name}", server.address(), server.weight()))))
}

pub fn for_nginx(server: &Server) -> Option<Advice> {
    let (start, path) = label_of(server).split_at_checked("unix:".len())?;
    let reason = "nginx leaves \"unix:\" out of the hash in any letter case";
    (start != "unix:" && start.eq_ignore_ascii_case("unix:"))
        .then(|| (reason, Some(format!("{path} {}", server.weight()))))
}

pub fn for_twemproxy(server: &Server) -> Option<Advice> {
    let reason = "twemproxy cuts so long a name short, which this dialect does not";
    (label_of(server).len() > LONGEST_TWEMPROXY_LABEL).then_some((reason, None))
}
