//! What a run's first listing of each server shows, and whether the old ring explains it.

pub mod evictions;
mod fit;
pub mod leftovers;

use std::collections::BTreeMap;

use crate::notice::{Cause, Reason, Strays};
use crate::pool::{Node, OWN_PREFIX, Pool, Route};
use crate::report::{Report, Transfer};
use crate::scope::SESSION_PREFIX;
use crate::side::{NEW, OLD};
use crate::wire::Listed;
use crate::wire::request::is_reachable;
use evictions::Sizes;
use fit::Fit;
use leftovers::{Leftovers, Treatment};

const SAMPLES: usize = 2000;
const EXAMPLES: usize = 5;

/// Of one server's items.
#[derive(Default)]
struct Counts {
    is_complete: bool,
    listed: u64,
    left_alone: u64,
    unreachable: u64,
    /// PHP's sessions that are not in the scope, and those of them that the old ring explains.
    sessions: u64,
    explained_sessions: u64,
    /// Neither ring keeps these here.
    misplaced: u64,
    /// Only the new ring does.
    arrived: u64,
    /// Only the old ring does. With the greatest of their CAS values.
    originals: u64,
    newest_original: u64,
    moving: u64,
    unexplained: u64,
    /// Those of them that lie where the old ring would keep a second copy.
    second_copies: u64,
    examples: Vec<Vec<u8>>,
    /// The items and bytes that go to each node.
    leaving: BTreeMap<Node, (u64, u64)>,
    /// The same by size, and as negative counts the items that have arrived here.
    sizes: BTreeMap<Node, Sizes>,
    fit: Fit,
    /// What is hashed of some keys.
    samples: Vec<Vec<u8>>,
}

pub struct Survey {
    /// `None` for a server that this run does not list.
    servers: Vec<Option<Counts>>,
    chances: Vec<f64>,
    leftovers: Leftovers,
}

impl Survey {
    /// `items` is about how many the servers hold.
    pub fn new(pool: &Pool, nodes: &[Node], items: u64, leftovers: Leftovers) -> Self {
        let mut servers: Vec<_> = pool.nodes().map(|_| None).collect();
        for &node in nodes {
            servers[node] = Some(Counts::default());
        }
        Self { servers, chances: fit::chances(pool, items), leftovers }
    }

    fn counts(&self) -> impl Iterator<Item = (Node, &Counts)> {
        self.servers.iter().enumerate().filter_map(|(node, counts)| Some((node, counts.as_ref()?)))
    }

    fn total(&self, count: fn(&Counts) -> u64) -> u64 {
        self.counts().map(|(_, counts)| count(counts)).sum()
    }

    pub fn awaits(&self, node: Node) -> bool {
        self.servers[node].as_ref().is_some_and(|counts| !counts.is_complete)
    }

    pub fn is_complete(&self) -> bool {
        self.counts().all(|(_, counts)| counts.is_complete)
    }

    pub fn listed(&self) -> u64 {
        self.total(|counts| counts.listed)
    }

    pub fn arrived(&self) -> u64 {
        self.total(|counts| counts.arrived)
    }

    /// The moved keys on their old servers, if a server has any with a CAS value above its `bound`.
    pub fn originals(&self, bound: impl Fn(Node) -> u64) -> u64 {
        let newer = self.counts().filter(|(node, counts)| counts.newest_original > bound(*node));
        newer.map(|(_, counts)| counts.originals).sum()
    }

    pub fn begin_listing(&mut self, node: Node) {
        debug_assert!(self.awaits(node));
        self.servers[node] = Some(Counts::default());
    }

    pub fn end_listing(&mut self, node: Node) {
        self.servers[node].iter_mut().for_each(|counts| counts.is_complete = true);
    }

    /// An item that is not in the scope.
    pub fn count_other(&mut self, pool: &Pool, node: Node, item: &Listed) {
        if let Some(counts) = &mut self.servers[node]
            && !item.key.starts_with(OWN_PREFIX.as_bytes())
        {
            counts.listed += 1;
            counts.left_alone += 1;
            let id = item.key.strip_prefix(SESSION_PREFIX.as_bytes());
            if let Some(id) = id.filter(|id| !id.starts_with(b"lock.")) {
                counts.sessions += 1;
                counts.explained_sessions += u64::from(pool.copies(OLD, id, 1)[0] == node);
            }
        }
    }

    /// Returns what is to be done with the item before the copying.
    pub fn count(
        &mut self,
        pool: &Pool,
        node: Node,
        item: &Listed,
        hashed: &[u8],
        route: &Route,
    ) -> Treatment {
        let Some(counts) = &mut self.servers[node] else { return Treatment::None };
        counts.listed += 1;
        if !is_reachable(&item.key) {
            counts.unreachable += u64::from(route.only_ring_at(node).is_some());
            return Treatment::None;
        }
        counts.misplaced += u64::from(!route.is_home(node));
        counts.fit.count(&item.key, route.is_home(node), self.chances[node]);
        if counts.samples.len() < SAMPLES.div_ceil(pool.nodes().len()) {
            counts.samples.push(hashed.to_vec());
        }
        if !self.leftovers.is_explained(pool, node, hashed, route) {
            counts.unexplained += 1;
            counts.second_copies += u64::from(pool.copies(OLD, hashed, 2).get(1) == Some(&node));
            counts.examples.extend((counts.examples.len() < EXAMPLES).then(|| item.key.to_vec()));
        }
        counts.count_move(node, item, route);
        self.leftovers.treatment(pool, node, item, hashed, route)
    }

    pub fn summarise(&self, pool: &Pool, report: &mut Report) {
        report.listed = self.listed();
        report.left_alone = self.total(|counts| counts.left_alone);
        report.leftovers = self.total(|counts| counts.misplaced);
        report.already_on_new = self.arrived();
        report.moving = self.total(|counts| counts.moving);
        report.client_copies = 1 + pool.scope().replicas;
        report.transfers.clear();
        for (from, counts) in self.counts() {
            for (&to, &(items, bytes)) in &counts.leaving {
                report.transfers.push(Transfer {
                    from: pool.name(from),
                    to: pool.name(to),
                    items,
                    bytes,
                });
            }
        }
    }

    /// For each server, how many more items of each size it is to hold.
    pub fn arriving(&self) -> BTreeMap<Node, Sizes> {
        let mut arriving = BTreeMap::<Node, Sizes>::new();
        for (&node, sizes) in self.counts().flat_map(|(_, counts)| &counts.sizes) {
            for (&size, &count) in sizes {
                *arriving.entry(node).or_default().entry(size).or_default() += count;
            }
        }
        arriving
    }

    pub fn unreachable_keys(&self, pool: &Pool) -> Vec<Reason> {
        let servers = self.counts().filter(|(_, counts)| counts.unreachable > 0);
        servers
            .map(|(node, counts)| Reason::KeysUnreachable {
                server: pool.name(node),
                items: counts.unreachable,
            })
            .collect()
    }

    /// How many sessions there are, if the old ring puts them where they are.
    pub fn explained_sessions(&self) -> Option<u64> {
        let sessions = self.total(|counts| counts.sessions);
        let explained = self.total(|counts| counts.explained_sessions);
        // Of two copies of each, only one is on its owner. Chance explains as many with two servers.
        let servers = self.counts().filter(|(_, counts)| counts.sessions > 0).count() as u64;
        let has_copies =
            servers > 2 && sessions >= 100 && (2 * explained).abs_diff(sessions) <= sessions / 50;
        (sessions > 0 && (10 * explained >= 9 * sessions || has_copies)).then_some(sessions)
    }

    /// Fails unless the old ring explains every item, or the operator has said what the others are.
    pub fn check(&self, pool: &Pool) -> Result<(), Reason> {
        let mut fit = Fit::default();
        self.counts().for_each(|(_, counts)| fit.merge(&counts.fit));
        let count = self.total(|counts| counts.unexplained);
        if !pool.scope().key_prefix.is_empty() && fit.all.keys == 0.0 && self.listed() > 0 {
            return Err(Reason::PrefixUnused);
        } else if pool.scope().unexplained.is_some() || count == 0 {
            return Ok(());
        }
        let with_servers = |keys: fn(&Counts) -> &Vec<Vec<u8>>| {
            self.counts().flat_map(move |(node, counts)| {
                keys(counts).iter().map(move |key| (key.clone(), pool.name(node)))
            })
        };
        Err(Reason::Unexplained(Strays {
            count,
            total: fit.all.keys as u64,
            examples: with_servers(|counts| &counts.examples).take(EXAMPLES).collect(),
            cause: self.likeliest_cause(pool, &fit),
            samples: with_servers(|counts| &counts.samples).collect(),
        }))
    }

    fn likeliest_cause(&self, pool: &Pool, fit: &Fit) -> Cause {
        let count = self.total(|counts| counts.unexplained);
        let is_most = |part: u64| part >= 20 && 10 * part >= 9 * count;
        let foreign = fit.foreign_prefixes().into_iter();
        let mut prefixes: Vec<(Vec<u8>, u64)> =
            foreign.map(|(prefix, keys)| (prefix.into(), keys)).collect();
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.0.starts_with(&shorter.0));
        // Second copies are half of all items.
        let is_half = (2 * count).abs_diff(fit.all.keys as u64) <= count / 5;
        if pool.scope().replicas == 0
            && is_half
            && is_most(self.total(|counts| counts.second_copies))
        {
            Cause::SecondCopies
        } else if fit.all.is_no_better_than_chance() && !fit.has_followers() {
            Cause::WrongPlacement
        } else if !prefixes.is_empty() {
            Cause::ForeignKeys(prefixes)
        } else if is_most(self.arrived()) && 2 * self.arrived() > self.total(|counts| counts.moving)
        {
            Cause::Switched
        } else {
            Cause::Unknown
        }
    }
}

impl Counts {
    fn count_move(&mut self, node: Node, item: &Listed, route: &Route) {
        match route.only_ring_at(node) {
            Some(OLD) => {
                self.originals += 1;
                self.newest_original = self.newest_original.max(item.cas);
            }
            Some(_) => {
                self.arrived += 1;
                *self.sizes.entry(node).or_default().entry(item.size).or_default() -= 1;
            }
            None => {}
        }
        if route.homes[OLD].first() != Some(&node) {
            return;
        }
        let mut targets =
            route.homes[NEW].iter().filter(|&&to| route.only_ring_at(to) == Some(NEW)).peekable();
        self.moving += u64::from(targets.peek().is_some());
        for &to in targets {
            let (items, bytes) = self.leaving.entry(to).or_default();
            *items += 1;
            *bytes += u64::from(item.size);
            *self.sizes.entry(to).or_default().entry(item.size).or_default() += 1;
        }
    }
}
