//! Whether keys are where the rings say, or only as often as chance would put them there. It is
//! asked of all keys, and of the keys under each prefix, which may be another ring's.

use std::collections::BTreeMap;

use crate::pool::Pool;

const MOST_PREFIXES: usize = 2048;
const DEEPEST: usize = 3;
const LONGEST: usize = 64;
/// Fewer keys out of place prove nothing.
const ENOUGH_STRAYS: f64 = 10.0;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub keys: f64,
    /// Those on a server that one of the two rings names.
    pub placed: f64,
    pub by_chance: f64,
}

impl Tally {
    fn add(&mut self, other: Self) {
        self.keys += other.keys;
        self.placed += other.placed;
        self.by_chance += other.by_chance;
    }

    /// 1 if every key is placed, and 0 if as many are as by chance.
    fn score(&self) -> Option<f64> {
        let misrouted = self.keys - self.by_chance;
        (misrouted >= ENOUGH_STRAYS).then(|| (self.placed - self.by_chance) / misrouted)
    }

    fn deviation(&self) -> f64 {
        (self.by_chance * (1.0 - self.by_chance / self.keys)).sqrt()
    }

    /// A pool that once doubled, and was never cleaned, still scores a third.
    pub fn is_no_better_than_chance(&self) -> bool {
        let is_near = self.placed <= self.by_chance + 2.5 * self.deviation();
        self.score().is_some_and(|score| score < 0.2 || (score < 0.5 && is_near))
    }

    /// Far fewer than by chance are leftovers, which an unrelated ring would not avoid.
    fn is_another_rings(&self) -> bool {
        self.is_no_better_than_chance() && self.placed >= self.by_chance - 3.5 * self.deviation()
    }

    fn follows(&self) -> bool {
        self.score().is_some() && !self.is_no_better_than_chance()
    }
}

struct Group {
    tally: Tally,
    /// What all its keys start with, which may be longer than the prefix it is filed under.
    common: Vec<u8>,
}

#[derive(Default)]
pub struct Fit {
    pub all: Tally,
    groups: BTreeMap<Vec<u8>, Group>,
}

/// For each node, the share of arbitrary keys that either ring gives it.
pub fn chances(pool: &Pool, items: u64) -> Vec<f64> {
    let trials = (10 * items).clamp(100, 20_000);
    let mut chances = vec![0.0; pool.nodes().len()];
    for route in pool.sample(trials) {
        let [old, new] = route.homes;
        for &node in old.iter().chain(new.iter().filter(|node| !old.contains(node))) {
            chances[node] += 1.0 / trials as f64;
        }
    }
    chances
}

/// Up to each of the first few separators, and up to the first digit, where an id begins.
fn prefixes(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    let start = &key[..key.len().min(LONGEST)];
    let is_separator = |at: usize| start[at].is_ascii_punctuation();
    let first_digit = start.iter().position(u8::is_ascii_digit);
    let word = first_digit.filter(|&at| at > 2 && !(0..at).any(is_separator));
    // A digit may be part of a name, as in "v2:", but a run of them is an id.
    let id = start.windows(2).position(|pair| pair.iter().all(u8::is_ascii_digit));
    let separators = (0..id.unwrap_or(start.len())).filter(move |&at| is_separator(at));
    word.into_iter().chain(separators.map(|at| at + 1).take(DEEPEST)).map(|end| &key[..end])
}

impl Fit {
    pub fn count(&mut self, key: &[u8], is_placed: bool, chance: f64) {
        let one = Tally { keys: 1.0, placed: f64::from(u8::from(is_placed)), by_chance: chance };
        self.all.add(one);
        prefixes(key).for_each(|prefix| self.add_to_group(prefix, key, one));
    }

    fn add_to_group(&mut self, prefix: &[u8], common: &[u8], tally: Tally) {
        if let Some(group) = self.groups.get_mut(prefix) {
            let shared = group.common.iter().zip(common).take_while(|(a, b)| a == b).count();
            group.common.truncate(shared);
            return group.tally.add(tally);
        }
        let mut least = 1.0;
        if self.groups.len() == MOST_PREFIXES {
            while self.groups.len() > MOST_PREFIXES / 2 {
                self.groups.retain(|_, group| group.tally.keys > least);
                least *= 2.0;
            }
        }
        self.groups.insert(prefix.to_vec(), Group { tally, common: common.to_vec() });
    }

    pub fn merge(&mut self, other: &Self) {
        self.all.add(other.all);
        for (prefix, group) in &other.groups {
            self.add_to_group(prefix, &group.common, group.tally);
        }
    }

    fn has_followers_under(&self, prefix: &[u8]) -> bool {
        self.groups
            .iter()
            .any(|(longer, group)| longer.starts_with(prefix) && group.tally.follows())
    }

    pub fn has_followers(&self) -> bool {
        self.all.follows() || self.has_followers_under(b"")
    }

    /// The widest prefixes that seem to be another ring's, each with its number of keys.
    pub fn foreign_prefixes(&self) -> Vec<(&[u8], u64)> {
        let suspects = self.groups.iter().filter(|(prefix, group)| {
            group.tally.is_another_rings() && !self.has_followers_under(prefix)
        });
        let mut found: Vec<(&[u8], u64)> = suspects
            .map(|(prefix, group)| {
                let end =
                    group.common.iter().rposition(u8::is_ascii_punctuation).map_or(0, |at| at + 1);
                (&group.common[..end.max(prefix.len())], group.tally.keys as u64)
            })
            .collect();
        found.sort_unstable();
        found.dedup_by(|longer, shorter| longer.0.starts_with(shorter.0));
        found
    }
}
