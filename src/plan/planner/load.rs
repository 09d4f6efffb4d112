//! Moves that even out requests instead of the hash space.
//!
//! Hot keys go first, one by one: they carry the most load for the fewest keys moved. Colder keys
//! are picked by stretches of the ring, since one that looks warm in a sample is mostly lucky.
//!
//! The loads follow every move, and a server gives only what it has above its target, once the very
//! hottest keys have been parted. It is a fixed number of passes over the keys and the ring.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::moves::ARCS_A_SERVER;
use super::quotas::share_out;
use super::spans::{Span, patched};
use crate::hash::avalanche;
use crate::measure::Spot;

/// A key seen fewer times than this is not moved for its own sake.
const RELIABLE: u64 = 50;
/// Each key moved alone costs two points; this many for each server are spent on them at most.
const MOST_ARCS_A_SERVER: usize = ARCS_A_SERVER + 90;
/// A server within one part in this many of its load is left alone.
const NEAR: u64 = 400;

struct Balancer<'a> {
    spans: Vec<Span>,
    spots: &'a [Spot],
    /// The spots of one value that were moved alone, and to whom.
    moved: BTreeMap<usize, usize>,
    loads: Vec<u64>,
    targets: Vec<u64>,
    /// How many more arcs the file has room for.
    room: usize,
}

/// The spans that even out `loads`, which are the servers' under `spans` and add up to no more than a
/// `u64` holds.
pub fn balance(
    spans: Vec<Span>,
    spots: &[Spot],
    loads: Vec<u64>,
    weights: &[u64],
    room: usize,
) -> Vec<Span> {
    let targets = share_out(loads.iter().sum(), weights, |_, _| false);
    let is_hot = |&spot: &usize| {
        spots[spot].requests >= RELIABLE && spots[spot].end == spots[spot].start + 1
    };
    let mut hottest: Vec<usize> = (0..spots.len()).filter(is_hot).collect();
    hottest.sort_by_key(|&spot| Reverse(spots[spot].requests));
    let mut lone_moves =
        (MOST_ARCS_A_SERVER * weights.len()).saturating_sub(spans.len()).min(room / 2) / 2;
    let mut balancer = Balancer { spans, spots, moved: BTreeMap::new(), loads, targets, room };

    balancer.separate_hottest_keys(&hottest, weights);
    for spot in hottest {
        let requests = spots[spot].requests;
        if lone_moves > 0
            && requests <= balancer.surplus(balancer.owner(spot))
            && let Some((taker, _)) =
                balancer.most_underloaded().filter(|&(_, need)| requests <= need)
        {
            balancer.move_alone(spot, taker);
            lone_moves -= 1;
        }
    }
    // The front of an arc costs the fewest points, but a ring of few long arcs has too few fronts.
    let unmoved = balancer.unmoved();
    balancer.move_stretches(&unmoved, 1);
    balancer.move_stretches(&unmoved, usize::MAX);
    balancer.with_lone_moves()
}

impl Balancer<'_> {
    fn owner(&self, spot: usize) -> usize {
        let in_its_span = || {
            self.spans[self.spans.partition_point(|span| span.end <= self.spots[spot].start)].owner
        };
        self.moved.get(&spot).copied().unwrap_or_else(in_its_span)
    }

    fn shift(&mut self, requests: u64, giver: usize, taker: usize) {
        self.loads[giver] = self.loads[giver].saturating_sub(requests);
        self.loads[taker] += requests;
    }

    fn surplus(&self, server: usize) -> u64 {
        let surplus = self.loads[server].saturating_sub(self.targets[server]);
        if surplus > self.targets[server] / NEAR { surplus } else { 0 }
    }

    fn most_underloaded(&self) -> Option<(usize, u64)> {
        let needs =
            self.targets.iter().zip(&self.loads).map(|(target, &load)| target.saturating_sub(load));
        needs.enumerate().max_by_key(|&(_, need)| need).filter(|&(_, need)| need > 0)
    }

    fn move_alone(&mut self, spot: usize, taker: usize) {
        let giver = self.owner(spot);
        if giver != taker && self.room >= 2 {
            self.room -= 2;
            self.shift(self.spots[spot].requests, giver, taker);
            self.moved.insert(spot, taker);
        }
    }

    /// Parts keys that are together too much for their server, though no other has room for one until
    /// it sheds colder keys. A server with a key that is too much for any is asked for no more than that.
    fn separate_hottest_keys(&mut self, hottest: &[usize], weights: &[u64]) {
        let (mut seated, total) = (vec![0; weights.len()], self.loads.iter().sum::<u64>());
        for &spot in hottest {
            let (requests, owner) = (self.spots[spot].requests, self.owner(spot));
            if requests < total / (8 * weights.len() as u64) {
                break;
            }
            let room = |server: usize| self.targets[server].saturating_sub(seated[server]);
            let roomiest = (0..weights.len()).max_by_key(|&server| room(server)).unwrap_or(owner);
            if room(owner) < requests && room(owner) + 1 < room(roomiest) {
                self.move_alone(spot, roomiest);
            }
            seated[self.owner(spot)] += requests;
        }
        let is_full = |server: usize| seated[server] > self.targets[server];
        let others: Vec<u64> = (0..weights.len())
            .map(|server| if is_full(server) { 0 } else { weights[server] })
            .collect();
        let kept: Vec<u64> = (0..weights.len())
            .map(|server| if is_full(server) { seated[server] } else { 0 })
            .collect();
        if others.iter().any(|&weight| weight > 0) {
            let rest = share_out(total - kept.iter().sum::<u64>(), &others, |_, _| false);
            self.targets = rest.iter().zip(kept).map(|(rest, kept)| rest + kept).collect();
        }
    }

    /// The spots that go with their stretch, joined where they overlap.
    fn unmoved(&self) -> Vec<Spot> {
        let stays = |(spot, _): &(usize, &Spot)| !self.moved.contains_key(spot);
        let mut spots: Vec<Spot> =
            self.spots.iter().enumerate().filter(stays).map(|(_, &spot)| spot).collect();
        spots.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            if overlaps {
                (kept.end, kept.requests) = (kept.end.max(next.end), kept.requests + next.requests);
            }
            overlaps
        });
        spots
    }

    /// Makes so many tries at each arc of a server that has too much. No spot is ever cut, so the
    /// loads stay exact.
    fn move_stretches(&mut self, spots: &[Spot], tries: usize) {
        let mut spans = std::mem::take(&mut self.spans);
        spans.sort_unstable_by_key(|span| avalanche(span.start as u32));
        for Span { mut start, end, owner } in spans {
            let mut next = spots.partition_point(|spot| spot.end <= start);
            let (mut from, mut most_underloaded) = (start, None);
            for _ in 0..tries {
                if self.surplus(owner) == 0
                    || self.room < 2
                    || spots.get(next).is_none_or(|spot| spot.end > end)
                {
                    break;
                }
                most_underloaded = most_underloaded.or_else(|| self.most_underloaded());
                let Some((taker, need)) = most_underloaded else { break };
                let (most, mut taken) = (need.min(self.surplus(owner)), 0);
                while let Some(spot) = spots.get(next).filter(|spot| {
                    spot.start >= from && spot.end <= end && taken + spot.requests <= most
                }) {
                    (taken, next) = (taken + spot.requests, next + 1);
                }
                if taken == 0 {
                    (from, next) = (spots[next].end, next + 1);
                    continue;
                }
                let cut = spots.get(next).map_or(end, |spot| spot.start.min(end));
                self.spans.extend([
                    Span { start, end: from, owner },
                    Span { start: from, end: cut, owner: taker },
                ]);
                self.shift(taken, owner, taker);
                (start, from, most_underloaded, self.room) = (cut, cut, None, self.room - 2);
            }
            self.spans.push(Span { start, end, owner });
        }
        self.spans.retain(|span| span.start < span.end);
        self.spans.sort_unstable_by_key(|span| span.start);
    }

    fn with_lone_moves(&self) -> Vec<Span> {
        let lone = |(&spot, &owner): (&usize, &usize)| Span {
            start: self.spots[spot].start,
            end: self.spots[spot].end,
            owner,
        };
        patched(&self.spans, self.moved.iter().map(lone))
    }
}
