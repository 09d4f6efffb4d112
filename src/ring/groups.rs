//! Which servers are one machine, and which machines one zone.

use std::collections::HashMap;
use std::hash::Hash;

use crate::hash::xxh3;
use crate::list::Server;
use crate::list::address::Addresses;
use crate::report::error::ErrorKind;
use crate::report::limits::MAX_ZONES;
use crate::report::memory::sorted;

pub struct Groups {
    /// For each server, the number of its address, from 0 in order of first appearance.
    pub machines: Vec<u32>,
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
        let Addresses { firsts, numbers: [numbers] } = Addresses::of([servers]);
        let machines: Vec<u32> = numbers.iter().map(|&number| number as u32).collect();
        let mut zones = Vec::new();
        if servers.iter().any(|server| server.zone().is_some()) {
            zones = numbered(numbers.iter().map(|&machine| firsts[machine].zone()));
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
            machine_count: with_points(&machines),
            zone_count: with_points(&zones),
            names: names(servers),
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

fn names(servers: &[Server]) -> Vec<(u32, u32)> {
    sorted((0..).zip(servers).flat_map(|(index, server)| {
        let zone = server.zone().map(str::as_bytes).filter(|&zone| zone != server.address_bytes());
        zone.into_iter().chain([server.address_bytes()]).map(move |name| (xxh3(name), index))
    }))
}
