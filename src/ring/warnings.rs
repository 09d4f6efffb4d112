//! What is doubtful in a list, wherever it came from.

use std::collections::HashSet;

use super::groups::Groups;
use crate::dialect::{List, Tie, pasted};
use crate::list::Server;
use crate::list::address::split_port;
use crate::memory::sorted;
use crate::report::error::{Error, ErrorKind};
use crate::report::quote::{quote, quote_line};
use crate::report::warning::{Warning, WarningKind};

/// For a list that gets no ring, so that no server is too light for a point.
pub fn examine_target_list(list: &mut List) -> Result<(), Error> {
    let counts = vec![1; list.servers.len()];
    let groups = Groups::new(&list.servers, &counts)?;
    examine(list, &counts, &groups)
}

pub fn examine(list: &mut List, counts: &[u32], groups: &Groups) -> Result<(), Error> {
    let is_pasted = |warning: &&Warning| matches!(warning.kind, WarningKind::Pasted { .. });
    let pasted_lines: HashSet<_> =
        list.warnings.iter().filter(is_pasted).map(Warning::line).collect();
    let (rules, mut first_points) = (list.dialect.rules, HashSet::new());
    let total: u128 = list.servers.iter().map(|server| u128::from(server.weight())).sum();
    let mut repeats = repeats(list, groups)?.into_iter().peekable();
    for (index, server) in list.servers.iter().enumerate() {
        if !rules.hashes_quotation_marks {
            server.check_name_is_unquoted().map_err(|kind| kind.at(list.line_of(index)))?;
        }
        let repeat = repeats.next_if(|repeat| repeat.0 == index).map(|repeat| repeat.1);
        let pasted =
            pasted::advice(rules, server, list.line_of(index).is_some()).map(|(reason, line)| {
                WarningKind::Pasted { reason, line_to_write: line.map(quote_line) }
            });
        let keyless = if list.dialect.is_planned() {
            // A line copied under a new address has points, but they are all hidden.
            let points = server.points().filter(|points| {
                points.positions.first().is_none_or(|&first| first_points.insert(first))
            });
            let is_planned =
                points.map_or(server.weight() == 0, |points| points.are_for(server.weight()));
            let is_twice = matches!(repeat, Some(WarningKind::PlannedTwice(_)));
            (!is_planned && !is_twice)
                .then(|| WarningKind::Unplanned(quote(server.address_bytes())))
        } else {
            (counts[index] == 0 && rules.weight_of(server) > 0)
                .then(|| WarningKind::NoPoints(quote(server.address_bytes())))
        };
        for kind in [pasted.or_else(|| unlikely_server(server, total)), repeat, keyless]
            .into_iter()
            .flatten()
        {
            if !pasted_lines.contains(&list.line_of(index)) {
                list.warnings.push(kind.at(list.line_of(index)));
            }
        }
    }
    let order = sorted(list.warnings.iter().map(Warning::line).zip(0..));
    list.warnings = order.iter().map(|&(_, index)| list.warnings[index].clone()).collect();
    Ok(())
}

/// The servers that repeat an earlier one, in order. One address under several names or ids is
/// several shards, and under `hash % n` repeating a server is the way to weight it.
fn repeats(list: &List, groups: &Groups) -> Result<Vec<(usize, WarningKind)>, Error> {
    let rules = list.dialect.rules;
    let must_differ = rules.tie == Tie::LeastLabel || rules.is_rendezvous();
    let is_address = |server| *rules.label_of(server) == *server.address_bytes();
    let compares_labels =
        must_differ || (rules.label.is_some() && !list.servers.iter().all(is_address));
    let (mut labels, mut repeats) = (HashSet::new(), Vec::new());
    for (index, server) in list.servers.iter().enumerate() {
        let is_new_address = groups.first_of(index) == index;
        let kind = match compares_labels.then(|| labels.replace(rules.label_of(server))) {
            Some(Some(label)) if must_differ => {
                return Err(ErrorKind::RepeatedLabel(quote(label)).at(list.line_of(index)));
            }
            Some(Some(label)) if is_new_address => WarningKind::RepeatedLabel(quote(label)),
            Some(None) => continue,
            _ if is_new_address || rules.is_modulo() || server.id().is_some() => continue,
            _ if server.points().is_some() => {
                WarningKind::PlannedTwice(quote(server.address_bytes()))
            }
            _ => WarningKind::RepeatedAddress(quote(server.address_bytes())),
        };
        repeats.push((index, kind));
    }
    Ok(repeats)
}

fn has_too_large_a_port(address: &[u8]) -> bool {
    let (host, port) = split_port(address);
    let is_one_host = !host.contains(&b':') || host.ends_with(b"]");
    is_one_host
        && port
            .is_some_and(|port| str::from_utf8(port).is_ok_and(|port| port.parse::<u16>().is_err()))
}

/// A line that reads as a server but was probably not meant as one.
fn unlikely_server(server: &Server, total_weight: u128) -> Option<WarningKind> {
    let is_called = |word: &str| word.eq_ignore_ascii_case(server.address().trim_end_matches(':'));
    let reason = match server.address_bytes() {
        [b'/', b'/', ..] | [b';' | b'-', ..] => {
            "only # starts a comment, and a line starts with its address"
        }
        address if address.iter().any(|byte| matches!(byte, b'=' | b'|')) => {
            "only blanks, a comma or a semicolon can separate an address from its weight; `ketama import` reads other forms"
        }
        _ if 2 * u128::from(server.weight()) == total_weight
            && (is_called("total") || is_called("sum")) =>
        {
            "it looks like a total row"
        }
        address if has_too_large_a_port(address) => "no port is above 65535",
        address if server.weight() == 11211 && split_port(address).1.is_none() => {
            "its weight looks like a port; write host:port"
        }
        _ => return None,
    };
    Some(WarningKind::DoubtfulServer { address: quote(server.address_bytes()), reason })
}
