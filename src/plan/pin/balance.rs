//! Digest counts for a `stable` ring that give each server the share its weight asks for.
//!
//! A digest's four points take arcs of chance lengths from chance neighbours, so there is no
//! formula. This is a local search from today's counts, which keeps the keys that move few.

use std::collections::BTreeSet;

use crate::dialect::{POINTS_PER_DIGEST, md5_words};
use crate::memory::ensure_room;
use crate::report::error::ErrorKind;
use crate::ring::Ring;

/// The number of positions.
const SPACE: f64 = (1_u64 << 32) as f64;
/// A share within this of the fair one is close enough. Aiming closer moves more keys.
const TOLERANCE: f64 = 0.025;
/// How many digests one move may add or take away.
const REACH: usize = 3;
/// After this many sweeps, an imbalance of `NEARLY` will do: no share is then 2.9% over.
const SWEEPS_BEFORE_SETTLING: usize = 20;
const NEARLY: f64 = 0.025;
const MAX_SWEEPS: usize = 120;
/// Bounds the time on very large pools.
const MAX_VISITS: usize = 1_000_000;
/// The tree of points and the buffers that it is made from.
const BYTES_PER_POINT: usize = 48;

/// Position, server, and the point's number among the server's own.
type Key = (u32, u32, u32);

struct Account {
    digests: usize,
    /// In positions.
    owned: f64,
    fair: f64,
    /// Grows while the share stays out of tolerance, until neighbours give way to it.
    urgency: f64,
}

impl Account {
    fn error(&self) -> f64 {
        self.owned / self.fair - 1.0
    }

    /// How far out of balance, where 1 is the edge of tolerance. An overloaded server does more
    /// harm than an idle one, so a shortfall counts for less.
    fn excess(&self) -> f64 {
        let error = if self.fair > 0.0 { self.error() / TOLERANCE } else { 0.0 };
        if error > 0.0 { error } else { -0.75 * error }
    }

    fn cost(&self) -> f64 {
        self.urgency * square(self.excess())
    }
}

/// `powi` may round differently from one platform to the next.
fn square(value: f64) -> f64 {
    value * value
}

struct Search<'a> {
    ring: &'a Ring,
    points: BTreeSet<Key>,
    accounts: Vec<Account>,
}

impl Ring {
    /// The ring must have libketama's points.
    pub(crate) fn balanced_digests(&self) -> Result<Vec<u64>, ErrorKind> {
        ensure_room(BYTES_PER_POINT * self.points().len())?;
        let mut search = Search::new(self);
        let mut best = (search.imbalance(), search.digests());
        for sweep in 0..MAX_SWEEPS.min(MAX_VISITS / search.accounts.len()) {
            if best.0 == 0.0 || (sweep >= SWEEPS_BEFORE_SETTLING && best.0 <= NEARLY) {
                break;
            }
            search.sweep();
            if search.imbalance() < best.0 {
                best = (search.imbalance(), search.digests());
            }
        }
        Ok(best.1)
    }
}

impl<'a> Search<'a> {
    fn new(ring: &'a Ring) -> Self {
        let accounts = ring.shares().into_iter().map(|share| Account {
            digests: share.points / POINTS_PER_DIGEST,
            owned: share.actual * SPACE,
            fair: share.fair * SPACE,
            urgency: 1.0,
        });
        let mut search = Self { ring, points: BTreeSet::new(), accounts: accounts.collect() };
        let servers = search.accounts.iter().enumerate();
        search.points =
            servers.flat_map(|(server, account)| search.keys(server, account.digests)).collect();
        search
    }

    fn keys(&self, server: usize, digests: usize) -> Vec<Key> {
        let mut positions = vec![0; digests * POINTS_PER_DIGEST];
        md5_words::<POINTS_PER_DIGEST>(
            self.ring.servers()[server].name_or_address(),
            &mut positions,
        );
        (0..).zip(positions).map(|(number, position)| (position, server as u32, number)).collect()
    }

    /// Zero when every share is within tolerance. A sum, so that a server too light to be put
    /// right does not hide progress on the rest.
    fn imbalance(&self) -> f64 {
        self.accounts.iter().map(|account| square((account.excess() - 1.0).max(0.0))).sum()
    }

    fn digests(&self) -> Vec<u64> {
        self.accounts.iter().map(|account| account.digests as u64).collect()
    }

    fn sweep(&mut self) {
        for server in 0..self.accounts.len() {
            if self.accounts[server].fair > 0.0 {
                self.improve(server);
            }
        }
        for account in self.accounts.iter_mut().filter(|account| account.excess() > 1.0) {
            account.urgency += 1.0;
        }
    }

    /// Tries each count within reach, and settles on the one that costs the whole pool least.
    fn improve(&mut self, server: usize) {
        let start = self.accounts[server].digests;
        let keys = self.keys(server, start + REACH);
        let mut best = (0.0, start);
        let mut cost = 0.0;
        for digests in start.saturating_sub(REACH).max(start.min(1))..=start + REACH {
            cost += self.set_digests(server, digests, &keys);
            if digests != start && cost < best.0 {
                best = (cost, digests);
            }
        }
        self.set_digests(server, best.1, &keys);
    }

    /// Returns the change in the pool's cost.
    fn set_digests(&mut self, server: usize, digests: usize, keys: &[Key]) -> f64 {
        let before = std::mem::replace(&mut self.accounts[server].digests, digests);
        let changed =
            &keys[before.min(digests) * POINTS_PER_DIGEST..before.max(digests) * POINTS_PER_DIGEST];
        changed.iter().map(|&key| self.toggle(key)).sum()
    }

    /// Adds the point or removes it, and returns the change in the pool's cost.
    fn toggle(&mut self, key: Key) -> f64 {
        let was_there = self.points.remove(&key);
        let below = self.points.range(..key).next_back().or(self.points.last()).unwrap_or(&key);
        let above = self.points.range(key..).next().or(self.points.first()).unwrap_or(&key);
        let (arc, neighbour) = (f64::from(key.0.wrapping_sub(below.0)), above.1);
        if !was_there {
            self.points.insert(key);
        }
        let gain = if was_there { -arc } else { arc };
        self.credit(key.1, gain) + self.credit(neighbour, -gain)
    }

    fn credit(&mut self, server: u32, positions: f64) -> f64 {
        let account = &mut self.accounts[server as usize];
        let before = account.cost();
        account.owned += positions;
        account.cost() - before
    }
}
