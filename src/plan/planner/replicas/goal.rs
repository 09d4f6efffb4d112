//! The shares and the rule of zones that a plan for replicas is to meet.

use std::collections::HashSet;

use crate::dialect::Space;
use crate::plan::planner::quotas::share_out;

/// Stands for a replica that is yet to be chosen.
pub const VACANT: usize = usize::MAX;

/// What the layout is to come to. Amounts are numbers of the hash's values.
pub struct Goal {
    /// For each server, the values that it is to own, and those that it is to hold a copy of.
    pub to_own: Vec<u64>,
    pub to_hold: Vec<u64>,
    pub zones: Vec<u32>,
    /// How many different zones each part's members are in.
    pub zones_needed: usize,
    pub has_every_zone_once: bool,
    /// Those whose share is a copy of every key, where there are more zones than copies.
    pub full_zones: Vec<u32>,
    /// No part is shorter, and a smaller surplus is let be.
    pub shortest: u64,
}

impl Goal {
    /// `fair` is each server's part of the keys, as a holder of one of their `count` copies.
    pub fn new(
        to_own: Vec<u64>,
        fair: &[f64],
        zones: Vec<u32>,
        count: usize,
        space: Space,
    ) -> Self {
        let staying = (0..zones.len()).filter(|&server| fair[server] > 0.0);
        let staying = staying.map(|server| zones[server]).collect::<HashSet<_>>().len();
        let to_hold = whole_copies(fair, &zones, count as u64 * space.values);
        let full_zones =
            if staying > count { full_zones(&zones, &to_hold, space) } else { Vec::new() };
        Self {
            full_zones,
            zones_needed: staying.min(count),
            has_every_zone_once: staying == count,
            to_own,
            to_hold,
            zones,
            shortest: room_for(count, space),
        }
    }

    pub fn followed(&self, server: usize) -> u64 {
        self.to_hold[server].saturating_sub(self.to_own[server])
    }

    /// Whether only a server of its own zone may take a copy from this one.
    pub fn keeps_copies_in_zone(&self, server: usize) -> bool {
        self.has_every_zone_once || self.full_zones.contains(&self.zones[server])
    }

    pub fn is_leaving(&self, server: usize) -> bool {
        self.to_hold[server] == 0 && self.to_own[server] == 0
    }

    /// The zones that whoever takes a member's place may not be in.
    pub fn zones_barred(&self, members: &[usize], giver: usize) -> Vec<u32> {
        let (mut zones, mut unsettled) = (Vec::new(), 0);
        for &member in members.iter().filter(|&&member| member != giver) {
            if member == VACANT || self.is_leaving(member) {
                unsettled += 1;
            } else if !zones.contains(&self.zones[member]) {
                zones.push(self.zones[member]);
            }
        }
        if zones.len() + unsettled < self.zones_needed { zones } else { Vec::new() }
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

fn full_zones(zones: &[u32], to_hold: &[u64], space: Space) -> Vec<u32> {
    let mut held = vec![0; zones.len()];
    for (&zone, &amount) in zones.iter().zip(to_hold) {
        held[zone as usize] += amount;
    }
    // Rounding may leave a zone a few values short.
    let least = space.values.saturating_sub(zones.len() as u64).max(1);
    (0..held.len() as u32).filter(|&zone| held[zone as usize] >= least).collect()
}

/// The least length at which a part has room for its markers.
pub fn room_for(count: usize, space: Space) -> u64 {
    if space.has_gaps() { 1 } else { 2 * count as u64 }
}
