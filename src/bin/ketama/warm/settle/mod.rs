//! Settling keys a batch at a time: read both sides, ask the rule, and write conditionally. It does
//! not know why a key was named.
//!
//! A batch goes through *rounds*. The first reads as little as it can, often only one side or only
//! CAS values. A key that proves to need more, or whose write a client overtook, goes into the next.

mod absence;
mod task;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::io::output::Failure;
use crate::memcached::connection::Connection;
use crate::memcached::meta;
use crate::warm::agreements::{Agreements, Id};
use crate::warm::evidence::Tick;
use crate::warm::pool::{Node, Pool, now};
use crate::warm::report::Done;
use crate::warm::rule::{
    self, Absence, Action, Case, Found, Item, NEW, OLD, Phase, SIDES, Side, State, Verdict, Why,
    other,
};
use crate::warm::servers::Servers;
use absence::note_when_absent;

pub use absence::Excused;
pub use task::{Hint, Task};

/// A batch's requests, or else its answers, then fit in a socket's buffers, so that neither side
/// can block the other for good.
const BATCH_REQUEST_BYTES: usize = 40 << 10;
const BATCH_VALUE_BYTES: u64 = 1 << 20;
/// A round ends in another only if a client wrote the key within it.
const MOST_ROUNDS: usize = 50;
/// Long enough for a client to have written all its copies of a key.
const BETWEEN_COPIES: Duration = Duration::from_millis(5);

pub struct Settler {
    pub pool: Arc<Pool>,
    pub servers: Servers,
    pub agreements: Agreements,
    pub phase: Phase,
    /// Whether this run finishes what an earlier one was following.
    pub has_followed: bool,
    pub excused: Excused,
    pub is_dry: bool,
    /// Every known key has been settled since the first, and every server listed since the second.
    pub swept: Tick,
    pub listed: Tick,
    /// For each server, the time up to which its log has been read.
    pub heard_until: Vec<u32>,
    pub done: Done,
    /// The copies that are right only if no client had switched when they were made.
    pub early_copies: Vec<Id>,
    /// For each server that refused items, how many, and its reason.
    pub refusals: BTreeMap<Node, (u64, String)>,
}

type Read = [Option<meta::Item>; 2];

fn summary(item: &meta::Item, time: u32) -> Item {
    Item {
        cas: item.cas,
        digest: rule::digest_of(&item.value, item.flags),
        expires: item.lifetime.map_or(0, |seconds| time.saturating_add(seconds as u32)),
        is_number: item.value.len() <= 20 && item.value.trim_ascii().iter().all(u8::is_ascii_digit),
    }
}

impl Settler {
    pub fn new(pool: Arc<Pool>, servers: Servers) -> Self {
        Self {
            heard_until: vec![0; pool.names.len()],
            pool,
            servers,
            agreements: Agreements::default(),
            phase: Phase::Copying,
            has_followed: false,
            excused: Excused::Neither,
            is_dry: false,
            swept: 0,
            listed: 0,
            done: Done::default(),
            early_copies: Vec::new(),
            refusals: BTreeMap::new(),
        }
    }

    /// Takes as many tasks as make a batch, and at most `most`.
    pub fn next_batch(&self, tasks: &mut impl Iterator<Item = Task>, most: usize) -> Vec<Task> {
        let (mut batch, mut request_bytes, mut value_bytes) = (Vec::new(), 0, 0);
        while batch.len() < most
            && request_bytes < BATCH_REQUEST_BYTES
            && value_bytes < BATCH_VALUE_BYTES
            && let Some(task) = tasks.next()
        {
            request_bytes += self.agreements.key(task.id).len() + 16;
            value_bytes += u64::from(self.agreements.link(task.id).size);
            batch.push(task);
        }
        batch
    }

    /// A task stays without an outcome if one of its servers is lost, or clients outran us.
    pub fn settle(&mut self, batch: &mut [Task]) -> Result<(), Failure> {
        let mut open: Vec<&mut Task> = batch.iter_mut().collect();
        for task in &mut open {
            let agreed = self.agreements.link(task.id).agreement;
            task.wants_values = agreed.is_empty() || task.hint.stored.contains(&true);
            if task.hint.asked != [false; 2] && !(agreed.holds(OLD) && agreed.holds(NEW)) {
                task.reads = [true; 2];
            }
        }
        for _ in 0..MOST_ROUNDS {
            open.retain(|task| task.outcome.is_none() && self.can_reach(task.id));
            if open.is_empty() {
                break;
            }
            if open.iter().any(|task| task.has_conflicted) {
                std::thread::sleep(BETWEEN_COPIES);
            }
            self.round(&mut open)?;
        }
        Ok(())
    }

    /// For when a client has switched too soon. Returns the keys whose next settling deletes the copy.
    pub fn withdraw_early_copies(&mut self) -> Vec<Id> {
        let ids = std::mem::take(&mut self.early_copies);
        for &id in &ids {
            self.agreements.record(id, self.agreements.link(id).agreement.withdrawn());
        }
        ids
    }

    pub fn can_reach(&self, id: Id) -> bool {
        let is_usable =
            |&node: &Node| self.servers.is_connected(node) || self.pool.is_down[node as usize];
        self.agreements.link(id).nodes.iter().all(is_usable)
    }

    fn round(&mut self, tasks: &mut [&mut Task]) -> Result<(), Failure> {
        let reads = self.read(tasks);
        self.question_witnesses(tasks, &reads);
        let (time, mut writes) = (now(), Vec::new());
        for (task, read) in tasks.iter_mut().zip(&reads) {
            let before = self.agreements.link(task.id).agreement;
            let Some((verdict, found)) = self.judge(task, read, time) else { continue };
            if self.is_dry || verdict.action == Action::Nothing {
                self.agreements
                    .record(task.id, if self.is_dry { before } else { verdict.agreement });
                // Following finds the same of a key each time round, and counts it once.
                if self.phase == Phase::Following && verdict.agreement == before {
                    task.outcome = Some(verdict);
                } else {
                    self.conclude(task, verdict);
                }
            } else {
                self.agreements.record(task.id, verdict.agreement);
                writes.push((&mut **task, verdict, found, read, before));
            }
        }
        self.agreements.flush()?;
        for (task, verdict, _, read, _) in &writes {
            self.ask_to_write(task, verdict.action, read);
        }
        self.servers.send();
        for (task, verdict, found, _, before) in writes {
            match verdict.action {
                Action::Copy(to) => self.after_copy(task, verdict, found, to, before),
                Action::Delete(sides) => self.after_delete(task, verdict, sides),
                Action::Nothing => {}
            }
        }
        self.agreements.flush()
    }

    fn read(&mut self, tasks: &[&mut Task]) -> Vec<Read> {
        for task in tasks {
            let (key, nodes) = (self.agreements.key(task.id), self.agreements.link(task.id).nodes);
            for side in SIDES.into_iter().filter(|&side| task.reads[side]) {
                self.servers.ask(nodes[side], |to| to.ask_for(key, task.wants_values));
            }
        }
        self.servers.send();
        let read_both = |task: &&mut Task| {
            let nodes = self.agreements.link(task.id).nodes;
            SIDES.map(|side| match task.reads[side] {
                true => self.servers.with(nodes[side], Connection::item).flatten(),
                false => None,
            })
        };
        let reads: Vec<Read> = tasks.iter().map(read_both).collect();
        for (task, read) in tasks.iter().zip(&reads) {
            let (key, nodes) = (self.agreements.key(task.id), self.agreements.link(task.id).nodes);
            for (node, item) in nodes.into_iter().zip(read) {
                if let Some(item) = item.as_ref().filter(|item| item.has_given_token) {
                    self.servers.with(node, |to| to.return_token(key, item.cas));
                }
            }
        }
        reads
    }

    /// The counters that explain an absence must have been read after it was seen.
    fn question_witnesses(&mut self, tasks: &[&mut Task], reads: &[Read]) {
        let mut nodes = Vec::new();
        for (task, read) in tasks.iter().zip(reads) {
            for side in SIDES {
                let is_missing = read[side].is_none() && read[other(side)].is_some();
                if is_missing && task.reads[side] && !task.hint.asked[side] {
                    nodes.push(self.agreements.link(task.id).nodes[side]);
                }
            }
        }
        nodes.sort_unstable();
        nodes.dedup();
        for node in nodes {
            self.servers.poll(node);
        }
    }

    /// `None` if the key must be read again first.
    fn judge(&mut self, task: &mut Task, read: &Read, time: u32) -> Option<(Verdict, [Found; 2])> {
        if !self.can_reach(task.id) {
            return None;
        }
        let agreed = self.agreements.link(task.id).agreement;
        let seen = read.each_ref().map(|item| item.as_ref().map_or(0, |item| item.cas));
        let is_same_again = std::mem::replace(&mut task.seen, seen) == seen;
        let found = SIDES.map(|side| match (&read[side], agreed.held[side]) {
            (Some(item), _) if item.is_invalid => Err(Absence::Deleted),
            (Some(item), _) if task.wants_values => Ok(summary(item, time)),
            (Some(item), _) => Ok(Item { digest: agreed.digest, ..summary(item, time) }),
            (None, held) if !task.reads[side] && agreed.holds(side) => Ok(Item {
                cas: held.cas,
                digest: agreed.digest,
                expires: held.expires,
                is_number: false,
            }),
            (None, _) => Err(self.explain(task, side, time)),
        });
        let Some(case) = self.case_of(task) else {
            return Some((
                Verdict { action: Action::Nothing, why: Why::Gone, agreement: agreed },
                found,
            ));
        };
        let mut verdict = rule::decide(agreed, found, case);
        if !self.has_read_enough(task, &verdict, found) {
            (task.reads, task.wants_values) = ([true; 2], true);
            return None;
        }
        // A client that keeps copies writes one after the other, which looks like a conflict for a moment.
        let is_conflict =
            verdict.agreement.state == State::Dropping && agreed.state != State::Dropping;
        if is_conflict && self.pool.scope.replicas > 0 && !(task.has_conflicted && is_same_again) {
            task.has_conflicted = true;
            return None;
        }
        for side in
            SIDES.into_iter().filter(|&side| self.phase == Phase::Following && found[side].is_err())
        {
            note_when_absent(&mut verdict, &agreed, side, time);
        }
        if let Some(item) = read.iter().flatten().next().filter(|_| task.wants_values) {
            self.agreements.set_size(task.id, item.value.len() as u32);
        }
        Some((verdict, found))
    }

    /// Whether a verdict would stand had both sides been read whole.
    fn has_read_enough(&self, task: &Task, verdict: &Verdict, found: [Found; 2]) -> bool {
        let agreed = self.agreements.link(task.id).agreement;
        let is_as_agreed =
            |side: Side| found[side].ok().is_none_or(|item| item.cas == agreed.held[side].cas);
        match verdict.action {
            // Such a copy is made only where there is no item.
            Action::Copy(NEW) if !task.reads[NEW] => {
                task.wants_values && self.phase == Phase::Copying && !agreed.holds(NEW)
            }
            _ if task.wants_values && task.reads == [true; 2] => true,
            Action::Nothing => {
                agreed.state == State::Agreed
                    && SIDES.into_iter().all(is_as_agreed)
                    && (task.reads == [true; 2] || verdict.agreement == agreed)
            }
            _ => false,
        }
    }

    /// `None` for a link that only waits for the finish to delete its item.
    fn case_of(&self, task: &Task) -> Option<Case> {
        let [old, new] = self.agreements.link(task.id).nodes;
        let mut case = Case {
            phase: self.phase,
            have_rings_mixed: self.has_followed || self.phase == Phase::Following,
            is_new_in_old_ring: self.pool.scope.anywhere,
            is_old_in_new_ring: false,
            is_mirror: false,
            has_missed: task.hint.missed,
        };
        if self.pool.scope.replicas > 0 {
            let route = self.pool.route(self.pool.hashed(self.agreements.key(task.id))?, old);
            case.is_new_in_old_ring = route.homes[OLD].contains(&new);
            case.is_old_in_new_ring = route.homes[NEW].contains(&old);
            case.is_mirror = route.homes[NEW].first() != Some(&new);
            if self.phase != Phase::Following && !route.homes[NEW].contains(&new) {
                return None;
            }
        }
        Some(case)
    }

    fn conclude(&mut self, task: &mut Task, verdict: Verdict) {
        // Under --anywhere a key has a link from each server that holds it, and is counted once.
        let first_link = || self.agreements.links_of(self.agreements.key(task.id)).min();
        if !self.pool.scope.anywhere || first_link() == Some(task.id) {
            self.done.count(&verdict);
        }
        task.outcome = Some(verdict);
    }
}
