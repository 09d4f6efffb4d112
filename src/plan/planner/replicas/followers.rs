//! Giving every server its share of the copies, by changing followers alone.
//!
//! Followers that may not stay leave vacancies, and those go to the servers that are shortest. Then
//! any server with too many copies passes some to one with too few. Owners stay as they are, and every
//! part stays within the rule of zones. Each change fills a vacancy or lessens a surplus, and a server
//! that finds no change is dropped from the queue, so this ends.

use std::collections::VecDeque;

use super::chain::FEW_PARTS;
use super::goal::VACANT;
use super::layout::{Cost, Layout, Role};
use super::turns::{Best, Takers};

/// How many parts, and how many takers, are looked at for one move.
const CHOICES: usize = 24;
/// How many takers are tried for each of those parts, and for each when all parts are looked at.
const FEW_TAKERS: usize = 4;
const MANY_TAKERS: usize = 32;

impl Layout<'_> {
    /// Removes the followers that are leaving, or are in the wrong zone.
    pub fn drop_invalid_followers(&mut self) {
        for part in 0..self.parts.len() {
            let own = &self.parts[part].members;
            let mut members = vec![VACANT; own.len()];
            for (place, &member) in own.iter().enumerate().filter(|&(place, &member)| {
                place == 0 || (member != VACANT && !self.goal.is_leaving(member))
            }) {
                members[place] = member;
                if !self.goal.allows(&members) {
                    members[place] = VACANT;
                }
            }
            if members != *own {
                self.change(part, self.parts[part].length, members);
            }
        }
    }

    /// With two replicas, relieves the followers that would get far too much of a failed owner's keys.
    /// Nothing else makes a copy that the shares do not call for.
    pub fn drop_overloaded_followers(&mut self, tolerated_percent: u64) {
        let is_over = |layout: &Self, part: usize| {
            layout
                .spread(&layout.parts[part].members)
                .is_some_and(|(has, even)| 100 * has > tolerated_percent * even)
        };
        let uneven: Vec<usize> =
            (0..self.parts.len()).filter(|&part| is_over(self, part)).collect();
        for part in uneven {
            let members = &self.parts[part].members;
            if let Some(excess) = self
                .spread(members)
                .and_then(|(has, even)| has.checked_sub(even + even / 8))
                .filter(|&excess| excess > 0)
            {
                self.change(part, excess, vec![members[0], VACANT]);
            }
        }
    }

    fn fill_vacancies(&mut self) {
        let mut takers = Takers::new(self, Role::Follower);
        let mut pending: Vec<usize> = (0..self.parts.len())
            .filter(|&part| self.parts[part].members.contains(&VACANT))
            .collect();
        while !pending.is_empty() {
            let drawn = self.draw(pending.len());
            let part = pending.swap_remove(drawn);
            let everyone = 0..self.copy_surplus.len();
            let filled = (self.fill(part, takers.next(self, CHOICES).into_iter(), true))
                .or_else(|| self.fill(part, everyone.clone(), true))
                .or_else(|| self.fill(part, everyone, false));
            if let Some(filled) = filled {
                let is_vacant = |part: usize| self.parts[part].members.contains(&VACANT);
                if is_vacant(filled) {
                    pending.push(filled);
                }
                if filled != part && is_vacant(part) {
                    pending.push(part);
                }
            }
        }
    }

    /// With the candidate that is shortest, even if it is not short at all.
    fn fill(
        &mut self,
        part: usize,
        candidates: impl Iterator<Item = usize>,
        minds_spread: bool,
    ) -> Option<usize> {
        let mut best = Best::default();
        for taker in candidates {
            let Some(members) = self.passed(part, Role::Follower, VACANT, taker) else { continue };
            let short = u64::try_from(-self.copy_surplus[taker])
                .ok()
                .filter(|&short| short >= self.goal.shortest);
            let room = if minds_spread { self.room(&members) } else { u64::MAX };
            let length = self.parts[part].length.min(room).min(short.unwrap_or(u64::MAX));
            best.offer(-self.copy_surplus[taker] as f64, part, length, &members);
        }
        best.apply(self)
    }

    /// A zone that is to hold every key must join each part that lacks it. A search for chains would
    /// find those parts too, but ever more slowly as they grow rare.
    fn bring_in(&mut self, zone: u32) {
        let zones = &self.goal.zones;
        let mut takers = Takers::new(self, Role::Follower);
        for part in 0..self.parts.len() {
            while self.parts[part].members.iter().all(|&it| it != VACANT && zones[it] != zone) {
                let followers = self.parts[part].members[1..].iter().copied();
                let giver = followers
                    .filter(|&follower| !self.goal.keeps_copies_in_zone(follower))
                    .max_by_key(|&follower| self.copy_surplus[follower]);
                let candidates = takers.next_in(Some(zone), self, FEW_TAKERS);
                let mut best = Best::default();
                for (giver, taker) in giver.into_iter().cycle().zip(candidates) {
                    let Some(members) = self.passed(part, Role::Follower, giver, taker) else {
                        continue;
                    };
                    let short = -self.copy_surplus[taker] as u64;
                    let length = self.parts[part].length.min(short).min(self.room(&members));
                    best.offer(short as f64, part, length, &members);
                }
                if best.apply(self).is_none() {
                    break;
                }
            }
        }
    }

    pub fn balance_followers(&mut self) {
        self.fill_vacancies();
        for &zone in &self.goal.full_zones {
            self.bring_in(zone);
        }
        let (mut givers, mut takers): (VecDeque<usize>, _) =
            ((0..self.copy_surplus.len()).collect(), Takers::new(self, Role::Follower));
        // A server that this plan has overfilled first passes on what it has just been given.
        let mut costs = vec![Cost::Free; self.copy_surplus.len()];
        // Whose many parts have all been looked at in vain. They are again only if no chain is found.
        let mut needs_chains = vec![false; costs.len()];
        while let Some(giver) = givers.pop_front() {
            if self.copy_surplus[giver] < self.goal.shortest as i64 {
                continue;
            }
            let (cost, tries_all) = (costs[giver], !std::mem::take(&mut needs_chains[giver]));
            let moved = (self.give_away_copy(giver, &mut takers, CHOICES, cost))
                .or_else(|| {
                    tries_all.then(|| self.give_away_copy(giver, &mut takers, usize::MAX, cost))?
                })
                .or_else(|| {
                    let last = self.pass_along(Role::Follower, giver, cost)?;
                    needs_chains[giver] = self.has_many_parts();
                    costs[last] = Cost::Free;
                    givers.push_back(last);
                    Some(())
                });
            if moved.is_some() || !tries_all {
                givers.push_back(giver);
            } else if cost == Cost::Free {
                costs[giver] = Cost::Any;
                givers.push_front(giver);
            }
        }
    }

    fn give_away_copy(
        &mut self,
        giver: usize,
        takers: &mut Takers,
        parts: usize,
        cost: Cost,
    ) -> Option<()> {
        let zone = self.goal.keeps_copies_in_zone(giver).then(|| self.goal.zones[giver]);
        let most_takers = if parts == CHOICES { FEW_TAKERS } else { MANY_TAKERS };
        let (mut best, takers) = (Best::default(), takers.next_in(zone, self, most_takers));
        let most = match cost {
            Cost::Any => parts,
            Cost::Free if self.has_many_parts() => parts.max(FEW_PARTS),
            Cost::Free => usize::MAX,
        };
        let mut sample = self.sample(giver, Role::Follower, most);
        sample.retain(|&part| self.is_within(cost, part, giver));
        for (part, &taker) in sample
            .into_iter()
            .take(parts)
            .flat_map(|part| takers.iter().map(move |taker| (part, taker)))
        {
            let Some(members) = self.passed(part, Role::Follower, giver, taker) else { continue };
            let due = self.copy_surplus[giver].min(-self.copy_surplus[taker]) as u64;
            let length = self.parts[part].length.min(due).min(self.room(&members));
            best.offer(self.score(part, length, due), part, length, &members);
        }
        best.apply(self).map(drop)
    }
}
