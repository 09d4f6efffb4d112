//! A ring as parts that each have their own list of replicas, and who has more than their share.

use std::collections::BTreeMap;

use super::goal::{Goal, VACANT};
use crate::hash::avalanche;

/// A server's first replica is a key's owner, and the others are its followers.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Owner,
    Follower,
}

/// Which copies a server may pass on.
#[derive(Clone, Copy, PartialEq)]
pub enum Cost {
    /// Only those that this plan has given it, which are yet to be made.
    Free,
    Any,
}

#[derive(Clone)]
pub struct Part {
    pub start: u64,
    pub length: u64,
    /// The owner first.
    pub members: Vec<usize>,
    /// Its members before the plan.
    pub before: Vec<usize>,
}

#[derive(Clone)]
pub struct Layout<'a> {
    pub goal: &'a Goal,
    pub parts: Vec<Part>,
    /// Each server's surplus as an owner, and of all copies.
    pub owner_surplus: Vec<i64>,
    pub copy_surplus: Vec<i64>,
    /// By role, each server's parts, among others that it once had.
    held: [Vec<Vec<usize>>; 2],
    /// With two replicas, how much each owner would pass to each follower on failing.
    pairs: Option<Vec<BTreeMap<usize, u64>>>,
    /// What the followers are to hold, in each zone and in all.
    followed: (Vec<u64>, u64),
    draws: u32,
    /// Bounds the time that searches take in all.
    pub search_budget: usize,
}

impl<'a> Layout<'a> {
    pub fn new(parts: Vec<Part>, goal: &'a Goal) -> Self {
        let short = |amounts: &[u64]| amounts.iter().map(|&amount| -(amount as i64)).collect();
        let mut followed = (vec![0; goal.zones.len()], 0);
        for server in 0..goal.zones.len() {
            followed.0[goal.zones[server] as usize] += goal.followed(server);
            followed.1 += goal.followed(server);
        }
        let mut layout = Self {
            goal,
            owner_surplus: short(&goal.to_own),
            copy_surplus: short(&goal.to_hold),
            held: [(); 2].map(|()| vec![Vec::new(); goal.to_own.len()]),
            pairs: (parts[0].members.len() == 2).then(|| vec![BTreeMap::new(); goal.zones.len()]),
            parts,
            followed,
            draws: 1,
            search_budget: 100_000_000,
        };
        (0..layout.parts.len()).for_each(|part| layout.count(part, 1));
        layout
    }

    fn count(&mut self, index: usize, sign: i64) {
        let Part { length, ref members, .. } = self.parts[index];
        self.owner_surplus[members[0]] += sign * length as i64;
        for (place, &member) in members.iter().enumerate().filter(|&(_, &member)| member != VACANT)
        {
            self.copy_surplus[member] += sign * length as i64;
            let held = &mut self.held[place.min(1)][member];
            if sign > 0 && held.last() != Some(&index) {
                held.push(index);
            }
        }
        if let Some(pairs) = &mut self.pairs {
            let pair = pairs[members[0]].entry(members[1]).or_default();
            *pair = pair.saturating_add_signed(sign * length as i64);
        }
    }

    /// Gives about `length` values of a part these members. Returns the part that has them; any rest
    /// keeps the index.
    pub fn change(&mut self, index: usize, length: u64, members: Vec<usize>) -> usize {
        debug_assert!(members[0] != VACANT && members.len() == self.parts[index].members.len());
        let length = length.max(self.goal.shortest);
        self.count(index, -1);
        let mut changed = index;
        if self.parts[index].length >= length + self.goal.shortest {
            changed = self.parts.len();
            self.parts.push(Part { length, ..self.parts[index].clone() });
            self.parts[index].start += length;
            self.parts[index].length -= length;
            self.count(index, 1);
        }
        self.parts[changed].members = members;
        self.count(changed, 1);
        changed
    }

    pub fn draw(&mut self, below: usize) -> usize {
        self.draws = avalanche(self.draws);
        self.draws as usize % below
    }

    /// Up to `most` of a server's parts, drawn at random.
    pub fn sample(&mut self, server: usize, role: Role, most: usize) -> Vec<usize> {
        let (mut held, mut drawn) = (std::mem::take(&mut self.held[role as usize][server]), 0);
        while drawn < held.len().min(most) {
            let other = drawn + self.draw(held.len() - drawn);
            held.swap(drawn, other);
            match self.parts[held[drawn]].members.iter().position(|&member| member == server) {
                Some(place) if (place == 0) == (role == Role::Owner) => drawn += 1,
                _ => _ = held.swap_remove(drawn),
            }
        }
        let sample = held[..drawn].to_vec();
        self.held[role as usize][server] = held;
        sample
    }

    pub fn is_within(&self, cost: Cost, part: usize, giver: usize) -> bool {
        cost == Cost::Any || !self.parts[part].before.contains(&giver)
    }

    /// How far the fullest server is over its share of the copies, as a fraction of that share.
    pub fn greatest_excess(&self) -> f64 {
        let excess = |(&surplus, &share): (&i64, &u64)| (surplus - 1) as f64 / share.max(1) as f64;
        self.copy_surplus.iter().zip(&self.goal.to_hold).map(excess).fold(0.0, f64::max)
    }

    pub fn surplus(&self, role: Role) -> &[i64] {
        if role == Role::Owner { &self.owner_surplus } else { &self.copy_surplus }
    }

    /// With two replicas, what a follower has of an owner's keys, and what an even spread would give
    /// it. In a large pool that would take too many points, so a hundredth is even enough.
    pub fn spread(&self, members: &[usize]) -> Option<(u64, u64)> {
        let (pairs, goal) = (self.pairs.as_ref()?, self.goal);
        let (&[owner, follower], false) = (members, members.contains(&VACANT)) else { return None };
        let barred = if goal.zones_needed > 1 {
            self.followed.0[goal.zones[owner] as usize]
        } else {
            goal.followed(owner)
        };
        let even = u128::from(goal.to_own[owner]) * u128::from(goal.followed(follower))
            / u128::from((self.followed.1 - barred).max(1));
        Some((
            pairs[owner].get(&follower).copied().unwrap_or(0),
            (even as u64).max(goal.to_own[owner] / 100).max(1),
        ))
    }

    /// With two replicas, the greatest ratio of what a follower has of an owner's keys to an even spread.
    pub fn greatest_unevenness(&self) -> f64 {
        let spreads = self.parts.iter().filter_map(|part| self.spread(&part.members));
        spreads.map(|(has, even)| has as f64 / even as f64).fold(0.0, f64::max)
    }

    /// How much more may go to these members while the spread stays about even: up to a quarter
    /// over. Less than an eighth counts as none, since each piece costs the file a point.
    pub fn room(&self, members: &[usize]) -> u64 {
        let room = |(has, even): (u64, u64)| {
            Some((even + even / 4).saturating_sub(has)).filter(|&room| room >= even / 8)
        };
        self.spread(members).map_or(u64::MAX, |spread| room(spread).unwrap_or(0))
    }

    /// How good it is to change so much of a part, where `due` is to change in all. It favours
    /// doing much at once, taking from a follower that has too much of an owner's keys, and whole parts,
    /// which need no new point. The weights only rank moves that are all allowed.
    pub fn score(&self, part: usize, length: u64, due: u64) -> f64 {
        let part = &self.parts[part];
        let unevenness =
            self.spread(&part.members).map_or(0.0, |(has, even)| has as f64 / even as f64);
        length as f64 / due as f64
            + 2.0 * unevenness
            + if length == part.length { 0.5 } else { 0.0 }
    }
}
