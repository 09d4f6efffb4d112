//! The first server of each group, in some order of servers. A group is a machine or a zone.
//!
//! Replicas, failover, bounded look-ups and the planner's markers all take each zone once before any
//! twice, and this is the one walk that does it. Each call uses up servers of a finite order.

use super::circle::Circle;
use super::seen::{Seen, Set};
use super::walk::Walk;

/// After so many points that bring nothing new, a walk asks whether only rare ones can.
pub const FRUITLESS_STEPS: usize = 16;

#[derive(Clone)]
pub struct Firsts<S = Seen> {
    pub met: S,
    /// How many groups are yet to be met.
    pub left: usize,
}

impl Firsts {
    #[inline(always)]
    pub fn of(groups: usize) -> Self {
        Self { met: Seen::NONE, left: groups }
    }
}

impl<S: Set> Firsts<S> {
    /// Whether the group is new.
    #[inline(always)]
    pub fn meet(&mut self, group: u32) -> bool {
        let is_new = self.met.insert(group);
        self.left -= usize::from(is_new);
        is_new
    }

    /// `groups` has each server's.
    #[inline(always)]
    pub fn next_in(
        &mut self,
        mut order: impl Iterator<Item = usize>,
        groups: &[u32],
    ) -> Option<usize> {
        if self.left == 0 { None } else { order.find(|&server| self.meet(groups[server])) }
    }

    /// The same on a ring. `rare` is a smaller circle, with the groups that lie wholly on it.
    #[inline(never)]
    pub fn next_on<'a>(
        &mut self,
        walk: &mut Walk<'a>,
        groups: &[u32],
        rare: Option<(&'a Circle, &[u32])>,
    ) -> Option<usize> {
        if let Some((circle, rare_groups)) = rare.filter(|(_, rare)| rare.len() >= self.left) {
            if let Some(server) = self.next_in(walk.servers().take(FRUITLESS_STEPS), groups) {
                return Some(server);
            }
            if rare_groups.iter().filter(|&&group| !self.met.contains(group)).count() == self.left {
                walk.move_to(circle);
            }
        }
        self.next_in(walk.servers(), groups)
    }
}
