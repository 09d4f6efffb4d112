//! Who owns how much of the hash space, exactly.

use super::Ring;
use crate::dialect::Direction;

/// Consecutive positions that one server owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    /// The first position.
    pub first: u32,
    /// The last position, included.
    pub last: u32,
    /// The owner's index.
    pub server: usize,
}

/// One server's part of a ring.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Share {
    /// How many points it has.
    pub points: usize,
    /// The fraction of the hash space that it owns.
    pub actual: f64,
    /// Its fraction of the total weight.
    pub fair: f64,
}

impl Share {
    /// The greatest ratio of an actual share to a fair one: how overloaded the worst server is.
    pub fn peak_to_fair(shares: &[Self]) -> f64 {
        Self::weighted(shares).map(|share| share.actual / share.fair).fold(0.0, f64::max)
    }

    /// The greatest share over the mean share, among the servers of weight above 0.
    pub fn peak_to_mean(shares: &[Self]) -> f64 {
        let peak = Self::weighted(shares).map(|share| share.actual).fold(0.0, f64::max);
        // Less than all the keys while a server drains.
        let held: f64 = Self::weighted(shares).map(|share| share.actual).sum();
        if held > 0.0 { peak * Self::weighted(shares).count() as f64 / held } else { 0.0 }
    }

    /// The shares of some amount that is held so, against these weights.
    pub(crate) fn of_amounts(amounts: &[u64], weights: &[u64]) -> Vec<Self> {
        let [amounts, weights]: [Vec<f64>; 2] =
            [amounts, weights].map(|all| all.iter().map(|&one| one as f64).collect());
        Self::of_fractions(&amounts, &weights)
    }

    pub(crate) fn of_fractions(amounts: &[f64], weights: &[f64]) -> Vec<Self> {
        let [amount, weight] = [amounts, weights].map(|all| all.iter().sum::<f64>());
        let share = |(held, own): (&f64, &f64)| Self {
            points: 0,
            actual: held / amount,
            fair: own / weight,
        };
        amounts.iter().zip(weights).map(share).collect()
    }

    fn weighted(shares: &[Self]) -> impl Iterator<Item = &Self> {
        shares.iter().filter(|share| share.fair > 0.0)
    }
}

impl Ring {
    /// The ranges that tile the positions from 0 to `u32::MAX`, ascending. Neighbours have
    /// different owners, and no range wraps.
    pub fn ranges(&self) -> impl Iterator<Item = Range> {
        let arc_from = |first| Range {
            first,
            last: self.0.walk(first).end_of_arc(),
            server: self.owner(first),
        };
        let next_arc = move |arc: &Range| arc.last.checked_add(1).map(arc_from);
        let mut arcs = std::iter::successors(Some(arc_from(0)), next_arc).peekable();
        std::iter::from_fn(move || {
            let mut range = arcs.next()?;
            while let Some(arc) = arcs.next_if(|arc| arc.server == range.server) {
                range.last = arc.last;
            }
            Some(range)
        })
    }

    /// As [`ranges`](Self::ranges), with the first `count` replicas in place of the owner.
    /// Neighbours may have the same.
    pub(crate) fn replica_ranges(
        &self,
        count: usize,
    ) -> impl Iterator<Item = (u32, u32, Vec<usize>)> {
        let range_from = move |first: u32| {
            let replicas: Vec<usize> = self.replicas_at(first).take(count).collect();
            let mut walk = self.0.walk(first);
            let mut last = walk.end_of_arc();
            // Where keys go to the nearest point, later points change places within an arc too.
            let mut unmet = if self.dialect().rules.direction == Direction::Nearest {
                replicas.clone()
            } else {
                Vec::new()
            };
            while !unmet.is_empty() {
                last = last.min(walk.end_of_arc());
                let Some(met) = walk.next().map(|point| self.0.circle.server(point)) else { break };
                unmet.retain(|&server| server != met);
            }
            (first, last, replicas)
        };
        std::iter::successors(Some(range_from(0)), move |range| {
            range.1.checked_add(1).map(range_from)
        })
    }

    /// Each server's share, in list order.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 3), ("b:11211", 1)])?;
    /// let shares = ring.shares();
    /// assert_eq!(shares[0].fair, 0.75);
    /// assert_eq!(shares[0].actual + shares[1].actual, 1.0);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn shares(&self) -> Vec<Share> {
        let total = self.0.total_weight as f64;
        let share = |(weight, &points)| Share {
            points: points as usize,
            actual: 0.0,
            fair: weight as f64 / total,
        };
        let mut shares: Vec<Share> =
            self.list().weights().zip(self.point_counts()).map(share).collect();
        let space = self.keying().space();
        let mut values = vec![0; shares.len()];
        if self.dialect().rules.direction == Direction::Up {
            // Each point simply owns the values since the last, which is several times quicker to add up.
            let mut counted = 0;
            for point in self.points() {
                let end = space.values_below(u64::from(point.position) + 1);
                values[point.server] += end - counted;
                counted = end;
            }
            values[self.owner(0)] += space.values - counted;
        } else {
            for range in self.ranges() {
                values[range.server] += space.values_in(range.first, range.last);
            }
        }
        for (share, values) in shares.iter_mut().zip(values) {
            share.actual = values as f64 / space.values as f64;
        }
        shares
    }
}
