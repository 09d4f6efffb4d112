//! What a run's first listing of each server shows, and whether the old ring explains it.

pub mod evictions;
mod fit;

use std::collections::BTreeMap;

use crate::notice::Reason;
use crate::pool::{Node, Pool, Route, SESSION_PREFIX};
use crate::report::{Report, Transfer};
use crate::side::{NEW, OLD};
use crate::wire::Listed;
use evictions::Sizes;
use fit::Fit;
pub use fit::chances;

const SAMPLES: usize = 2000;

#[derive(Default)]
pub struct Survey {
    pub is_complete: bool,
    pub listed: u64,
    pub left_alone: u64,
    pub unreachable: u64,
    /// Items that neither ring keeps here.
    misrouted: u64,
    sessions: u64,
    moving: u64,
    /// The items and bytes that go to each node.
    leaving: BTreeMap<Node, [u64; 2]>,
    /// The same by size, and as negative counts the items that only the new ring keeps here.
    pub sizes: BTreeMap<Node, Sizes>,
    arrived: u64,
    fit: Fit,
    /// What is hashed of some keys.
    pub samples: Vec<Vec<u8>>,
}

impl Survey {
    pub fn new(is_wanted: bool) -> Self {
        Self { is_complete: !is_wanted, ..Self::default() }
    }

    pub fn count(&mut self, pool: &Pool, node: Node, chance: f64, item: &Listed, route: &Route) {
        let hashed = &item.key[pool.scope.key_prefix.len()..];
        self.sessions += u64::from(hashed.starts_with(SESSION_PREFIX.as_bytes()));
        self.misrouted += u64::from(!route.is_home(node));
        self.fit.count(&item.key, route.is_home(node), chance);
        if self.samples.len() < SAMPLES.div_ceil(pool.nodes().len()) {
            self.samples.push(hashed.to_vec());
        }
        if route.only_ring_at(node) == Some(NEW) {
            self.arrived += 1;
            *self.sizes.entry(node).or_default().entry(item.size).or_default() -= 1;
        }
        let mut is_moving = false;
        for &to in route.homes[NEW].iter().filter(|_| route.homes[OLD].first() == Some(&node)) {
            if route.only_ring_at(to) == Some(NEW) {
                let [items, bytes] = self.leaving.entry(to).or_default();
                (*items, *bytes, is_moving) = (*items + 1, *bytes + u64::from(item.size), true);
                *self.sizes.entry(to).or_default().entry(item.size).or_default() += 1;
            }
        }
        self.moving += u64::from(is_moving);
    }
}

pub fn summarise(pool: &Pool, surveys: &[Survey], report: &mut Report) {
    let total = |count: fn(&Survey) -> u64| surveys.iter().map(count).sum();
    report.listed = total(|survey| survey.listed);
    report.left_alone = total(|survey| survey.left_alone);
    report.leftovers = total(|survey| survey.misrouted);
    report.already_on_new = total(|survey| survey.arrived);
    report.moving = total(|survey| survey.moving);
    report.client_copies = 1 + pool.scope.replicas;
    report.transfers.clear();
    for (from, survey) in surveys.iter().enumerate() {
        report.transfers.extend(survey.leaving.iter().map(|(&to, &[items, bytes])| Transfer {
            from: pool.name(from),
            to: pool.name(to),
            items,
            bytes,
        }));
    }
}

/// Fails if the items are not the old ring's, or not all of them.
pub fn check_fit(pool: &Pool, surveys: &[Survey]) -> Result<(), Reason> {
    let mut fit = Fit::default();
    surveys.iter().for_each(|survey| fit.merge(&survey.fit));
    let mut prefixes: Vec<(Vec<u8>, u64)> =
        fit.foreign_prefixes().into_iter().map(|(prefix, keys)| (prefix.into(), keys)).collect();
    let sessions = surveys.iter().map(|survey| survey.sessions).sum();
    // PHP never hashes this prefix, which is known even of a few keys, or of a single server.
    let session_prefix = [&pool.scope.key_prefix, SESSION_PREFIX.as_bytes()].concat();
    if sessions > 0 && !prefixes.iter().any(|(prefix, _)| session_prefix.starts_with(prefix)) {
        prefixes.push((session_prefix, sessions));
    }
    if fit.all.is_no_better_than_chance() && !fit.has_followers() {
        let old = pool.nodes().filter(|&node| pool.placement.has(OLD, node));
        let of = |node: Node| {
            surveys[node].samples.iter().map(move |key| (key.clone(), pool.name(node)))
        };
        let (keys, placed, by_chance) =
            (fit.all.keys as u64, fit.all.placed as u64, fit.all.by_chance);
        Err(Reason::WrongPlacement {
            keys,
            placed,
            by_chance,
            sessions,
            samples: old.flat_map(of).collect(),
        })
    } else if !prefixes.is_empty() {
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.0.starts_with(&shorter.0));
        Err(Reason::ForeignKeys { prefixes })
    } else if !pool.scope.key_prefix.is_empty()
        && fit.all.keys == 0.0
        && surveys.iter().any(|it| it.listed > 0)
    {
        Err(Reason::PrefixUnused)
    } else {
        Ok(())
    }
}
