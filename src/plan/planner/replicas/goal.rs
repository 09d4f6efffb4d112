//! The shares and the rule of zones that a plan for replicas is to meet.

use std::collections::HashSet;

use crate::dialect::Space;
use crate::plan::planner::quotas::share_out;

/// Stands for a replica that is yet to be chosen.
pub const VACANT: usize = usize::MAX;

/// What the layout is to come to. Amounts are numbers of the hash's values.
pub struct Goal {
    pub owned: Vec<u64>,
    pub copies: Vec<u64>,
    pub zones: Vec<u32>,
    /// How many different zones each part's members are in.
    pub zones_needed: usize,
    /// No part is shorter, and a smaller surplus is let be.
    pub shortest: u64,
}

impl Goal {
    /// `fair` is each server's part of the keys, as a holder of one of their `count` copies.
    pub fn new(owned: Vec<u64>, fair: &[f64], zones: Vec<u32>, count: usize, space: Space) -> Self {
        let in_use: HashSet<u32> = zones
            .iter()
            .zip(fair)
            .filter(|&(_, &part)| part > 0.0)
            .map(|(&zone, _)| zone)
            .collect();
        Self {
            owned,
            copies: whole_copies(fair, &zones, count as u64 * space.values),
            zones,
            zones_needed: in_use.len().min(count),
            // Room for a part's markers.
            shortest: if space.has_gaps() { 1 } else { 2 * count as u64 },
        }
    }

    pub fn followed(&self, server: usize) -> u64 {
        self.copies[server].saturating_sub(self.owned[server])
    }

    pub fn is_leaving(&self, server: usize) -> bool {
        self.copies[server] == 0 && self.owned[server] == 0
    }

    /// Whether the members differ, and their vacancies could make up the zones.
    pub fn allows(&self, members: &[usize]) -> bool {
        let mut zones = 0;
        for (place, &member) in members.iter().enumerate() {
            let mut earlier = members[..place]
                .iter()
                .filter(|&&other| other != VACANT && !self.is_leaving(other));
            if member != VACANT && members[..place].contains(&member) {
                return false;
            }
            zones += usize::from(
                member == VACANT
                    || self.is_leaving(member)
                    || earlier.all(|&other| self.zones[other] != self.zones[member]),
            );
        }
        zones >= self.zones_needed
    }
}

/// Rounded zone by zone, so that one that is to hold every key once is due exactly that.
fn whole_copies(fair: &[f64], zones: &[u32], total: u64) -> Vec<u64> {
    let mut by_zone = vec![Vec::new(); zones.iter().max().map_or(0, |&last| last as usize + 1)];
    (0..fair.len())
        .filter(|&server| fair[server] > 0.0)
        .for_each(|server| by_zone[zones[server] as usize].push(server));
    let weights = |servers: &[usize]| -> Vec<u64> {
        servers.iter().map(|&server| (fair[server] * (1_u64 << 45) as f64).ceil() as u64).collect()
    };
    let zone_weights: Vec<u64> =
        by_zone.iter().map(|servers| weights(servers).iter().sum()).collect();
    let mut copies = vec![0; fair.len()];
    for (servers, amount) in by_zone.iter().zip(share_out(total, &zone_weights, |_, _| false)) {
        servers
            .iter()
            .zip(share_out(amount, &weights(servers), |_, _| false))
            .for_each(|(&server, part)| copies[server] = part);
    }
    copies
}
