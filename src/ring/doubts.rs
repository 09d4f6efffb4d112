//! What is doubtful in a list as a whole.

use std::collections::HashSet;

use crate::dialect::Tie;
use crate::list::List;
use crate::report::quote::quote;
use crate::{Error, ErrorKind, WarningKind};

/// `machines` has, for each server, the first with its address.
pub fn examine(list: &mut List, counts: &[u32], machines: &[u32]) -> Result<(), Error> {
    check_labels(list, machines)?;
    let (rules, mut firsts) = (list.dialect.rules, HashSet::new());
    for (index, server) in list.servers.iter().enumerate() {
        let (line, address) = (list.line_of(index), server.address_bytes());
        // Under hash % n, repeating a server is the way to weight it.
        if machines[index] as usize != index && !rules.is_modulo() {
            list.warnings.push(WarningKind::RepeatedAddress(quote(address)).at(line));
        }
        if list.dialect.is_planned() {
            // A line copied under a new address has points, but they are all hidden.
            let points = server.points().filter(|points| {
                points.positions.first().is_none_or(|&first| firsts.insert(first))
            });
            if !points.map_or(server.weight() == 0, |points| points.are_for(server.weight())) {
                list.warnings.push(WarningKind::Unplanned(quote(address)).at(line));
            }
        } else if counts[index] == 0 && rules.weight_of(server) > 0 {
            list.warnings.push(WarningKind::NoPoints(quote(address)).at(line));
        }
    }
    list.warnings.sort_by_key(|warning| warning.line);
    Ok(())
}

/// Servers with one label have the same points.
fn check_labels(list: &mut List, machines: &[u32]) -> Result<(), Error> {
    let rules = list.dialect.rules;
    let must_differ = rules.tie == Tie::LeastLabel;
    let is_address = |server| *rules.label_of(server) == *server.address_bytes();
    if rules.label.is_none() || (!must_differ && list.servers.iter().all(is_address)) {
        return Ok(());
    }
    let mut labels = HashSet::new();
    for (index, server) in list.servers.iter().enumerate() {
        let line = list.line_of(index);
        match labels.replace(rules.label_of(server)) {
            Some(label) if must_differ => {
                return Err(ErrorKind::RepeatedLabel(quote(label)).at(line));
            }
            Some(label) if machines[index] as usize == index => {
                list.warnings.push(WarningKind::RepeatedLabel(quote(label)).at(line));
            }
            _ => {}
        }
    }
    Ok(())
}
