//! Moves that even out requests instead of the hash space.
//!
//! Hot keys go first, one by one: they carry the most load for the fewest keys moved. Colder keys
//! are picked by stretches of the ring, since one that looks warm in a sample is mostly lucky.

use std::cmp::Reverse;

use super::arcs::Span;
use super::moves::ARCS_A_SERVER;
use super::quotas::share_out;
use crate::hash::avalanche;

/// A key seen fewer times than this is not moved for its own sake.
const RELIABLE: u64 = 50;
/// Each key moved alone costs two points; this many for each server are spent on them at most.
const MOST_ARCS_A_SERVER: usize = ARCS_A_SERVER + 90;
/// A server within one part in this many of its load is left alone.
const NEAR: u64 = 400;

/// One value of the hash that has requests.
struct Spot {
    value: u64,
    requests: u64,
    owner: usize,
    /// Whether it was moved alone, and so stays out of any stretch.
    is_moved: bool,
}

pub struct Balancer {
    spans: Vec<Span>,
    /// Ascending.
    spots: Vec<Spot>,
    pub loads: Vec<u64>,
    targets: Vec<u64>,
    /// How many values may yet move.
    pub allowance: u64,
}

impl Balancer {
    /// The requests add up to no more than a `u64` holds.
    pub fn new(spans: Vec<Span>, requests: &[(u64, u64)], weights: &[u64], allowance: u64) -> Self {
        let mut loads = vec![0; weights.len()];
        let spot = |&(value, requests): &(u64, u64)| {
            let owner = spans[spans.partition_point(|span| span.end <= value)].owner;
            loads[owner] += requests;
            Spot { value, requests, owner, is_moved: false }
        };
        let spots = requests.iter().map(spot).collect();
        let targets = share_out(loads.iter().sum(), weights, |_, _| false);
        Self { spans, spots, loads, targets, allowance }
    }

    /// Returns the ring's new spans.
    pub fn balance(&mut self, weights: &[u64]) -> Vec<Span> {
        let mut hottest: Vec<usize> =
            (0..self.spots.len()).filter(|&spot| self.spots[spot].requests >= RELIABLE).collect();
        hottest.sort_by_key(|&spot| Reverse(self.spots[spot].requests));
        self.seat_the_hottest(&hottest, weights);
        let mut room = (MOST_ARCS_A_SERVER * weights.len()).saturating_sub(self.spans.len()) / 2;
        for spot in hottest {
            let Spot { requests, owner, .. } = self.spots[spot];
            if room > 0
                && requests <= self.surplus(owner)
                && let Some((taker, _)) = self.neediest().filter(|&(_, need)| requests <= need)
            {
                self.move_alone(spot, taker);
                room -= 1;
            }
        }
        let stretched = self.move_stretches();
        self.with_lone_moves(stretched)
    }

    fn surplus(&self, server: usize) -> u64 {
        let surplus = self.loads[server].saturating_sub(self.targets[server]);
        if surplus > self.targets[server] / NEAR { surplus } else { 0 }
    }

    fn neediest(&self) -> Option<(usize, u64)> {
        let needs =
            self.targets.iter().zip(&self.loads).map(|(target, &load)| target.saturating_sub(load));
        needs.enumerate().max_by_key(|&(_, need)| need).filter(|&(_, need)| need > 0)
    }

    fn move_alone(&mut self, spot: usize, taker: usize) {
        let spot = &mut self.spots[spot];
        if self.allowance > 0 && spot.owner != taker {
            self.allowance -= 1;
            self.loads[spot.owner] -= spot.requests;
            self.loads[taker] += spot.requests;
            (spot.owner, spot.is_moved) = (taker, true);
        }
    }

    /// Parts keys that are together too much for their server, though no other has room for one until
    /// it sheds colder keys. A server with a key that is too much for any is asked for no more than that.
    fn seat_the_hottest(&mut self, hottest: &[usize], weights: &[u64]) {
        let (mut seated, total) = (vec![0; weights.len()], self.loads.iter().sum::<u64>());
        for &spot in hottest {
            let Spot { requests, owner, .. } = self.spots[spot];
            if requests < total / (8 * weights.len() as u64) {
                break;
            }
            let room = |server: usize| self.targets[server].saturating_sub(seated[server]);
            let roomiest = (0..weights.len()).max_by_key(|&server| room(server)).unwrap_or(owner);
            if room(owner) < requests && room(owner) + 1 < room(roomiest) {
                self.move_alone(spot, roomiest);
            }
            seated[self.spots[spot].owner] += requests;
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

    /// Gives away the fronts of arcs, each as far as its requests fit.
    fn move_stretches(&mut self) -> Vec<Span> {
        let mut spans = std::mem::take(&mut self.spans);
        spans.sort_unstable_by_key(|span| avalanche(span.start as u32));
        for index in 0..spans.len() {
            let Span { start, end, owner } = spans[index];
            let Some((taker, need)) = (self.surplus(owner) > 0).then(|| self.neediest()).flatten()
            else {
                continue;
            };
            let (most, mut cut, mut taken) =
                (need.min(self.surplus(owner)), end.min(start + self.allowance), 0);
            for spot in self.spots[self.spots.partition_point(|spot| spot.value < start)..]
                .iter()
                .filter(|spot| !spot.is_moved)
            {
                if spot.value >= cut || taken + spot.requests > most {
                    cut = cut.min(spot.value);
                    break;
                }
                taken += spot.requests;
            }
            if taken > 0 {
                self.allowance -= cut - start;
                self.loads[owner] -= taken;
                self.loads[taker] += taken;
                spans[index].start = cut;
                spans.push(Span { start, end: cut, owner: taker });
            }
        }
        spans.sort_unstable_by_key(|span| (span.start, span.end));
        spans
    }

    fn with_lone_moves(&self, spans: Vec<Span>) -> Vec<Span> {
        let (mut moved, mut result) =
            (self.spots.iter().filter(|spot| spot.is_moved).peekable(), Vec::new());
        for mut span in spans {
            while let Some(&Spot { value, owner, .. }) = moved.next_if(|spot| spot.value < span.end)
            {
                result.extend([
                    Span { end: value, ..span },
                    Span { start: value, end: value + 1, owner },
                ]);
                span.start = value + 1;
            }
            result.push(span);
        }
        result
    }
}
