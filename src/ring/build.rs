//! A list to a ring.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::buckets::WINDOW;
use super::circle::Circle;
use super::{Ring, Shared};
use crate::dialect::{Member, Pool, Tie};
use crate::list::List;
use crate::report::limits::{MAX_POINTS, MAX_SERVERS};
use crate::report::memory::try_filled;
use crate::report::quote::quote;
use crate::{Error, ErrorKind, WarningKind};

impl Ring {
    pub(crate) fn build(mut list: List) -> Result<Self, Error> {
        let pool = admit(&list)?;
        let counts = count_points(&list, &pool)?;
        let machines = first_with_same_address(&list);
        check_labels(&mut list, &machines)?;
        warn(&mut list, &counts, &machines);
        let circle = place_points(&list, &pool, &counts)?;

        let mut holds_points = vec![false; counts.len()];
        for (&machine, &count) in machines.iter().zip(&counts) {
            holds_points[machine as usize] |= count > 0;
        }
        let holders = holds_points.into_iter().filter(|&holds| holds).count();
        let attachment = Default::default();
        Ok(Self(Arc::new(Shared { list, circle, counts, machines, holders, attachment })))
    }
}

fn admit(list: &List) -> Result<Pool, Error> {
    let rules = list.dialect.rules;
    let mut pool = match list.servers.len() {
        0 => return Err(ErrorKind::NoServers.into()),
        servers @ ..=MAX_SERVERS => Pool { servers, total_weight: 0, all_weigh_one: true },
        _ => return Err(ErrorKind::TooManyServers.into()),
    };
    for (index, server) in list.servers.iter().enumerate() {
        let here = |kind: ErrorKind| kind.at(list.line_of(index));
        rules.admit(server).map_err(here)?;
        let weight = rules.weight_of(server);
        let total = pool.total_weight.checked_add(weight);
        pool.total_weight = total.ok_or_else(|| here(ErrorKind::TotalWeightTooLarge))?;
        pool.all_weigh_one &= weight == 1;
    }
    Ok(pool)
}

fn count_points(list: &List, pool: &Pool) -> Result<Vec<u32>, Error> {
    let rules = list.dialect.rules;
    let mut counts = Vec::with_capacity(list.servers.len());
    let mut total: u64 = 0;
    for (index, server) in list.servers.iter().enumerate() {
        let count = (rules.count)(rules.weight_of(server), pool);
        total = total.saturating_add(count);
        if total > MAX_POINTS as u64 {
            return Err(ErrorKind::TooManyPoints.at(list.line_of(index)));
        }
        counts.push(count as u32);
    }
    if total == 0 { Err(ErrorKind::NoPoints.into()) } else { Ok(counts) }
}

fn first_with_same_address(list: &List) -> Vec<u32> {
    let mut firsts = HashMap::with_capacity(list.servers.len());
    let numbered = (0..).zip(&list.servers);
    numbered.map(|(index, server)| *firsts.entry(server.address_bytes()).or_insert(index)).collect()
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

fn warn(list: &mut List, counts: &[u32], machines: &[u32]) {
    for (index, server) in list.servers.iter().enumerate() {
        let (line, address) = (list.line_of(index), server.address_bytes());
        if machines[index] as usize != index {
            list.warnings.push(WarningKind::RepeatedAddress(quote(address)).at(line));
        }
        if counts[index] == 0 && list.dialect.rules.weight_of(server) > 0 {
            list.warnings.push(WarningKind::NoPoints(quote(address)).at(line));
        }
    }
    list.warnings.sort_by_key(|warning| warning.line);
}

fn place_points(list: &List, pool: &Pool, counts: &[u32]) -> Result<Circle, ErrorKind> {
    let rules = list.dialect.rules;
    let mut positions = try_filled(0, counts.iter().sum::<u32>() as usize + WINDOW)?;
    let mut unfilled = &mut positions[..];
    for (index, (server, &count)) in list.servers.iter().zip(counts).enumerate() {
        let member = Member { label: &rules.label_of(server), index, pool };
        (rules.points)(&member, unfilled.split_off_mut(..count as usize).unwrap_or_default());
    }
    let mut circle = Circle::new(positions, counts)?;
    if rules.tie != Tie::FirstListed {
        circle.order_ties(|a, b| rules.order_tied(&list.servers, a, b));
    }
    Ok(circle)
}
