//! Passing a surplus on through other servers, where no direct move is to be had.
//!
//! A breadth-first search finds a chain of servers, each of which may take the last one's place in
//! some part. The same amount passes along every link, so only the two ends' surpluses change. Each
//! step of a search spends some of the layout's budget, and none is made once that is gone.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use super::goal::VACANT;
use super::layout::{Cost, Layout, Role};

/// Where servers have more parts than this, so many of each are tried first.
pub const FEW_PARTS: usize = 500;

/// For each server that a search has reached, from whom and by which part.
type Trail = HashMap<usize, (usize, usize)>;

impl Layout<'_> {
    /// Too many to look at them all for each move.
    pub fn has_many_parts(&self) -> bool {
        self.parts.len() > FEW_PARTS * self.goal.zones.len()
    }

    /// A part's members once `taker` has the giver's role there, if it may. As an owner it must have
    /// been a follower, so that no copy is made.
    pub fn passed(
        &self,
        part: usize,
        role: Role,
        giver: usize,
        taker: usize,
    ) -> Option<Vec<usize>> {
        let mut members = self.parts[part].members.clone();
        let place = members
            .iter()
            .position(|&member| member == giver)
            .filter(|&place| (place == 0) == (role == Role::Owner))?;
        if role == Role::Owner {
            *members.iter_mut().find(|member| **member == taker)? =
                if self.goal.is_leaving(giver) { VACANT } else { giver };
        }
        members[place] = taker;
        (!self.goal.is_leaving(taker) && self.goal.allows(&members)).then_some(members)
    }

    /// Moves some of the giver's surplus along the shortest chain to a server that is short. Returns
    /// where it ended up, which may be on the way.
    pub fn pass_along(&mut self, role: Role, giver: usize, cost: Cost) -> Option<usize> {
        if self.surplus(role).iter().all(|&surplus| surplus > -(self.goal.shortest as i64)) {
            return None;
        }
        let among_few =
            self.has_many_parts().then(|| self.search(role, giver, cost, FEW_PARTS)).flatten();
        let (taker, came_by) = among_few.or_else(|| self.search(role, giver, cost, usize::MAX))?;
        let links = std::iter::successors(Some((taker, came_by[&taker])), |&(_, (from, _))| {
            Some((from, *came_by.get(&from)?))
        });
        let links: Vec<_> = links.collect();
        let due = self.surplus(role)[giver].min(-self.surplus(role)[taker]).max(1) as u64;
        let length =
            links.iter().map(|&(_, (_, part))| self.parts[part].length).fold(due, u64::min);
        for (to, (from, part)) in links.into_iter().rev() {
            // An earlier link may have changed the same part.
            let Some(members) = self.passed(part, role, from, to) else { return Some(from) };
            self.change(part, length, members);
        }
        Some(taker)
    }

    /// The first server found that is short, and the way to it.
    fn search(
        &mut self,
        role: Role,
        giver: usize,
        cost: Cost,
        most_parts: usize,
    ) -> Option<(usize, Trail)> {
        // By zone, so that a part need not try the servers of a zone that it has already.
        let mut unreached = vec![Vec::new(); self.goal.zones.len()];
        for server in (0..self.goal.zones.len())
            .filter(|&server| server != giver && !self.goal.is_leaving(server))
        {
            unreached[self.goal.zones[server] as usize].push(server);
        }
        unreached.retain(|servers| !servers.is_empty());
        let (mut queue, mut came_by) = (VecDeque::from([giver]), HashMap::new());
        while let Some(from) = queue.pop_front() {
            // Where each part has every zone once, no chain leaves the giver's zone.
            let is_near =
                |servers: &Vec<usize>| self.goal.zones[servers[0]] == self.goal.zones[from];
            if role == Role::Follower
                && self.goal.has_every_zone_once
                && !unreached.iter().any(is_near)
            {
                return None;
            }
            let mut parts = self.sample(from, role, most_parts);
            parts.retain(|&part| self.is_within(cost, part, from));
            parts.sort_by_cached_key(|&part| {
                (self.parts[part].before.contains(&from), Reverse(self.parts[part].length))
            });
            for part in parts {
                let candidates = if role == Role::Owner {
                    self.parts[part].members[1..].to_vec()
                } else {
                    let barred = self.goal.zones_barred(&self.parts[part].members, from);
                    let is_full = self.goal.full_zones.contains(&self.goal.zones[from]);
                    let is_open = |servers: &&Vec<usize>| {
                        !barred.contains(&self.goal.zones[servers[0]])
                            && (!is_full || is_near(servers))
                    };
                    unreached.iter().filter(is_open).flatten().copied().collect()
                };
                self.search_budget = self.search_budget.checked_sub(candidates.len() + 1)?;
                let reached = came_by.len();
                for to in candidates.into_iter().filter(|&to| to != VACANT && to != giver) {
                    if !came_by.contains_key(&to) && self.passed(part, role, from, to).is_some() {
                        came_by.insert(to, (from, part));
                        if self.surplus(role)[to] <= -(self.goal.shortest as i64) {
                            return Some((to, came_by));
                        }
                        queue.push_back(to);
                    }
                }
                if role == Role::Follower && came_by.len() > reached {
                    unreached.retain_mut(|servers| {
                        servers.retain(|server| !came_by.contains_key(server));
                        !servers.is_empty()
                    });
                }
            }
        }
        None
    }
}
