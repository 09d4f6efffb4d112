//! Which values change hands, given how many must.
//!
//! Any choice moves as few keys as any other. This one keeps the ring in shape for the next change:
//! of several possible moves it makes the one that leaves failover most even, with a price on each
//! new arc that rises with their number. Its arithmetic rounds alike on every platform.
//!
//! What the givers still owe always equals what the takers still lack. Every move hands at least one
//! value from a giver to a taker, and no more than either's quota, so the moves end with both used up.

use std::collections::VecDeque;

use super::arcs::{Arc, Arcs};
use super::quotas::Quotas;
use super::spill::{Spill, Stretch};
use crate::hash::avalanche;

/// At this many arcs for each server, a new arc has no price.
pub const ARCS_A_SERVER: usize = 140;
/// The price of an arc in a ring with twice as many, in the units of `Spill`.
const ARC_PRICE: f64 = 100.0;
/// An arc longer than this many typical ones is never given whole, and may be cut in the middle.
const LONG: u64 = 4;
/// How many of a giver's arcs are looked at for one move.
const CHOICES: usize = 12;
/// In a large pool most moves are crumbs, and it takes a longer search to place one without a new arc.
const CHOICES_FOR_A_CRUMB: usize = 200;

/// What a growing server pays for following other servers' arcs beyond its share, in the units of `Spill`.
const FOLLOWING: f64 = 8.0;
/// The price of taking a staying server's point away, where that changes others' replicas: between
/// zones, or beside the taker's own.
const UPROOTING: f64 = 60.0;

/// What the ring is to become.
pub struct PoolShape {
    /// How many servers are to hold keys in the end.
    pub servers: usize,
    /// For each server, whether it gains much in this step or later ones.
    pub is_growing: Vec<bool>,
    pub has_zones: bool,
}

#[derive(Clone, Copy)]
struct Move {
    arc: usize,
    offset: u64,
    length: u64,
    taker: usize,
}

struct Mover<'a> {
    arcs: &'a mut Arcs,
    quotas: Quotas,
    spill: Spill,
    wanted_arcs: usize,
    typical_length: u64,
    draws: u32,
    shape: &'a PoolShape,
    /// For each growing server, the arcs whose second or third replica it has become, less twice
    /// what it has taken, in typical arcs.
    following: Vec<f64>,
}

pub fn make_moves(arcs: &mut Arcs, quotas: Quotas, shape: &PoolShape) {
    let holdings = quotas.applied_to(&arcs.holdings(quotas.give.len()));
    let mut arcs_of = vec![Vec::new(); holdings.len()];
    for (index, arc) in arcs.all.iter().enumerate().filter(|(_, arc)| quotas.give[arc.owner] > 0) {
        if arc.length > 0 {
            arcs_of[arc.owner].push(index);
        }
    }
    let in_turn = |quotas: &[u64]| -> VecDeque<usize> {
        (0..quotas.len()).filter(|&server| quotas[server] > 0).collect()
    };
    let (mut givers, mut takers) = (in_turn(&quotas.give), in_turn(&quotas.take));
    let wanted_arcs = ARCS_A_SERVER * shape.servers;
    let typical_length = (arcs.space.values / wanted_arcs as u64).max(1);
    let (spill, draws) = (Spill::new(arcs, &holdings, typical_length), quotas.total() as u32);
    let mut mover = Mover {
        arcs,
        quotas,
        spill,
        wanted_arcs,
        typical_length,
        draws,
        shape,
        following: vec![0.0; holdings.len()],
    };

    while let Some((giver, taker)) =
        next(&mut givers, &mover.quotas.give).zip(next(&mut takers, &mover.quotas.take))
    {
        mover.make_best_move(&mut arcs_of[giver], taker);
    }
    debug_assert_eq!(mover.arcs.holdings(holdings.len()), holdings);
}

/// The next in turn whose quota is not used up.
fn next(turns: &mut VecDeque<usize>, quotas: &[u64]) -> Option<usize> {
    let server = std::iter::from_fn(|| turns.pop_front()).find(|&server| quotas[server] > 0)?;
    turns.push_back(server);
    Some(server)
}

impl Mover<'_> {
    /// `arcs_of` is the giver's arcs. The move is to `taker`, or to a neighbour that is also short.
    fn make_best_move(&mut self, arcs_of: &mut Vec<usize>, taker: usize) {
        let mut best: Option<(f64, usize, Move)> = None;
        let due = self.quotas.give[self.arcs.all[arcs_of[0]].owner].min(self.quotas.take[taker]);
        let has_many_arcs = self.price_of_an_arc() > ARC_PRICE / 8.0;
        let is_crumb = due < self.typical_length && (has_many_arcs || self.shape.is_growing[taker]);
        let mut least_following = f64::MAX;
        for place in 0..arcs_of.len().min(if is_crumb { CHOICES_FOR_A_CRUMB } else { CHOICES }) {
            self.draws = avalanche(self.draws);
            let drawn = place + self.draws as usize % (arcs_of.len() - place);
            arcs_of.swap(place, drawn);
            for option in self.options(arcs_of[place], taker).into_iter().flatten() {
                // For a growing server the longer search is for a short arc to follow, which is quick to judge.
                if self.shape.is_growing[taker] {
                    let following = self.more_following(option);
                    least_following = least_following.min(following);
                    if place >= CHOICES
                        && following > least_following
                        && option.length < self.arcs.all[option.arc].length
                    {
                        continue;
                    }
                }
                let cost = self.cost(option);
                best = best.filter(|best| best.0 <= cost).or(Some((cost, place, option)));
            }
        }
        let (_, place, chosen) = best.expect("a giver has an arc, and the taker is short");
        let (before, after) = self.surroundings(chosen);
        self.spill.replace(&before, &after);
        self.following[chosen.taker] += self.more_following(chosen);
        let giver = self.arcs.all[chosen.arc].owner;
        self.quotas.give[giver] -= chosen.length;
        self.quotas.take[chosen.taker] -= chosen.length;
        arcs_of.swap_remove(place);
        arcs_of.extend(self.arcs.hand_over(chosen.arc, chosen.offset, chosen.length, chosen.taker));
    }

    fn options(&self, index: usize, in_turn: usize) -> [Option<Move>; 6] {
        let (arc, long) = (self.arcs.all[index], LONG * self.typical_length);
        let due = |taker: usize| self.quotas.give[arc.owner].min(self.quotas.take[taker]);
        // Even pieces of one to two typical arcs, so that no crumb is left for last.
        let piece = |taker: usize| {
            due(taker).div_ceil((due(taker) / self.typical_length).max(1)).min(arc.length)
        };
        let most = |taker: usize| {
            if arc.length <= due(taker).min(long) { arc.length } else { piece(taker) }
        };
        // `halves` of what is left of the arc lie before the piece.
        let cut = |taker: usize, length: u64, halves: u64| {
            (length > 0).then(|| Move {
                arc: index,
                offset: (arc.length - length) * halves / 2,
                length,
                taker,
            })
        };
        let (previous, next) = (self.arcs.all[arc.previous].owner, self.arcs.all[arc.next].owner);
        [
            cut(in_turn, piece(in_turn), 0),
            cut(in_turn, piece(in_turn), 2),
            cut(in_turn, piece(in_turn), 1).filter(|_| arc.length > long),
            cut(in_turn, most(in_turn), 0).filter(|whole| whole.length > piece(in_turn)),
            cut(previous, most(previous), 0),
            cut(next, most(next), 2),
        ]
    }

    /// The stretches from the arc before the move's to the second after it, without and with the move.
    fn surroundings(
        &self,
        Move { arc, offset, length, taker }: Move,
    ) -> ([Stretch; 4], [Stretch; 6]) {
        let all = &self.arcs.all;
        let stretch =
            |owner: usize, length: u64| (owner, length as f64 / self.typical_length as f64);
        let Arc { owner, length: whole, previous, next, .. } = all[arc];
        let [previous, next, last] =
            [previous, next, all[next].next].map(|arc| stretch(all[arc].owner, all[arc].length));
        let [front, piece, back] = [
            stretch(owner, offset),
            stretch(taker, length),
            stretch(owner, whole - offset - length),
        ];
        ([previous, stretch(owner, whole), next, last], [previous, front, piece, back, next, last])
    }

    fn cost(&mut self, option: Move) -> f64 {
        let (before, after) = self.surroundings(option);
        let unevenness = self.spill.replace(&before, &after);
        self.spill.replace(&after, &before);
        let borders = |run: &[Stretch]| {
            let owners = run.iter().filter(|stretch| stretch.1 > 0.0).map(|stretch| stretch.0);
            owners.clone().zip(owners.skip(1)).filter(|(a, b)| a != b).count() as f64
        };
        let cost = unevenness + self.price_of_an_arc() * (borders(&after) - borders(&before));
        if !self.shape.is_growing[option.taker] {
            return cost;
        }
        let (owed, more) = (self.following[option.taker], self.more_following(option));
        let uproots = option.length == self.arcs.all[option.arc].length
            && (self.shape.has_zones || self.joins(option));
        cost + FOLLOWING * more * (2.0 * owed + more) + if uproots { UPROOTING } else { 0.0 }
    }

    /// Whether the piece only lengthens an arc of the taker's.
    fn joins(&self, Move { arc, offset, length, taker }: Move) -> bool {
        let (all, arc) = (&self.arcs.all, self.arcs.all[arc]);
        (offset == 0 && all[arc.previous].owner == taker)
            || (offset + length == arc.length && all[arc.next].owner == taker)
    }

    /// A new point makes its server a replica for the two arcs before it, however long those are.
    fn more_following(&self, option: Move) -> f64 {
        let (all, Move { offset, length, .. }) = (&self.arcs.all, option);
        let previous = all[all[option.arc].previous];
        let second = if offset > 0 { offset } else { all[previous.previous].length };
        let followed = if self.joins(option) { 0 } else { previous.length + second };
        (followed as f64 - 2.0 * length as f64) / self.typical_length as f64
    }

    fn price_of_an_arc(&self) -> f64 {
        ARC_PRICE * (self.arcs.count as f64 / self.wanted_arcs as f64 - 1.0)
    }
}
