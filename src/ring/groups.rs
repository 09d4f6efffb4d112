//! Which servers are one machine, and which machines one zone.

use std::collections::HashMap;
use std::hash::Hash;

use crate::report::limits::MAX_ZONES;
use crate::{ErrorKind, Server};

pub struct Groups {
    /// For each server, the first with its address.
    pub machines: Vec<u32>,
    /// How many machines have points.
    pub machine_count: usize,
    /// For each server, its machine's zone; those without one share one. Empty if none has one.
    pub zones: Vec<u32>,
    /// How many zones have points.
    pub zone_count: usize,
}

impl Groups {
    /// `counts` is each server's number of points.
    pub fn new(servers: &[Server], counts: &[u32]) -> Result<Self, ErrorKind> {
        let mut firsts = HashMap::with_capacity(servers.len());
        let first_with_address =
            |(index, server)| *firsts.entry(Server::address_bytes(server)).or_insert(index);
        let machines: Vec<u32> = (0..).zip(servers).map(first_with_address).collect();
        let mut zones = Vec::new();
        if servers.iter().any(|server| server.zone().is_some()) {
            zones = numbered(machines.iter().map(|&first| servers[first as usize].zone()));
        }
        if zones.iter().any(|&zone| zone as usize >= MAX_ZONES) {
            let reason = format!("names more than the limit of {MAX_ZONES} zones").into();
            return Err(ErrorKind::BadOption { text: "zone=".to_owned(), reason });
        }
        let with_points = |groups: &[u32]| {
            let mut has_points = vec![false; groups.len()];
            groups
                .iter()
                .zip(counts)
                .for_each(|(&group, &count)| has_points[group as usize] |= count > 0);
            has_points.into_iter().filter(|&has| has).count()
        };
        Ok(Self {
            machine_count: with_points(&machines),
            zone_count: with_points(&zones),
            machines,
            zones,
        })
    }
}

/// From 0, in order of first appearance.
fn numbered<T: Eq + Hash>(items: impl Iterator<Item = T>) -> Vec<u32> {
    let mut numbers = HashMap::new();
    let number = |item| {
        let next = numbers.len() as u32;
        *numbers.entry(item).or_insert(next)
    };
    items.map(number).collect()
}
