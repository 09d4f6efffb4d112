//! The servers that are short, taken in turn; and the best of several changes.

use std::collections::VecDeque;

use super::layout::{Layout, Role};

pub struct Takers(Role, VecDeque<usize>);

impl Takers {
    pub fn new(layout: &Layout<'_>, role: Role) -> Self {
        Self(role, (0..layout.owner_surplus.len()).collect())
    }

    /// The next few that are still short.
    pub fn next(&mut self, layout: &Layout<'_>, most: usize) -> Vec<usize> {
        self.next_in(None, layout, most)
    }

    /// The same, of one zone if that is given.
    pub fn next_in(&mut self, zone: Option<u32>, layout: &Layout<'_>, most: usize) -> Vec<usize> {
        let is_short =
            |&server: &usize| layout.surplus(self.0)[server] <= -(layout.goal.shortest as i64);
        let mut next = Vec::new();
        for _ in 0..self.1.len() {
            if next.len() < most
                && let Some(server) = self.1.pop_front().filter(is_short)
            {
                self.1.push_back(server);
                if zone.is_none_or(|zone| layout.goal.zones[server] == zone) {
                    next.push(server);
                }
            }
        }
        next
    }
}

#[derive(Default)]
pub struct Best(Option<(f64, usize, u64, Vec<usize>)>);

impl Best {
    pub fn offer(&mut self, score: f64, part: usize, length: u64, members: &[usize]) {
        if length > 0 && self.0.as_ref().is_none_or(|best| best.0 < score) {
            self.0 = Some((score, part, length, members.to_vec()));
        }
    }

    /// Returns the part that was changed, if anything was offered.
    pub fn apply(self, layout: &mut Layout<'_>) -> Option<usize> {
        self.0.map(|(_, part, length, members)| layout.change(part, length, members))
    }
}
