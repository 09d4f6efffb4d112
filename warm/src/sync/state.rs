//! The pairs of servers, the jobs under way, and what the run asks of them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::pair::Pair;
use crate::marker::Lease;
use crate::pool::{Ends, Node, Pool};
use crate::report::Done;
use crate::rule::{Action, Agreement, Policy, Why};
use crate::server::Server;
use crate::side::NEW;
use crate::table::{BARRED, Flags, IN_DOUBT, Id, MARKED, OutOfMemory};
use crate::time::{Tick, Time, age, tick};
use crate::wire::reply::Item;

/// What the jobs work with.
pub struct Context<'c, 'a> {
    pub pool: &'c Pool<'a>,
    pub servers: &'c mut [Server],
    pub leases: &'c [Lease],
    pub now: Time,
    /// Seconds since 1970 at the start of the run.
    pub started: u32,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Task {
    /// Links are marked, and that is all.
    #[default]
    Wait,
    Clear,
    Settle,
    /// Counts what settling would do, and changes nothing.
    Count,
}

/// What the markers say of one server's items.
#[derive(Clone, Copy)]
pub struct CasBounds {
    /// An item up to this had been settled.
    pub settled: u64,
    /// One above this was written after the last run had gone.
    pub last_marker: u64,
}

/// Reading both items of a link, and then making them alike.
pub struct Job {
    pub pair: usize,
    pub id: Id,
    pub marked: Tick,
    pub began: Time,
    pub size: usize,
    /// The `ASKED` flags that it answers for.
    pub asked: Flags,
    pub items: [Option<Item>; 2],
    pub unanswered: u8,
    pub has_failed: bool,
    pub step: Step,
}

#[derive(Clone, Copy)]
pub enum Step {
    Reading,
    /// With the agreement if it succeeds.
    Writing(Action, Why, Agreement),
    Clearing,
    DeletingOriginal,
}

#[derive(Default)]
pub struct Sync {
    pub pairs: Vec<Pair>,
    places: BTreeMap<Ends, usize>,
    /// For each node, the pairs that end there and have work.
    pub queues: Vec<VecDeque<usize>>,
    pub jobs: Vec<Option<Job>>,
    pub free_jobs: Vec<u32>,
    /// How many marks wait for a job.
    pub backlog: usize,
    /// How many more links the sweeps may take: the urgent ones, and the others.
    pub allowance: [f64; 2],
    pub swept_links: u64,

    pub task: Task,
    pub policy: Policy,
    /// The operator says that no client has switched, so an absence on the new side is no delete.
    pub is_copying_afresh: bool,
    pub urgent_since: Tick,
    pub goal: Option<Tick>,
    pub sweeps_in_background: bool,
    /// Empty unless an earlier run's agreements are lost.
    pub cas_bounds: Vec<CasBounds>,
    /// With those: any item on the new side may be a copy that undid a delete.
    pub was_copying: bool,

    pub done: Done,
    pub copies_evicted: u64,
    /// A copy has a value that we did not give it.
    pub has_seen_new_write: bool,
    pub has_barred: bool,
    pub is_out_of_memory: bool,
    /// For each server, how many items it refused, and its last reason.
    pub refusals: BTreeMap<Node, (u64, String)>,
}

impl Sync {
    pub fn pair_of(&mut self, ends: Ends) -> usize {
        *self.places.entry(ends).or_insert_with(|| {
            self.pairs.push(Pair::new(ends));
            self.pairs.len() - 1
        })
    }

    pub fn forget_links(&mut self) {
        (self.pairs, self.places, self.backlog) = Default::default();
        self.queues.iter_mut().for_each(VecDeque::clear);
    }

    /// The pair and the link, which is made if need be, and whether it was.
    pub fn link_of(&mut self, ends: Ends, key: &[u8], since: Tick) -> Option<(usize, Id, bool)> {
        let pair = self.pair_of(ends);
        let table = &mut self.pairs[pair].table;
        if let Some(id) = table.find(key) {
            return Some((pair, id, false));
        }
        let id = table.insert(key, since).map_err(|OutOfMemory| self.is_out_of_memory = true);
        Some((pair, id.ok()?, true))
    }

    pub fn mark(&mut self, pair: usize, id: Id, now: Time) {
        self.backlog += usize::from(!self.pairs[pair].table[id].has(MARKED));
        self.pairs[pair].mark(id, now);
        self.enqueue(pair);
    }

    pub fn enqueue(&mut self, pair: usize) {
        if !std::mem::replace(&mut self.pairs[pair].is_queued, true) {
            self.queues[self.pairs[pair].ends.nodes[1]].push_back(pair);
        }
    }

    /// Once a server has renumbered items, a high CAS value there no longer shows a client's write.
    pub fn check_cas_bounds(&mut self, context: &Context) {
        for (node, bounds) in self.cas_bounds.iter_mut().enumerate() {
            if context.servers[node].epoch.counters().may_have_renumbered()
                && std::mem::replace(&mut bounds.last_marker, u64::MAX) != u64::MAX
            {
                self.urgent_since = tick(context.now);
                let pairs = self.pairs.iter_mut().filter(|pair| pair.ends.nodes[NEW] == node);
                let links = pairs.flat_map(|pair| pair.table.links_mut());
                links.filter(|link| link.has(BARRED)).for_each(|link| link.flags |= IN_DOUBT);
            }
        }
    }

    pub fn has_jobs(&self) -> bool {
        self.free_jobs.len() < self.jobs.len()
    }

    /// The moved keys that a server is known to hold.
    pub fn count_keys(&self) -> usize {
        let held = |pair: &Pair| {
            pair.table.ids().filter(|&id| pair.table[id].agreement != Agreement::default()).count()
        };
        self.pairs.iter().filter(|pair| pair.ends.mirror_on.is_none()).map(held).sum()
    }

    pub fn lag(&self, now: Time) -> Duration {
        let oldest =
            self.pairs.iter().flat_map(|pair| [pair.oldest_mark, pair.overdue]).flatten().min();
        oldest.map_or(Duration::ZERO, |oldest| age(oldest, now))
    }
}
