//! Servers spelt as another program's configuration spells them. Here that text is just an address,
//! so the keys do not go where that program sends them. Lists that load keep their placement, so
//! these can only be warnings.

use std::net::Ipv4Addr;

use super::label::{split_port, with_ipv6_in_full};
use super::rules::Rules;
use crate::Server;

/// twemproxy cuts a label, with its dash and its counter, at 272 bytes.
const LONGEST_TWEMPROXY_LABEL: usize = 268;

/// What is amiss, and the line to write if one will do.
pub type Advice = (&'static str, Option<String>);

pub const ONE_A_LINE: &str =
    "this looks like several servers; write one server a line, or give the list to `ketama import`";

/// Only in a file can a name have been taken for the weight.
pub fn advice(rules: &Rules, server: &Server, is_in_file: bool) -> Option<Advice> {
    as_a_list_entry(rules, server, is_in_file).or_else(|| for_the_client(rules.name, server))
}

fn split_number(text: &str) -> Option<(&str, &str)> {
    let (start, number) = split_port(text.as_bytes());
    number.map(|_| (&text[..start.len()], &text[start.len() + 1..]))
}

/// `host:port:weight`, but not `host:port:tcp` or a bare IPv6 address.
fn split_weight(text: &str) -> Option<(&str, &str)> {
    let (address, weight) = split_number(text)?;
    let is_whole = match split_number(address) {
        Some((host, _)) => !host.contains(':') || host.ends_with(']'),
        // libmemcached's own label for a socket ends in `:0`, and Java's for an IP starts with `/`.
        None => {
            address.starts_with('/')
                && !address.starts_with("//")
                && weight != "0"
                && address[1..].parse::<Ipv4Addr>().is_err()
        }
    };
    is_whole.then_some((address, weight))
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
        // Other URLs are fair names for the members of a ring that no client defines.
        let is_client_url = matches!(scheme, "tcp" | "memcached")
            || (scheme == "redis" && rules.name.starts_with("predis"));
        let line = format!(
            "{} {}",
            place.trim_end_matches('/'),
            given.map_or(weight.to_string(), String::from)
        );
        return (given.is_some() || (is_client_url && rules.label.is_some()))
            .then_some(("the whole URL is taken for the address", Some(line)));
    }
    let (address, written) = split_weight(address)?;
    Some(match is_in_file && rules.name.starts_with("twemproxy") && !address.starts_with('/') {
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

fn for_the_client(dialect: &str, server: &Server) -> Option<Advice> {
    let (address, weight) = (server.address(), server.weight());
    let label = server.name().unwrap_or(address);
    let named = |name: String| Some(format!("{address} {weight} name={name}"));
    let endpoint = || split_number(label).unwrap_or((label, "11211"));
    Some(match dialect {
        "libmemcached" | "libmemcached-consistent" if weight > u32::MAX.into() => {
            ("libmemcached cuts a weight to 32 bits", Some(format!("{address} {}", weight as u32)))
        }
        "libmemcached" | "libmemcached-consistent"
            if label.ends_with(":0") && !label.starts_with('/') =>
        {
            (
                "libmemcached takes port 0 for 11211",
                Some(format!("{}:11211 {weight}", endpoint().0)),
            )
        }
        "spymemcached" | "xmemcached"
            if !label.contains('/') && endpoint().0.parse::<Ipv4Addr>().is_err() =>
        {
            match with_ipv6_in_full(label.as_bytes()) {
                Some(full) if full == label.as_bytes() => return None,
                Some(full) => {
                    ("Java writes an IPv6 address in full", named(String::from_utf8(full).ok()?))
                }
                None => (
                    "Java hashes a host name with its IP address",
                    named(format!("{}/IP:{}", endpoint().0, endpoint().1)),
                ),
            }
        }
        "nginx"
            if label
                .get(..5)
                .is_some_and(|start| start != "unix:" && start.eq_ignore_ascii_case("unix:")) =>
        {
            (
                "nginx leaves \"unix:\" out of the hash in any letter case",
                Some(format!("{} {weight}", &label[5..])),
            )
        }
        "twemproxy" if label.len() > LONGEST_TWEMPROXY_LABEL => {
            ("twemproxy cuts so long a name short, which this dialect does not", None)
        }
        _ => return None,
    })
}
