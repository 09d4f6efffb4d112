//! What a store that keeps several copies of each key gets from a ring.

use crate::ring::{Ring, Share};

impl Ring {
    /// Each server's fraction of all the copies, where a key is kept on its first `count`
    /// [replicas](Self::replicas). The fair one follows the weights as far as it can: a server holds
    /// a key at most once, and each zone holds it once before any does twice. A repeated address
    /// has its whole share where it first stands.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 9), ("b:11211", 1)])?;
    /// assert!(ring.replica_shares(2).iter().all(|share| share.actual == 0.5 && share.fair == 0.5));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn replica_shares(&self, count: usize) -> Vec<Share> {
        let (groups, space) = (self.groups(), self.keying().space());
        let firsts: Vec<usize> =
            (0..self.servers().len()).map(|server| groups.first_of(server)).collect();
        let (weights, mut held) =
            (self.list().weights_by(&firsts, firsts.len()), vec![0.0; firsts.len()]);
        for (first, last, replicas) in self.replica_ranges(count.max(1)) {
            replicas
                .into_iter()
                .for_each(|server| held[firsts[server]] += space.fraction(first, last));
        }
        let fair = fair_copies(&weights, &groups.zones, count.max(1));
        let [all_held, all_fair] = [&held, &fair].map(|amounts| amounts.iter().sum::<f64>());
        let share = |server: usize| Share {
            points: self.point_counts()[server] as usize,
            actual: held[server] / all_held,
            fair: fair[server] / all_fair,
        };
        (0..firsts.len()).map(share).collect()
    }
}

/// The fraction of all keys that each server should hold a copy of. `zones` may be empty.
pub fn fair_copies(weights: &[u64], zones: &[u32], count: usize) -> Vec<f64> {
    let zone_of = |server: usize| zones.get(server).map_or(0, |&zone| zone as usize);
    let by_zone = |amount: &dyn Fn(usize) -> f64| {
        let mut sums = vec![0.0; zones.iter().max().map_or(1, |&last| last as usize + 1)];
        (0..weights.len()).for_each(|server| sums[zone_of(server)] += amount(server));
        sums
    };
    let zone_weights = by_zone(&|server| weights[server] as f64);
    let count = count.min(weights.iter().filter(|&&weight| weight > 0).count());
    let has_zones_enough = zone_weights.iter().filter(|&&weight| weight > 0.0).count() >= count;
    // What each holds if a unit of weight holds `rate`, within those bounds.
    let held_at = |rate: f64| -> Vec<f64> {
        let alone = |server: usize| (rate * weights[server] as f64).min(1.0);
        let sums = by_zone(&alone);
        let is_bound = |sum: f64| if has_zones_enough { sum >= 1.0 } else { sum < 1.0 };
        let held = |server: usize| match zone_of(server) {
            zone if weights[server] > 0 && is_bound(sums[zone]) => {
                weights[server] as f64 / zone_weights[zone]
            }
            _ => alone(server),
        };
        (0..weights.len()).map(held).collect()
    };
    // The total rises with the rate, and floating-point numbers rise with their bits.
    let (mut low, mut high) = (0, 2.0_f64.to_bits());
    while high - low > 1 {
        let middle = u64::midpoint(low, high);
        let is_enough =
            held_at(f64::from_bits(middle)).iter().sum::<f64>() >= count as f64 * (1.0 - 1e-11);
        *(if is_enough { &mut high } else { &mut low }) = middle;
    }
    // A little more lets those that were about to reach their bound do so.
    held_at(f64::from_bits(high) * (1.0 + 1e-10))
}
