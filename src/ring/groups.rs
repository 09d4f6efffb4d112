//! Which servers are one machine, and which machines one zone.

use std::collections::HashMap;
use std::hash::Hash;

use crate::hash::xxh3;
use crate::list::Addresses;
use crate::list::Server;
use crate::memory::{sorted, try_filled};
use crate::report::error::ErrorKind;
use crate::report::limits::MAX_ZONES;

pub struct Groups {
    /// For each server, the number of its address, from 0 in order of first appearance.
    pub machines: Vec<u32>,
    /// For each machine, its first server.
    pub firsts: Vec<usize>,
    /// How many machines have points.
    pub machine_count: usize,
    /// For each server, its machine's zone; those without one share one. Empty if none has one.
    pub zones: Vec<u32>,
    /// How many zones have points.
    pub zone_count: usize,
    /// For each zone, its servers that have points.
    pub members: Vec<Vec<u32>>,
    /// `zones` again, to be searched many at a time. 255 stands for any later zone, or no points.
    pub zone_bytes: Vec<u8>,
    /// A hash of each address and of each zone, with its server, ascending.
    pub names: Vec<(u32, u32)>,
}

impl Groups {
    /// `counts` is each server's number of points.
    pub fn new(servers: &[Server], counts: &[u32]) -> Result<Self, ErrorKind> {
        let [numbers] = Addresses::of([servers]).numbers;
        let mut firsts = Vec::new();
        for (server, &machine) in numbers.iter().enumerate() {
            if machine == firsts.len() {
                firsts.push(server);
            }
        }
        let machines: Vec<u32> = numbers.iter().map(|&number| number as u32).collect();
        let mut zones = Vec::new();
        if servers.iter().any(|server| server.zone().is_some()) {
            zones = numbered(numbers.iter().map(|&machine| servers[firsts[machine]].zone()));
        }
        if zones.iter().any(|&zone| zone as usize >= MAX_ZONES) {
            let reason = format!("names more than the limit of {MAX_ZONES} zones").into();
            return Err(ErrorKind::BadOption { text: "zone=".to_owned(), reason });
        }
        let with_points = |groups: &[u32]| -> Result<usize, ErrorKind> {
            Ok(points_of(groups, counts)?.into_iter().filter(|&points| points > 0).count())
        };
        let has_points = |server: usize| counts.get(server).is_some_and(|&count| count > 0);
        let mut members = vec![Vec::new(); zones.iter().max().map_or(0, |&last| last as usize + 1)];
        let mut zone_bytes = vec![u8::MAX; zones.len()];
        for (server, &zone) in zones.iter().enumerate().filter(|&(server, _)| has_points(server)) {
            members[zone as usize].push(server as u32);
            zone_bytes[server] = zone.min(u8::MAX.into()) as u8;
        }
        Ok(Self {
            members,
            zone_bytes,
            machine_count: with_points(&machines)?,
            firsts,
            zone_count: with_points(&zones)?,
            names: names(servers),
            machines,
            zones,
        })
    }

    /// The first server with this one's address.
    pub fn first_of(&self, server: usize) -> usize {
        self.firsts[self.machines[server] as usize]
    }
}

/// The number of points of each group, given each server's group.
pub fn points_of(groups: &[u32], counts: &[u32]) -> Result<Vec<usize>, ErrorKind> {
    let mut points = try_filled(0, groups.len())?;
    groups.iter().zip(counts).for_each(|(&group, &count)| points[group as usize] += count as usize);
    Ok(points)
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

fn names(servers: &[Server]) -> Vec<(u32, u32)> {
    sorted((0..).zip(servers).flat_map(|(index, server)| {
        let zone = server.zone().map(str::as_bytes).filter(|&zone| zone != server.address_bytes());
        zone.into_iter().chain([server.address_bytes()]).map(move |name| (xxh3(name), index))
    }))
}
