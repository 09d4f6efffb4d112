//! What a change of ring costs.

use std::collections::HashMap;

use crate::dialect::interleave::gcd;
use crate::list::Addresses;
use crate::list::Server;
use crate::ring::Ring;

/// Enough for a standard error of at most 0.001.
const SAMPLES: u32 = 1 << 18;

/// The difference between two rings. Servers are matched by address; amounts are fractions of all
/// keys.
#[derive(Clone, Debug)]
pub struct Diff<'a> {
    rings: [&'a Ring; 2],
    /// For each ring, the index in `changes` of each server.
    change_of: [Vec<usize>; 2],
    changes: Vec<Change<'a>>,
    moved: f64,
    needless: f64,
}

/// What happens to one address.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The first server with the address, in the old list if it is there.
    pub server: &'a Server,
    /// Its weight in the old list, if it is there.
    pub old_weight: Option<u64>,
    /// Its weight in the new list, if it is there.
    pub new_weight: Option<u64>,
    /// The keys that stay with it.
    pub kept: f64,
    /// The keys that come to it.
    pub gained: f64,
    /// The keys that leave it.
    pub lost: f64,
}

/// Consecutive positions that pass from one server to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The first position.
    pub first: u32,
    /// The last position, included.
    pub last: u32,
    /// The owner's index in the old ring.
    pub from: usize,
    /// The owner's index in the new ring.
    pub to: usize,
}

/// What a change costs a store that keeps several copies of each key, in copies for each key.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Copies {
    /// Those that go to a server that did not have the key.
    pub made: f64,
    /// The fewest that could be made while giving each server its new share of them.
    pub least_possible: f64,
}

impl Ring {
    /// What going from this ring to `new` would move.
    ///
    /// ```
    /// use ketama::{Dialect, Ring};
    ///
    /// let old = Ring::with_dialect(Dialect::STABLE, [("a:11211", 40), ("b:11211", 40)])?;
    /// let new = old.with_server(("c:11211", 40))?;
    /// let diff = old.diff(&new);
    /// assert_eq!(diff.moved(), new.shares()[2].actual);
    /// assert_eq!(diff.needless(), 0.0);
    /// assert!(diff.transfers().unwrap().all(|transfer| transfer.to == 2));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn diff<'a>(&'a self, new: &'a Self) -> Diff<'a> {
        let mut diff = Diff::match_servers([self, new]);
        for (from, to, amount) in pieces(self, new) {
            diff.count(from, to, amount);
        }
        if new.dialect().is_planned() {
            diff.judge_by_target_weights();
        }
        diff
    }

    /// The key's server here and in `new`, if their addresses differ. Unlike the
    /// [transfers](Diff::transfers), this works between any two dialects.
    pub fn move_of(&self, new: &Self, key: impl AsRef<[u8]>) -> Option<(usize, usize)> {
        let (from, to) = (self.lookup(&key), new.lookup(&key));
        (self.servers()[from].address_bytes() != new.servers()[to].address_bytes())
            .then_some((from, to))
    }
}

/// All the keys in small amounts, each with its old server and its new one.
fn pieces<'a>(old: &'a Ring, new: &'a Ring) -> Box<dyn Iterator<Item = (usize, usize, f64)> + 'a> {
    if old.positions_keys_like(new) {
        let space = old.keying().space();
        let piece = move |arc: Transfer| (arc.from, arc.to, space.fraction(arc.first, arc.last));
        return Box::new(overlay(old, new).map(piece));
    }
    let piece = |key| (old.lookup(&key), new.lookup(&key), 1.0 / f64::from(SAMPLES));
    Box::new((0..SAMPLES).map(sample_key).map(piece))
}

/// Scrambled, because some dialects' hashes spread consecutive numbers badly.
fn sample_key(number: u32) -> String {
    format!("{:032x}", u128::from_le_bytes(crate::hash::md5::digest(&number.to_le_bytes())))
}

/// The whole circle, cut wherever either ring changes owner.
fn overlay<'a>(old: &'a Ring, new: &'a Ring) -> impl Iterator<Item = Transfer> {
    let (mut old, mut new) = (old.ranges().peekable(), new.ranges().peekable());
    std::iter::from_fn(move || {
        let (from, to) = (*old.peek()?, *new.peek()?);
        let last = from.last.min(to.last);
        old.next_if(|range| range.last == last);
        new.next_if(|range| range.last == last);
        Some(Transfer { first: from.first.max(to.first), last, from: from.server, to: to.server })
    })
}

impl<'a> Diff<'a> {
    fn match_servers(rings: [&'a Ring; 2]) -> Self {
        let Addresses { firsts, numbers: change_of } = Addresses::of(rings.map(Ring::servers));
        let unchanged = |server| Change {
            server,
            old_weight: None,
            new_weight: None,
            kept: 0.0,
            gained: 0.0,
            lost: 0.0,
        };
        let mut changes: Vec<Change<'a>> = firsts.into_iter().map(unchanged).collect();
        for (side, ring) in rings.into_iter().enumerate() {
            for (own, &index) in ring.list().weights().zip(&change_of[side]) {
                let change = &mut changes[index];
                let weight =
                    if side == 0 { &mut change.old_weight } else { &mut change.new_weight };
                *weight.get_or_insert(0) += own;
            }
        }
        Self { rings, change_of, changes, moved: 0.0, needless: 0.0 }
    }

    fn count(&mut self, from: usize, to: usize, amount: f64) {
        let (from, to) = (self.change_of[0][from], self.change_of[1][to]);
        if from == to {
            self.changes[from].kept += amount;
            return;
        }
        self.changes[from].lost += amount;
        self.changes[to].gained += amount;
        self.moved += amount;
        if [from, to]
            .iter()
            .all(|&index| self.changes[index].old_weight == self.changes[index].new_weight)
        {
            self.needless += amount;
        }
    }

    /// In a planned ring, a move is needed if it brings the shares nearer to the weights.
    fn judge_by_target_weights(&mut self) {
        let total: f64 =
            self.changes.iter().filter_map(|change| change.new_weight).sum::<u64>() as f64;
        let eased = self.changes.iter().map(|change| {
            let over =
                |share: f64| (share - change.new_weight.unwrap_or(0) as f64 / total).max(0.0);
            over(change.kept + change.lost) - over(change.kept + change.gained)
        });
        let needless = (self.moved - eased.sum::<f64>()).min(self.moved);
        // Shares are whole numbers of positions, so each may miss its target by one.
        let rounding = self.changes.len() as f64 / self.rings[1].keying().space().values as f64;
        let is_for_traffic = self.rings[1].list().state.is_for_traffic;
        self.needless = if needless > rounding && !is_for_traffic { needless } else { 0.0 };
    }

    /// Whether the amounts come from the rings' arcs. If the rings hash keys differently, or into
    /// different numbers of buckets, they come from 262,144 sample keys instead.
    pub fn is_exact(&self) -> bool {
        self.rings[0].positions_keys_like(self.rings[1])
    }

    /// The keys that change server.
    pub fn moved(&self) -> f64 {
        self.moved
    }

    /// The keys that move between two servers that are in both lists with unchanged weight.
    /// If the new ring is planned: those that bring the shares no nearer to its weights; and none
    /// if it was planned for traffic, which makes them uneven on purpose.
    pub fn needless(&self) -> f64 {
        self.needless
    }

    /// The fewest keys that could move while giving each server its new share.
    pub fn least_possible(&self) -> f64 {
        self.changes.iter().map(|change| (change.gained - change.lost).max(0.0)).sum()
    }

    /// The keys that would move if they were placed by `hash % n` over the servers of weight above 0.
    pub fn moved_by_modulo(&self) -> f64 {
        let [old, new] = [0, 1].map(|side| -> Vec<usize> {
            let servers = self.rings[side].list().weights().zip(&self.change_of[side]);
            servers.filter(|&(weight, _)| weight > 0).map(|(_, &change)| change).collect()
        });
        // By the Chinese remainder theorem a hash picks, with equal chances, any pair of an old
        // and a new place that agree modulo the greatest common divisor of the lengths.
        let divisor = gcd(old.len() as u64, new.len() as u64) as usize;
        let mut old_places: HashMap<(usize, usize), f64> = HashMap::new();
        for (place, &change) in old.iter().enumerate() {
            *old_places.entry((change, place % divisor)).or_default() += 1.0;
        }
        let staying = new
            .iter()
            .enumerate()
            .filter_map(|(place, &change)| old_places.get(&(change, place % divisor)));
        1.0 - staying.sum::<f64>() / ((old.len() / divisor) as f64 * new.len() as f64)
    }

    /// Every address of either list: the old list's first, in its order.
    pub fn changes(&self) -> &[Change<'a>] {
        &self.changes
    }

    /// Who gives how much to whom, as indexes into [`changes`](Self::changes) and a fraction of all
    /// keys. A pair may come many times; the fractions add up to [`moved`](Self::moved).
    pub fn moves(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        pieces(self.rings[0], self.rings[1])
            .map(|(from, to, amount)| (self.change_of[0][from], self.change_of[1][to], amount))
            .filter(|&(from, to, amount)| from != to && amount > 0.0)
    }

    /// The copies that the change needs, where a key is kept on its first `count` replicas.
    pub fn copies(&self, count: usize) -> Copies {
        let ([old, new], mut made, mut gains) = (self.rings, 0.0, vec![0.0; self.changes.len()]);
        let mut add = |before: &[usize], after: &[usize], amount: f64| {
            let before = before.iter().map(|&server| self.change_of[0][server]);
            before.clone().for_each(|change| gains[change] -= amount);
            for change in after.iter().map(|&server| self.change_of[1][server]) {
                gains[change] += amount;
                made += if before.clone().any(|had| had == change) { 0.0 } else { amount };
            }
        };
        if self.is_exact() {
            let [mut before, mut after] =
                self.rings.map(|ring| ring.replica_ranges(count).peekable());
            while let Some((from, to)) = before.peek().zip(after.peek()) {
                let last = from.1.min(to.1);
                add(&from.2, &to.2, old.keying().space().fraction(from.0.max(to.0), last));
                before.next_if(|range| range.1 == last);
                after.next_if(|range| range.1 == last);
            }
        } else {
            for key in (0..SAMPLES).map(sample_key) {
                let [before, after] =
                    [old, new].map(|ring| ring.replicas(&key).take(count).collect::<Vec<_>>());
                add(&before, &after, 1.0 / f64::from(SAMPLES));
            }
        }
        Copies { made, least_possible: gains.iter().map(|gain| gain.max(0.0)).sum() }
    }

    /// The transfer plan, ascending. `None` unless the diff [is exact](Self::is_exact), since
    /// positions on the two rings are then unrelated.
    pub fn transfers(&self) -> Option<impl Iterator<Item = Transfer>> {
        let moves = |arc: &Transfer| self.change_of[0][arc.from] != self.change_of[1][arc.to];
        self.is_exact().then(|| overlay(self.rings[0], self.rings[1]).filter(moves))
    }
}
