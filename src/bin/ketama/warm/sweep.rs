//! The sweep: it goes round all known keys, and lists the servers for unknown ones whenever the log
//! has had a gap. It rests after each turn, so that it takes a bounded part of the servers' time.

use std::collections::{HashMap, VecDeque};
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::agreements::Id;
use super::change::{Change, adopt};
use super::evidence::Tick;
use super::rule::Action;
use super::settle::Task;
use super::survey::{Chunk, Surveys, survey};
use crate::io::output::{Failure, warn};

/// The log lines of a turn's requests must fit in a memcached worker's buffer, beside the clients'.
const TURN: usize = 128;
const HURRIED_TURN: usize = 512;
/// How many times as long as it worked it rests: with a whole log, and with one that has gaps.
const REST: u32 = 19;
const REST_IN_DOUBT: u32 = 4;
const LEAST_REST: Duration = Duration::from_millis(2);
const LEAST_BETWEEN_LISTINGS: Duration = Duration::from_millis(200);
const MOST_RECENT: usize = 10_000;
const RECENT_FOR: Duration = Duration::from_secs(60);

struct Listing {
    since: Tick,
    start: Instant,
    chunks: Receiver<Chunk>,
    thread: JoinHandle<Result<Surveys, Failure>>,
    /// Whether all that it has named so far was settled.
    is_whole: bool,
}

pub struct Sweep {
    next_id: Id,
    /// When this round began; `None` if it has not, or a key in it could not be settled.
    since: Option<Tick>,
    start: Instant,
    /// Of the last round.
    pub duration: Duration,
    next_turn: Instant,
    /// The keys that were used lately, which get every second turn while the log has gaps.
    recent: VecDeque<Id>,
    last_use: HashMap<Id, Instant>,
    is_recents_turn: bool,
    listing: Option<Listing>,
    next_listing: Instant,
    wants_listing: bool,
}

impl Sweep {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            next_id: 0,
            since: None,
            start: now,
            duration: Duration::ZERO,
            next_turn: now,
            recent: VecDeque::new(),
            last_use: HashMap::new(),
            is_recents_turn: false,
            listing: None,
            next_listing: now,
            wants_listing: false,
        }
    }

    pub fn next_turn(&self) -> Instant {
        self.next_turn
    }

    pub fn begin_afresh(&mut self) {
        (self.next_id, self.wants_listing) = (0, true);
        (self.next_turn, self.next_listing) = (Instant::now(), Instant::now());
    }

    pub fn forget_ids(&mut self) {
        self.next_id = 0;
        self.recent.clear();
        self.last_use.clear();
    }

    pub fn note_use(&mut self, id: Id) {
        if self.last_use.insert(id, Instant::now()).is_none() {
            self.recent.push_back(id);
        }
        if self.recent.len() > MOST_RECENT {
            self.recent.pop_front().map(|id| self.last_use.remove(&id));
        }
    }

    /// Takes a turn if one is due, and returns the tasks in it.
    pub fn advance(&mut self, change: &mut Change, is_hurried: bool) -> Result<Vec<Task>, Failure> {
        let start = Instant::now();
        if start < self.next_turn {
            return Ok(Vec::new());
        }
        let settler = &change.settler;
        let last_gap =
            settler.servers.witnesses.iter().map(|witness| witness.gap).max().unwrap_or(0);
        let is_in_doubt = last_gap > settler.swept;
        self.wants_listing |= last_gap > settler.listed && self.listing.is_none() && !is_hurried;
        let most = change.pace.batch().min(if is_hurried { HURRIED_TURN } else { TURN });
        self.is_recents_turn = !self.is_recents_turn && is_in_doubt && !is_hurried;
        let mut batch = self.take_from_listing(change)?;
        batch.extend(match self.is_recents_turn {
            true => self.take_recent(change, most)?,
            false => self.go_round(change, most)?,
        });
        for task in &batch {
            if task.outcome.is_some_and(|verdict| verdict.action != Action::Nothing) && !is_hurried
            {
                self.note_use(task.id);
            }
        }
        let rest = match is_hurried {
            true if batch.is_empty() => LEAST_REST / 4,
            true => Duration::ZERO,
            false => {
                LEAST_REST.max(start.elapsed() * if is_in_doubt { REST_IN_DOUBT } else { REST })
            }
        };
        // One slow answer must not stop it for long.
        self.next_turn = Instant::now()
            + rest.min(Duration::from_secs(1)).max(change.pace.time_for(batch.len()));
        Ok(batch)
    }

    fn take_recent(&mut self, change: &mut Change, most: usize) -> Result<Vec<Task>, Failure> {
        let mut tasks = self.recent.iter().copied().map(Task::new);
        let mut batch = change.settler.next_batch(&mut tasks, most);
        change.settler.settle(&mut batch)?;
        self.recent.drain(..batch.len());
        for task in &batch {
            match self.last_use[&task.id].elapsed() < RECENT_FOR {
                true => self.recent.push_back(task.id),
                false => drop(self.last_use.remove(&task.id)),
            }
        }
        Ok(batch)
    }

    fn go_round(&mut self, change: &mut Change, most: usize) -> Result<Vec<Task>, Failure> {
        let settler = &mut change.settler;
        if self.next_id == 0 {
            (self.since, self.start) = (Some(settler.servers.tick), Instant::now());
        }
        let mut ids = self.next_id..settler.agreements.ids().end;
        let is_held = |&id: &Id| !settler.agreements.link(id).agreement.is_empty();
        let mut batch = settler.next_batch(&mut ids.by_ref().filter(is_held).map(Task::new), most);
        settler.settle(&mut batch)?;
        if batch.iter().any(|task| task.outcome.is_none()) {
            self.since = None;
        }
        self.next_id = if ids.is_empty() { 0 } else { ids.start };
        if ids.is_empty() {
            settler.swept = self.since.take().unwrap_or(settler.swept);
            self.duration = self.start.elapsed();
        }
        Ok(batch)
    }

    /// Settles the unknown keys in what the listing has sent, or starts one.
    fn take_from_listing(&mut self, change: &mut Change) -> Result<Vec<Task>, Failure> {
        let Some(listing) = &mut self.listing else {
            if self.wants_listing && self.next_listing <= Instant::now() {
                let (pool, (sender, chunks)) = (change.pool(), channel());
                let thread = std::thread::Builder::new().spawn(move || survey(&pool, &sender));
                let thread = thread
                    .map_err(|error| Failure::Input(format!("cannot start a thread: {error}")))?;
                let (since, start) = (change.settler.servers.tick, Instant::now());
                (self.listing, self.wants_listing) =
                    (Some(Listing { since, start, chunks, thread, is_whole: true }), false);
            }
            return Ok(Vec::new());
        };
        let settler = &mut change.settler;
        match listing.chunks.try_recv() {
            Err(TryRecvError::Empty) => Ok(Vec::new()),
            Err(TryRecvError::Disconnected) => self.end_listing(change).map(|()| Vec::new()),
            Ok(chunk) => {
                let mut ids = Vec::new();
                for (key, item) in chunk.items() {
                    ids.push(adopt(&mut settler.agreements, key, item)?);
                }
                ids.retain(|&id| settler.agreements.link(id).agreement.is_empty());
                let (mut tasks, mut settled) =
                    (ids.into_iter().map(Task::new).peekable(), Vec::new());
                while tasks.peek().is_some() {
                    let mut batch = settler.next_batch(&mut tasks, TURN);
                    settler.settle(&mut batch)?;
                    settled.append(&mut batch);
                }
                listing.is_whole &= settled.iter().all(|task| task.outcome.is_some());
                Ok(settled)
            }
        }
    }

    fn end_listing(&mut self, change: &mut Change) -> Result<(), Failure> {
        let Some(listing) = self.listing.take() else { return Ok(()) };
        let is_reachable =
            change.pool().live_nodes().all(|node| change.settler.servers.is_connected(node));
        if !self.wants_listing {
            self.next_listing = Instant::now()
                + LEAST_BETWEEN_LISTINGS.max(listing.start.elapsed() * REST_IN_DOUBT);
        }
        match listing.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(surveys) if listing.is_whole => {
                change.settler.listed = listing.since;
                change.report.summarise(&change.settler.pool, &surveys);
            }
            Err(failure) if is_reachable && change.pace.is_interrupted() => return Err(failure),
            outcome => {
                if is_reachable && let Err(failure) = outcome {
                    warn(failure);
                }
                (self.wants_listing, self.next_listing) =
                    (true, Instant::now() + LEAST_BETWEEN_LISTINGS);
            }
        }
        Ok(())
    }
}
