//! Settling keys a batch at a time: read both sides, ask the rule, and write conditionally. It does
//! not know why a key was named.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::agreements::{Agreements, Id};
use super::evidence::Tick;
use super::pool::{Node, Pool, now};
use super::report::Done;
use super::rule::{
    self, Absence, Action, Agreement, Case, Found, Item, NEW, OLD, Phase, SIDES, Side, State,
    Verdict, Why, other,
};
use super::servers::Servers;
use crate::io::output::Failure;
use crate::memcached::connection::Connection;
use crate::memcached::meta::{self, Deleted, Stored};

/// A batch's requests, or else its answers, then fit in a socket's buffers, so that neither side
/// can block the other for good.
const BATCH_REQUEST_BYTES: usize = 40 << 10;
const BATCH_VALUE_BYTES: u64 = 1 << 20;
/// A round ends in another only if a client wrote the key within it.
const MOST_ROUNDS: usize = 50;
/// Long enough for a client to have written all its copies of a key.
const BETWEEN_COPIES: Duration = Duration::from_millis(5);

/// What the log has said of a key since it was last settled, for each side.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    pub asked: [bool; 2],
    pub missed: [bool; 2],
    pub stored: [bool; 2],
}

pub struct Task {
    pub id: Id,
    pub hint: Hint,
    /// A side that is not read is taken to be as agreed, as long as that leads to no overwriting.
    reads: [bool; 2],
    wants_values: bool,
    /// The CAS values that were last read; 0 for no item.
    pub seen: [u64; 2],
    has_conflicted: bool,
    /// `None` until it is settled.
    pub outcome: Option<Verdict>,
}

/// The sides whose absent items need no explaining.
#[derive(Clone, Copy, PartialEq)]
pub enum Excused {
    Neither,
    /// No client has switched, and copying again would only evict other copies.
    New,
    /// We are deleting the originals ourselves.
    Both,
}

pub struct Settler {
    pub pool: Arc<Pool>,
    pub servers: Servers,
    pub agreements: Agreements,
    pub phase: Phase,
    pub excused: Excused,
    pub is_dry: bool,
    /// Every known key has been settled since the first, and every server listed since the second.
    pub swept: Tick,
    pub listed: Tick,
    /// For each server, the time up to which its log has been read.
    pub heard_until: Vec<u32>,
    pub done: Done,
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

impl Hint {
    pub fn add(&mut self, more: Self) {
        for side in SIDES {
            self.asked[side] |= more.asked[side];
            self.missed[side] |= more.missed[side];
            self.stored[side] |= more.stored[side];
        }
    }
}

impl Task {
    /// Most requests are reads, after which a look at that one side is enough.
    pub fn hinted(id: Id, hint: Hint) -> Self {
        let is_plain = hint.missed == [false; 2] && hint.stored == [false; 2];
        Self { hint, ..Self::reading(id, if is_plain { hint.asked } else { [true; 2] }) }
    }

    pub fn new(id: Id) -> Self {
        Self::reading(id, [true; 2])
    }

    pub fn reading(id: Id, reads: [bool; 2]) -> Self {
        let (hint, seen) = (Hint::default(), [0; 2]);
        let (wants_values, has_conflicted) = (false, false);
        Self { id, hint, reads, wants_values, seen, has_conflicted, outcome: None }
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
            excused: Excused::Neither,
            is_dry: false,
            swept: 0,
            listed: 0,
            done: Done::default(),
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
                self.conclude(task, verdict);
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
        let is_as_agreed =
            |side: Side| found[side].ok().is_none_or(|item| item.cas == agreed.held[side].cas);
        let has_read_enough = match verdict.action {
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
        };
        if !has_read_enough {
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

    /// `None` for a link that only waits for the finish to delete its item.
    fn case_of(&self, task: &Task) -> Option<Case> {
        let [old, new] = self.agreements.link(task.id).nodes;
        let mut case = Case {
            phase: self.phase,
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
        (!self.pool.is_down[new as usize]).then_some(case)
    }

    fn explain(&self, task: &Task, side: Side, time: u32) -> Absence {
        let link = self.agreements.link(task.id);
        let (agreed, node) = (link.agreement, link.nodes[side]);
        let (witness, held) = (self.servers.witness(node), agreed.held[side]);
        let is_excused = match self.excused {
            Excused::Neither => false,
            Excused::New => side == NEW && !agreed.is_empty() && !task.hint.asked[side],
            Excused::Both => true,
        };
        if self.pool.is_down[node as usize] || is_excused {
            return Absence::Evicted;
        }
        if task.hint.asked[side] {
            return Absence::Deleted;
        }
        let is_before_switch = self.phase == Phase::Copying && side == NEW;
        let has_expired = held.expires != 0 && held.expires <= time + 2;
        if agreed.holds(side) && !has_expired && !witness.may_have_lost_items(self.swept) {
            return Absence::Deleted;
        }
        // A value that was written just now is later than anything that we did not see.
        let is_fresh = task.hint.stored[other(side)];
        let since = if agreed.is_empty() { self.listed } else { self.swept };
        if !agreed.holds(side) && is_fresh {
            Absence::Vacant
        } else if is_before_switch && (!agreed.holds(side) || witness.has_restarted(since)) {
            if agreed.is_barred { Absence::Evicted } else { Absence::Vacant }
        } else if witness.may_hide_a_change(side, since) || self.was_on_a_dead_server(task, side) {
            Absence::Unknown
        } else if !agreed.is_barred && self.may_fill(task, side) {
            Absence::Vacant
        } else {
            Absence::Evicted
        }
    }

    /// Whatever clients did to the key after the switch died with its new owner.
    fn was_on_a_dead_server(&self, task: &Task, side: Side) -> bool {
        let is_down = |hashed| self.pool.is_down[self.pool.copies(NEW, hashed, 1)[0] as usize];
        (side, self.phase) == (NEW, Phase::Finishing)
            && !self.pool.scope.down.is_empty()
            && self.pool.hashed(self.agreements.key(task.id)).is_some_and(is_down)
    }

    fn may_fill(&self, task: &Task, side: Side) -> bool {
        let link = self.agreements.link(task.id);
        let (agreed, node) = (link.agreement, link.nodes[side]);
        if self.phase != Phase::Following {
            return side == NEW;
        }
        // The line of a delete may be on its way, so an item that has gone is not put back until the
        // log has been read past its going. A full server gets back only the keys that are in use.
        let has_log_caught_up = self.heard_until[node as usize] > agreed.held[side].expires + 1;
        let is_worth_room = task.hint.asked[other(side)] || !self.servers.witness(node).is_full();
        agreed.is_empty() || (!agreed.holds(side) && has_log_caught_up && is_worth_room)
    }

    fn ask_to_write(&mut self, task: &Task, action: Action, read: &Read) {
        let (key, nodes) = (self.agreements.key(task.id), self.agreements.link(task.id).nodes);
        for side in SIDES {
            match (action, &read[other(side)]) {
                (Action::Copy(to), Some(item)) if to == side => {
                    let expiry =
                        meta::expiry(item.lifetime, self.servers.witness(nodes[to]).clock());
                    let over = Some(task.seen[to]).filter(|&cas| cas != 0);
                    self.servers.ask(nodes[to], |to| to.ask_to_store(key, item, expiry, over));
                }
                (Action::Delete(sides), _) if sides[side] => {
                    self.servers.ask(nodes[side], |to| to.ask_to_delete(key, task.seen[side]));
                }
                _ => {}
            }
        }
    }

    fn after_copy(
        &mut self,
        task: &mut Task,
        verdict: Verdict,
        found: [Found; 2],
        to: Side,
        before: Agreement,
    ) {
        let node = self.agreements.link(task.id).nodes[to];
        let (Some(answer), Ok(item)) =
            (self.servers.with(node, Connection::stored), found[other(to)])
        else {
            return;
        };
        let mut agreement = Agreement::after_copy(to, &item, 0);
        match answer {
            Stored::With(cas) => {
                (agreement.held[to].cas, task.seen[to]) = (cas, cas);
                self.conclude(task, verdict);
            }
            Stored::Not => (agreement, task.reads) = (before, [true; 2]),
            // memcached has dropped whatever it had under that key.
            Stored::Refused(reason) => {
                (agreement.held[to], agreement.ours) = (Default::default(), None);
                agreement.is_barred = self.phase == Phase::Following;
                self.refusals.entry(node).or_insert((0, reason)).0 += 1;
                task.outcome = Some(verdict);
            }
        }
        self.agreements.record(task.id, agreement);
    }

    fn after_delete(&mut self, task: &mut Task, verdict: Verdict, sides: [bool; 2]) {
        let (nodes, mut is_done) = (self.agreements.link(task.id).nodes, true);
        for side in SIDES.into_iter().filter(|&side| sides[side]) {
            match self.servers.with(nodes[side], Connection::deleted) {
                Some(Deleted::Yes | Deleted::WasGone) => task.seen[side] = 0,
                Some(Deleted::HadChanged) | None => is_done = false,
            }
        }
        if is_done {
            self.agreements.record(task.id, verdict.after_delete(task.seen[OLD] != 0));
            self.conclude(task, verdict);
        }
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

/// A side that holds nothing keeps, in place of its item's end, the time since when that is so.
fn note_when_absent(verdict: &mut Verdict, before: &Agreement, side: Side, time: u32) {
    if verdict.action == Action::Nothing
        && verdict.agreement.holds(other(side))
        && !verdict.agreement.holds(side)
    {
        let is_known = !before.holds(side) && before.held[side].expires != 0;
        verdict.agreement.held[side].expires =
            if is_known { before.held[side].expires } else { time };
    }
}
