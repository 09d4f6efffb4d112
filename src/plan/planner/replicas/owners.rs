//! Giving every owner its share, with no copy that the replicas' shares do not call for anyway.
//!
//! A server that owns too much hands part of a part to one that owns too little: best to one of that
//! part's followers, which has the data already. It tries ever less careful ways, as `Strictness` lists them.
//! Each move lessens its surplus, and it is dropped from the queue when it has none or finds no move.

use std::collections::VecDeque;

use super::goal::VACANT;
use super::layout::{Cost, Layout, Role};
use super::turns::{Best, Takers};

/// How many of a giver's parts are looked at for one move, and how many takers for each.
const CHOICES: (usize, usize) = (32, 2);
const MORE_CHOICES: (usize, usize) = (usize::MAX, 32);
/// So high that, where the spread must give way, it outweighs every other merit.
const UNEVENNESS_PRICE: f64 = 100.0;

#[derive(Clone, Copy, PartialEq)]
enum Strictness {
    /// No needless copy, and failover stays even.
    All,
    Copies,
    None,
}

impl Layout<'_> {
    pub fn balance_owners(&mut self) {
        let (mut givers, mut takers): (VecDeque<usize>, _) =
            ((0..self.owner_surplus.len()).collect(), Takers::new(self, Role::Owner));
        while let Some(giver) = givers.pop_front() {
            let least = if self.goal.is_leaving(giver) { 1 } else { self.goal.shortest as i64 };
            if self.owner_surplus[giver] < least {
                continue;
            }
            let moved = (self.give_directly(giver, &mut takers, CHOICES, Strictness::All))
                .or_else(|| self.give_directly(giver, &mut takers, MORE_CHOICES, Strictness::All))
                .or_else(|| {
                    self.give_directly(giver, &mut takers, MORE_CHOICES, Strictness::Copies)
                })
                .or_else(|| {
                    self.pass_along(Role::Owner, giver, Cost::Any)
                        .map(|last| givers.push_back(last))
                })
                .or_else(|| self.give_directly(giver, &mut takers, CHOICES, Strictness::None));
            if moved.is_some() {
                givers.push_back(giver);
            }
        }
    }

    /// Makes the best of two kinds of change to one of the giver's parts: a follower becomes its owner,
    /// which copies nothing; or an outsider does, and one member makes way.
    fn give_directly(
        &mut self,
        giver: usize,
        takers: &mut Takers,
        choices: (usize, usize),
        strictness: Strictness,
    ) -> Option<()> {
        let (mut best, mut outsiders) = (Best::default(), takers.next(self, choices.1));
        let (shortest, mut members) = (self.goal.shortest as i64, Vec::new());
        // Rounding may leave a last scrap of a leaving server that nobody is short of.
        let is_scrap =
            outsiders.is_empty() && strictness == Strictness::None && self.goal.is_leaving(giver);
        if is_scrap {
            outsiders.extend(
                (0..self.owner_surplus.len())
                    .filter(|&server| !self.goal.is_leaving(server))
                    .min_by_key(|&server| self.owner_surplus[server]),
            );
        }
        for part in self.sample(giver, Role::Owner, choices.0) {
            let own = &self.parts[part];
            let due_to = |taker: usize| {
                let short = if is_scrap { i64::MAX } else { -self.owner_surplus[taker] };
                self.owner_surplus[giver].min(short)
            };
            let least = if self.goal.is_leaving(giver) { 1 } else { shortest };
            let mut offer = |taker: usize, most: i64, members: &[usize]| {
                // Where the spread must give way, it does so a little at a time, and where it is least out.
                let spread =
                    (strictness != Strictness::All).then(|| self.spread(members)).flatten();
                let (room, unevenness) = match spread {
                    Some((has, even)) => (even.div_ceil(8), has as f64 / even as f64),
                    None => (self.room(members), 0.0),
                };
                let due = due_to(taker);
                if most.min(due) >= least && room > 0 {
                    let length = own.length.min(most.min(due) as u64).min(room);
                    let score =
                        self.score(part, length, due as u64) - UNEVENNESS_PRICE * unevenness;
                    best.offer(score, part, length, members);
                }
            };
            for &follower in own.members[1..].iter().filter(|&&follower| {
                follower != VACANT && (self.owner_surplus[follower] < 0 || is_scrap)
            }) {
                if let Some(members) = self.passed(part, Role::Owner, giver, follower) {
                    offer(follower, i64::MAX, &members);
                }
            }
            for (&taker, place) in outsiders
                .iter()
                .flat_map(|taker| (0..own.members.len()).map(move |place| (taker, place)))
            {
                // The taker gains a copy and `dropped` loses one, which both their shares must call for.
                let dropped = own.members[place];
                let spare = if dropped == VACANT { i64::MAX } else { self.copy_surplus[dropped] };
                let most = match strictness {
                    Strictness::None => i64::MAX,
                    _ => spare.min(-self.copy_surplus[taker]),
                };
                if most < least {
                    continue;
                }
                members.clone_from(&own.members);
                members[..=place].rotate_right(1);
                members[0] = taker;
                // If a follower made way, the giver is now second. One that is leaving cannot stay there.
                if place > 0 && self.goal.is_leaving(giver) {
                    members[1] = VACANT;
                }
                if self.goal.allows(&members) {
                    offer(taker, most, &members);
                }
            }
        }
        best.apply(self).map(drop)
    }
}
