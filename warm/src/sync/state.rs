//! The pairs of servers, the jobs under way, and what the run asks of them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::pair::{Debt, Pair};
use crate::pool::{Ends, Kind, Node};
use crate::report::Done;
use crate::rule::{Action, Agreement, Heard, State};
use crate::side::{NEW, Side};
use crate::table::{Id, OutOfMemory, Writes};
use crate::time::{Tick, Time};
use crate::wire::reply::Item;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Task {
    /// Links are marked, and that is all.
    #[default]
    Wait,
    Clear,
    Settle,
    /// Counts what settling would do, and ending on this ring, and changes nothing.
    Count(Side),
}

/// What the last run's markers say of the items. Its agreements are gone.
pub struct EarlierRun {
    /// For each server.
    pub bounds: Vec<CasBounds>,
    /// It may have barred any original that has no copy.
    pub had_switched: bool,
    pub had_been_ready: bool,
}

#[derive(Clone, Copy, Default)]
pub struct CasBounds {
    /// A server counts its CAS values afresh after a restart, so the bounds hold only for this process.
    pub process: u64,
    /// An item with a CAS value up to this had been settled.
    pub settled: u64,
    /// One with a greater CAS value than this is a client's, and not that run's.
    pub own: u64,
}

impl EarlierRun {
    pub fn bounds_of(&self, node: Node, process: u64) -> CasBounds {
        let bounds = self.bounds[node];
        if bounds.process == process { bounds } else { CasBounds::default() }
    }
}

/// Reading both items of a link, and then making them alike.
pub(super) struct Job {
    pub pair: usize,
    pub id: Id,
    pub debt: Debt,
    pub began: Time,
    pub size: usize,
    /// What the logs had told when it began. Its reads come after all of that.
    pub heard: [Heard; 2],
    pub news: [Writes; 2],
    /// Whether the rule was given the answer to each side's question.
    pub was_due: [bool; 2],
    pub items: [Option<Item>; 2],
    /// What the rule was told of each side, unless neither has an item.
    pub states: Option<[State; 2]>,
    pub unanswered: u8,
    pub step: Step,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    /// A mirror is read first, so that what is then read of its source cannot be older.
    ReadingMirror,
    Reading,
    /// An item has gone. A flush, which is in no log, would have taken our marker with it.
    CheckingForFlush,
    /// With the agreement if it succeeds.
    Writing(Action, Agreement),
    /// What a dry run would have done, before ending on that ring.
    Counted(Action, Side),
    Clearing,
    /// Deleting the item at this end, which only the ring that is given up would read.
    Ending(Side, Agreement),
    /// Nothing is done until the logs have told more.
    Postponed,
    /// It is to be made again, after this time.
    Failed(Duration),
}

/// A server's jobs under way, and the bytes that they may bring in.
#[derive(Clone, Copy, Default)]
pub(super) struct Window {
    pub jobs: usize,
    pub bytes: usize,
}

/// How many more links the sweeps may take.
#[derive(Default)]
pub(super) struct Allowance {
    pub urgent: f64,
    pub background: f64,
}

/// The items that a server would not store, and its last reason.
#[derive(Default)]
pub struct Refusals {
    pub items: u64,
    pub answer: String,
}

/// What the jobs have done and found.
#[derive(Default)]
pub struct Figures {
    pub done: Done,
    pub swept_links: u64,
    /// The originals that are barred now.
    pub barred: u64,
    /// Copies that someone has changed while we could not hear it.
    pub unheard_changes: u64,
}

#[derive(Default)]
pub struct Sync {
    pub(super) pairs: Vec<Pair>,
    places: BTreeMap<Ends, usize>,
    /// For each node, the pairs that end there and have work.
    pub(super) queues: Vec<VecDeque<usize>>,
    pub(super) windows: Vec<Window>,
    pub(super) jobs: Vec<Option<Job>>,
    pub(super) free_jobs: Vec<u32>,
    /// How many marks wait for a job.
    pub(super) backlog: usize,
    pub(super) allowance: Allowance,
    pub(super) task: Task,
    /// Each link must be looked at after this time, and at once.
    pub(super) urgent_since: Tick,
    /// Something waits until all that happened before this is settled.
    pub(super) goal: Option<Tick>,
    pub(super) earlier_run: Option<EarlierRun>,
    pub(super) figures: Figures,
    pub(super) refusals: BTreeMap<Node, Refusals>,
    /// Before the switch, a change on the new side was left as it is.
    pub(super) awaits_switch: bool,
    is_out_of_memory: bool,
}

impl Sync {
    pub fn new(nodes: usize) -> Self {
        Self {
            queues: vec![VecDeque::new(); nodes],
            windows: vec![Window::default(); nodes],
            ..Self::default()
        }
    }

    pub fn resume(&mut self, earlier_run: EarlierRun) {
        debug_assert_eq!(self.task, Task::Wait);
        self.earlier_run = Some(earlier_run);
    }

    /// Begins a task with a look at every link.
    pub fn begin(&mut self, task: Task, now: Tick) {
        self.task = task;
        self.urgent_since = now;
    }

    pub fn look_again(&mut self, now: Tick) {
        self.urgent_since = now;
    }

    /// Begins no more jobs.
    pub fn pause(&mut self) {
        self.task = Task::Wait;
    }

    pub fn goal(&self) -> Option<Tick> {
        self.goal
    }

    pub fn set_goal(&mut self, goal: Option<Tick>) {
        self.goal = goal;
    }

    pub fn figures(&self) -> &Figures {
        &self.figures
    }

    pub fn take_refusals(&mut self) -> BTreeMap<Node, Refusals> {
        std::mem::take(&mut self.refusals)
    }

    pub fn is_out_of_memory(&self) -> bool {
        self.is_out_of_memory
    }

    pub fn has_jobs(&self) -> bool {
        self.free_jobs.len() < self.jobs.len()
    }

    pub fn pairs(&self) -> &[Pair] {
        &self.pairs
    }

    /// The moved keys that a server is known to hold.
    pub fn count_keys(&self) -> usize {
        let is_counted = |pair: &&Pair| matches!(pair.ends.kind, Kind::Owners | Kind::Shared(NEW));
        self.pairs.iter().filter(is_counted).map(Pair::count_keys).sum()
    }

    /// How long the oldest mark has waited.
    pub fn lag(&self, now: Time) -> Duration {
        self.pairs.iter().map(|pair| pair.lag(now)).max().unwrap_or_default()
    }

    /// Since when some key has waited for a doubt to be decided.
    pub fn withheld_since(&self) -> Option<Time> {
        self.pairs.iter().filter_map(Pair::withheld_since).min()
    }

    pub(super) fn find_link(&self, ends: Ends, key: &[u8]) -> Option<(usize, Id)> {
        let &pair = self.places.get(&ends)?;
        Some((pair, self.pairs[pair].table.find(key)?))
    }

    pub(super) fn find_or_add_link(
        &mut self,
        ends: Ends,
        key: &[u8],
        since: Tick,
    ) -> Option<(usize, Id)> {
        let pair = self.pair_of(ends);
        let known = self.pairs[pair].table.find(key);
        let id = known.or_else(|| self.add_link(pair, key, since))?;
        Some((pair, id))
    }

    pub(super) fn pair_of(&mut self, ends: Ends) -> usize {
        *self.places.entry(ends).or_insert_with(|| {
            self.pairs.push(Pair::new(ends));
            self.pairs.len() - 1
        })
    }

    /// For a key that has no link in that pair.
    pub(super) fn add_link(&mut self, pair: usize, key: &[u8], since: Tick) -> Option<Id> {
        let added = self.pairs[pair].table.insert(key, since);
        added.map_err(|OutOfMemory| self.is_out_of_memory = true).ok()
    }

    pub(super) fn mark(&mut self, pair: usize, id: Id, now: Time) {
        self.backlog += usize::from(self.pairs[pair].mark(id, now));
        self.enqueue(pair);
    }

    pub(super) fn enqueue(&mut self, pair: usize) {
        if !std::mem::replace(&mut self.pairs[pair].is_queued, true) {
            self.queues[self.pairs[pair].ends.nodes[1]].push_back(pair);
        }
    }
}
