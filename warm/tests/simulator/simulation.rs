//! One history: the world, the runs of `warm` in it, its clients, and the checks after each step.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ketama_warm::{Event, Mode, NEW, Node, Notice, OLD, Options, Placement, Reason, Report, Side};

use crate::checker::{Exception, Knowledge, Last, Record};
use crate::memcached::{EPOCH, Memcached};
use crate::rings::Rings;
use crate::world::{Happening, Millis, Pid, Process, SimulatedHost, World};

pub type Ending = (Report, Vec<Notice>);
type Run = Pin<Box<dyn Future<Output = Ending>>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Read,
    Write,
    WriteBriefly,
    /// The value that this ring's server has already.
    WriteAgain,
    Delete,
    Count,
    Touch,
    Invalidate,
    /// `ms … E7` and `md … x`.
    WriteKeepingCas,
    Empty,
}

pub struct Simulation {
    pub seed: u64,
    world: Rc<RefCell<World>>,
    pub rings: Rings,
    runs: BTreeMap<Pid, Run>,
    pub endings: BTreeMap<Pid, Ending>,
    pub records: Vec<Record>,
    places: BTreeMap<Vec<u8>, usize>,
    pub knowledge: Knowledge,
    pub exceptions: BTreeMap<Exception, u64>,
    /// How often each run has changed a client's item.
    pub writes_by: BTreeMap<Pid, u64>,
    story: Vec<(Millis, String)>,

    /// The ring that each client uses.
    pub clients: Vec<Side>,
    pub has_switched: bool,
    /// How many copies of each key the clients keep.
    pub copies: usize,
    /// The servers that the clients pass over.
    pub failed_over: Vec<bool>,
    descriptors: Vec<Option<u32>>,
    /// The mean time between two requests, and what they are; none while the clients are idle.
    pub pause: Millis,
    pub operations: Vec<Operation>,
    /// No key is named by one ring for so long after the other has named it.
    pub spacing: Millis,
    /// Log lines have been lost, so a finish may not hear the old ring.
    pub is_deaf: bool,
    copying_until: Millis,
    next_request: Millis,
    last_value: u64,
}

pub fn options(mode: Mode) -> Options {
    let (timeout, quiet_for, probe_interval) =
        (Duration::from_secs(1), Duration::from_secs(1), Duration::from_millis(320));
    let (scope, part) = Default::default();
    Options {
        mode,
        is_reversed: false,
        is_dry: false,
        is_forced: false,
        scope,
        part,
        rate: None,
        timeout,
        quiet_for,
        probe_interval,
    }
}

impl Simulation {
    /// The old ring holds the first `stored` of so many keys.
    pub fn new(seed: u64, members: [Vec<Node>; 2], keys: usize, stored: usize) -> Self {
        let rings = Rings::new(members);
        let count = rings.names().len();
        let records: Vec<Record> = (0..keys)
            .map(|number| Record { key: format!("k{number}").into(), ..Record::default() })
            .collect();
        let mut simulation = Self {
            seed,
            world: Rc::new(RefCell::new(World::new(count, seed))),
            rings,
            runs: BTreeMap::new(),
            endings: BTreeMap::new(),
            places: records
                .iter()
                .enumerate()
                .map(|(place, record)| (record.key.clone(), place))
                .collect(),
            records,
            knowledge: Knowledge::default(),
            exceptions: BTreeMap::new(),
            writes_by: BTreeMap::new(),
            story: Vec::new(),
            clients: vec![OLD; 2],
            has_switched: false,
            copies: 1,
            failed_over: vec![false; count],
            descriptors: vec![None; count],
            pause: 20,
            operations: Vec::new(),
            spacing: 0,
            is_deaf: false,
            copying_until: 0,
            next_request: 0,
            last_value: 0,
        };
        (0..stored).for_each(|key| simulation.request(OLD, key, Operation::Write));
        simulation.records.iter_mut().for_each(|record| record.last_request = None);
        simulation
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.world.borrow_mut()
    }

    pub fn now(&self) -> Millis {
        self.world().now
    }

    pub fn below(&self, bound: u64) -> u64 {
        self.world().random.u64(..bound)
    }

    pub fn tell(&mut self, text: impl Into<String>) {
        self.story.push((self.now(), text.into()));
    }

    pub fn history(&self, key: Option<usize>) -> String {
        let world = self.world();
        let mut lines = self.story.clone();
        for (pid, process) in world.processes.iter().enumerate() {
            lines.extend(process.events.iter().filter_map(|(time, event)| match event {
                Event::Ready { .. } => Some((*time, format!("run{pid} is ready"))),
                Event::Warning(notice) => {
                    Some((*time, format!("run{pid} warns: {:.90}", format!("{:?}", notice.reason))))
                }
                _ => None,
            }));
        }
        let story = key.map_or(&[][..], |key| &self.records[key].story);
        lines.extend(
            story[story.len().saturating_sub(14)..]
                .iter()
                .map(|(time, text)| (*time, format!("    {text}"))),
        );
        lines.sort_by_key(|line| line.0);
        lines.truncate(40);
        lines.iter().map(|(time, text)| format!("{time:>7} {text}\n")).collect()
    }

    pub fn fail(&self, key: Option<usize>, what: String) -> ! {
        panic!(
            "seed {}, rings {:?}, at {}: {what}\n{}",
            self.seed,
            self.rings.members,
            self.now(),
            self.history(key)
        )
    }

    pub fn start(&mut self, mut options: Options, machine: usize) -> Pid {
        let rings = if std::mem::take(&mut options.is_reversed) {
            self.rings.reversed()
        } else {
            self.rings.clone()
        };
        self.start_between(rings, options, machine)
    }

    pub fn start_between(&mut self, rings: Rings, options: Options, machine: usize) -> Pid {
        let mut options = options;
        options.scope.replicas = self.copies - 1;
        let (now, pid) = (self.now(), self.world().processes.len());
        let Options { mode, is_forced, part, .. } = options;
        if mode != Mode::Status {
            self.tell(format!(
                "run{pid} on host{machine}: {mode:?}, force {is_forced}, down {:?}, part {}/{}",
                options.scope.down, part.number, part.of
            ));
        }
        self.knowledge
            .left_out
            .extend(options.scope.down.iter().map(|name| name[1..].parse::<Node>().unwrap()));
        self.world().processes.push(Process::new(options.clone(), machine, now));
        let mut host = SimulatedHost { world: self.world.clone(), pid };
        self.runs.insert(
            pid,
            Box::pin(async move { ketama_warm::run(&mut host, &rings, &options).await }),
        );
        pid
    }

    pub fn is_running(&self, pid: Pid) -> bool {
        self.runs.contains_key(&pid)
    }

    pub fn is_ready(&self, pid: Pid) -> bool {
        self.is_running(pid)
            && self.world().processes[pid]
                .events
                .iter()
                .any(|event| matches!(event.1, Event::Ready { .. }))
    }

    pub fn warnings(&self, pid: Pid) -> Vec<Notice> {
        let warning = |event: &(Millis, Event)| {
            if let Event::Warning(notice) = &event.1 { Some(notice.clone()) } else { None }
        };
        self.world().processes[pid].events.iter().filter_map(warning).collect()
    }

    pub fn kill(&mut self, pid: Pid) {
        if self.runs.remove(&pid).is_some() {
            self.tell(format!("run{pid} is killed"));
            self.world().processes[pid].is_killed = true;
            self.world().end_process(pid);
            self.knowledge.sudden_ends.push(self.now());
            self.knowledge.has_lost_agreements = true;
        }
    }

    pub fn interrupt(&mut self, pid: Pid) {
        let now = self.now();
        if self.is_running(pid) && self.world().processes[pid].interrupted.is_none() {
            self.tell(format!("run{pid} is interrupted"));
            self.world().processes[pid].interrupted = Some(now);
        }
    }

    pub fn switch(&mut self, client: usize, ring: Side) {
        if std::mem::replace(&mut self.clients[client], ring) != ring {
            self.tell(format!("client {client} uses the {} ring", ["old", "new"][ring]));
        }
    }

    pub fn switch_all(&mut self, ring: Side) {
        (0..self.clients.len()).for_each(|client| self.switch(client, ring));
    }

    pub fn run_for(&mut self, time: Millis) {
        let end = self.now() + time;
        while self.now() < end {
            self.step(end);
        }
    }

    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now() + 120_000;
        while !holds(self) {
            if self.now() >= deadline {
                self.fail(None, format!("never: {what}"));
            }
            self.step(deadline);
        }
    }

    pub fn wait_for(&mut self, pid: Pid) -> Ending {
        self.run_until("the run ends", |simulation| !simulation.is_running(pid));
        self.endings[&pid].clone()
    }

    fn step(&mut self, latest: Millis) {
        let next_request = if self.operations.is_empty() { Millis::MAX } else { self.next_request };
        let earliest = self.now();
        let now = self.world().next_event().min(next_request).min(latest).max(earliest);
        self.world().advance(now);
        self.take_happenings();
        if now >= next_request {
            self.next_request = now + self.below(2 * self.pause + 1);
            let ring = self.clients[self.below(self.clients.len() as u64) as usize];
            // A few keys are in most requests.
            let key = self
                .below(self.records.len() as u64)
                .min(self.below(2 * self.records.len() as u64)) as usize;
            if self.records[key]
                .last_request
                .is_none_or(|(time, by)| by == ring || now >= time + self.spacing)
            {
                self.request(
                    ring,
                    key,
                    self.operations[self.below(self.operations.len() as u64) as usize],
                );
            }
        }
        for pid in Vec::from_iter(self.runs.keys().copied()) {
            if self.world().processes[pid].due(now).is_some_and(|due| due <= now)
                && let Poll::Ready(ending) = self
                    .runs
                    .get_mut(&pid)
                    .unwrap()
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
            {
                self.end(pid, ending);
            }
        }
    }

    fn end(&mut self, pid: Pid, ending: Ending) {
        self.runs.remove(&pid);
        self.world().end_process(pid);
        let reasons: Vec<&Reason> = ending.1.iter().map(|notice| &notice.reason).collect();
        if ending.0.status.is_none() {
            self.tell(format!("run{pid} ends: {:.120}", format!("{reasons:?}")));
        }
        let (options, interrupted) = {
            let process = &self.world().processes[pid];
            (process.options.clone(), process.interrupted)
        };
        let is_own = |simulation: &Self, key: usize| {
            let place = simulation.rings.members[OLD]
                .binary_search(&simulation.rings.owner(OLD, &simulation.records[key].key));
            place.unwrap() % usize::from(options.part.of) + 1 == usize::from(options.part.number)
        };
        let keys = (0..self.records.len()).filter(|&key| is_own(self, key)).collect::<Vec<_>>();
        match (&reasons[..], options.mode) {
            ([], Mode::Follow | Mode::Finish)
                if !options.is_dry
                    && !ending.0.was_finished
                    && self.knowledge.finishing.is_some() =>
            {
                self.empty_late_returns(&options);
                for key in keys {
                    self.check(NEW, key);
                    self.check_original_is_gone(key);
                }
            }
            ([Reason::Interrupted { is_settled: true }], _) => {
                let is_earlier = |simulation: &Self, key: usize| {
                    Some(simulation.records[key].last.time) < interrupted
                };
                for key in keys.into_iter().filter(|&key| is_earlier(self, key)).collect::<Vec<_>>()
                {
                    [OLD, NEW]
                        .into_iter()
                        .filter(|&ring| ring == NEW || self.has_switched)
                        .collect::<Vec<_>>()
                        .into_iter()
                        .for_each(|ring| self.check(ring, key));
                }
            }
            ([Reason::Replaced { .. }], _) => {
                self.knowledge.sudden_ends.push(self.now());
                self.knowledge.has_lost_agreements = true;
            }
            _ => {}
        }
        self.endings.insert(pid, ending);
    }

    /// As the message says of a server that was left out, if it came back too late to be noticed.
    fn empty_late_returns(&mut self, options: &Options) {
        for node in options.scope.down.iter().map(|name| name[1..].parse::<Node>().unwrap()) {
            if self.knowledge.last_return.is_some_and(|it| it.0 == node && it.1 + 1000 > self.now())
            {
                self.world().servers[node].memcached.items.clear();
                self.knowledge.unseen_returns.push(node);
            }
        }
    }

    pub fn home(&self, ring: Side, key: usize) -> Option<Node> {
        self.rings.home(ring, &self.records[key].key, |node| self.failed_over[node])
    }

    pub fn is_moved(&self, key: usize) -> bool {
        let key = &self.records[key].key;
        self.rings.owner(OLD, key) != self.rings.owner(NEW, key)
    }

    pub fn moved_keys(&self) -> Vec<usize> {
        (0..self.records.len()).filter(|&key| self.is_moved(key)).collect()
    }

    /// What a client of that ring would read.
    pub fn peek(&self, ring: Side, key: usize) -> Option<Vec<u8>> {
        let world = self.world();
        let server =
            Some(&world.servers[self.home(ring, key)?]).filter(|server| server.is_running)?;
        server
            .memcached
            .peek(&self.records[key].key)
            .filter(|item| !item.is_stale)
            .map(|item| item.value.clone())
    }

    /// The servers on which a client of that ring keeps a key, in the order in which it asks them.
    pub fn homes(&self, ring: Side, key: usize) -> Vec<Node> {
        let mut homes = self.rings.copies(ring, &self.records[key].key, self.copies).to_vec();
        homes.retain(|&node| !self.failed_over[node]);
        if homes.is_empty() {
            homes.extend(self.home(ring, key));
        }
        homes
    }

    /// After the finish, no old server holds a key that has moved away from it.
    fn check_original_is_gone(&mut self, key: usize) {
        let record = &self.records[key];
        let is_late = |time: Millis| self.knowledge.finishing.is_some_and(|end| time + 1000 > end);
        let was_written_late =
            record.written[OLD].is_some_and(is_late) || record.late_write.is_some();
        for node in self.homes(OLD, key) {
            let is_held = self.world().servers[node].memcached.peek(&record.key).is_some();
            let is_excused = was_written_late || self.knowledge.left_out.contains(&node);
            if is_held && !is_excused && !self.homes(NEW, key).contains(&node) {
                self.fail(Some(key), format!("s{node} still holds k{key}"));
            }
        }
    }

    /// A moved key has its last value, or is a miss.
    pub fn check(&mut self, ring: Side, key: usize) {
        let (found, record) = (self.peek(ring, key), &self.records[key]);
        if !self.is_moved(key) || record.accepts(found.as_deref(), &self.knowledge) {
            return;
        }
        match record.exception(ring, &self.knowledge, self.now()) {
            Some(exception) => *self.exceptions.entry(exception).or_default() += 1,
            None => {
                let (found, homes) = (
                    String::from_utf8_lossy(&found.unwrap()).into_owned(),
                    [OLD, NEW].map(|ring| self.home(ring, key)),
                );
                self.fail(
                    Some(key),
                    format!(
                        "ring {ring} reads {found:?} for k{key}, on {homes:?}, after {:?}",
                        record.last
                    ),
                )
            }
        }
    }

    /// Of the moved keys that should have a value: how many that ring misses, and how many there are.
    pub fn misses(&self, ring: Side) -> [u64; 2] {
        let is_due = |&key: &usize| {
            self.records[key].last.value.is_some() && self.records[key].last.expires.is_none()
        };
        let due: Vec<usize> = self.moved_keys().into_iter().filter(is_due).collect();
        [due.iter().filter(|&&key| self.peek(ring, key).is_none()).count() as u64, due.len() as u64]
    }

    fn take_happenings(&mut self) {
        let (now, happenings) = (self.now(), std::mem::take(&mut self.world().happenings));
        for happening in happenings {
            match happening {
                Happening::WarmChanged { pid, node, key, is_late, is_unheard } => {
                    match self.places.get(&key) {
                        Some(&place) => self.note_write_by_warm(
                            pid,
                            node,
                            place,
                            is_late.then_some((now, is_unheard)),
                        ),
                        None => self.read_marker(pid, node, &key),
                    }
                }
                Happening::Evicted(node, key) => {
                    if let Some(record) =
                        self.places.get(&key).map(|&place| &mut self.records[place])
                    {
                        record.last.is_item_lost |= record.last.node == node;
                        record.story.push((now, format!("s{node} evicts it")));
                    }
                }
                Happening::Flushed(node) => self.note_flush(node),
            }
        }
    }

    /// Until a client has switched, the old ring reads what it would have read with no `warm` at all.
    fn note_write_by_warm(
        &mut self,
        pid: Pid,
        node: Node,
        key: usize,
        late: Option<(Millis, bool)>,
    ) {
        let value = self.world().servers[node]
            .memcached
            .peek(&self.records[key].key)
            .map(|item| String::from_utf8_lossy(&item.value).into_owned());
        let (now, record) = (self.world.borrow().now, &mut self.records[key]);
        record.story.push((
            now,
            format!(
                "run{pid} leaves {value:?} on s{node}{}",
                if late.is_some() { ", late" } else { "" }
            ),
        ));
        *self.writes_by.entry(pid).or_default() += 1;
        record.late_write = late.or(record.late_write);
        if !self.has_switched
            && node == self.rings.owner(OLD, &self.records[key].key)
            && !self.knowledge.left_out.contains(&node)
        {
            self.fail(
                Some(key),
                format!("run{pid} changed the original of k{key}, though no client has switched"),
            );
        }
    }

    fn read_marker(&mut self, pid: Pid, node: Node, key: &[u8]) {
        let world = self.world.borrow();
        let Some(marker) = world.servers[node]
            .memcached
            .peek(key)
            .and_then(|item| std::str::from_utf8(&item.value).ok())
        else {
            return;
        };
        let Some((_, state)) = marker.split_once("\"stage\":\"") else { return };
        // A run that begins afresh knows nothing of the time before it.
        if state.starts_with("clearing") {
            let taken = &mut self.knowledge.word_taken_until;
            *taken = world.processes[pid].began.max(*taken);
        }
        if state.contains("\"has_switched\":true") {
            self.knowledge.switch_seen.get_or_insert(world.now);
        } else if state.starts_with("clearing") || state.starts_with("copying") {
            // The word is taken once the copying has ended, or if the next run begins afresh.
            self.copying_until = world.now;
        }
        if self.knowledge.switch_seen.is_none() && !state.starts_with("copying") {
            self.knowledge.word_taken_until =
                self.copying_until.max(self.knowledge.word_taken_until);
        }
        if state.starts_with("finishing") && self.knowledge.finishing.is_none() {
            self.knowledge.finishing = Some(world.now);
            // --finish is the operator's word that all have switched, if no client can be heard.
            let options = &world.processes[pid].options;
            let is_heard = |&key: &usize| {
                self.records[key].last_request.is_some_and(|(time, ring)| {
                    ring == OLD && (time + 300..time + 900).contains(&world.now)
                })
            };
            let is_believable = self.is_deaf
                || options.part.of > 1
                || !options.scope.down.is_empty()
                || !self.moved_keys().iter().any(is_heard);
            self.has_switched |= options.mode == Mode::Finish && is_believable;
        }
    }

    /// A flush deletes the keys of a ring that is in use, for both rings.
    fn note_flush(&mut self, node: Node) {
        let now = self.now();
        for key in 0..self.records.len() {
            self.records[key].last.is_item_lost |= self.records[key].last.node == node;
            let is_in_use = |ring: Side| {
                if ring == OLD {
                    self.knowledge.finishing.is_none()
                } else {
                    self.knowledge.switch_seen.is_some()
                }
            };
            if let Some(ring) = [OLD, NEW].into_iter().find(|&ring| {
                self.home(ring, key) == Some(node)
                    && is_in_use(ring)
                    && self.clients.contains(&ring)
            }) {
                self.records[key].last = Last {
                    time: now,
                    ring,
                    node,
                    was_absent: true,
                    is_unheard: true,
                    ..Last::default()
                };
                self.records[key].story.push((now, format!("s{node} flushes it")));
            }
        }
    }

    /// Sends a line to a server as a client does. Returns the answer, and whether that was unheard.
    pub fn send(&mut self, node: Node, line: &str) -> (String, bool) {
        let mut world = self.world.borrow_mut();
        let memcached = &mut world.servers[node].memcached;
        let descriptor = *self.descriptors[node].get_or_insert_with(|| memcached.connect());
        memcached.connections.get_mut(&descriptor).unwrap().1 = true;
        let (answer, is_unheard) =
            world.execute(node, descriptor, &mut format!("{line}\r\n").into());
        world.servers[node].memcached.changed.clear();
        drop(world);
        if line == "flush_all" {
            self.note_flush(node);
        }
        (String::from_utf8(answer).unwrap(), is_unheard)
    }

    pub fn request(&mut self, ring: Side, key: usize, mut operation: Operation) {
        let (Some(node), now) = (self.home(ring, key), self.now()) else { return };
        let is_out_of_reach =
            |world: &World| !world.servers[node].is_running || world.servers[node].hung_until > now;
        if is_out_of_reach(&self.world()) {
            return;
        }
        let (before, is_counter) = (self.peek(ring, key), key % 4 == 3);
        self.has_switched |= ring == NEW;
        self.last_value += 1;
        let mut value = if is_counter {
            format!("{}000", self.last_value)
        } else {
            format!("v{}", self.last_value)
        };
        match (operation, &before) {
            (Operation::Count, _) if !is_counter => operation = Operation::Read,
            (Operation::WriteAgain, Some(before)) => {
                value = String::from_utf8_lossy(before).into_owned()
            }
            _ => {}
        }
        let line = match operation {
            Operation::Read => format!("get k{key}"),
            Operation::Write | Operation::WriteAgain => {
                format!("set k{key} 0 0 {}\r\n{value}", value.len())
            }
            Operation::WriteBriefly => format!("set k{key} 0 2 {}\r\n{value}", value.len()),
            Operation::Delete => format!("delete k{key}"),
            Operation::Count => format!("incr k{key} 1"),
            Operation::Touch if self.records[key].last.expires.is_some() => {
                format!("get k{key}")
            }
            Operation::Touch => format!("touch k{key} {}", 1000 + self.last_value % 5 * 100),
            Operation::Invalidate => format!("md k{key} I"),
            Operation::WriteKeepingCas => format!("ms k{key} {} E7\r\n{value}", value.len()),
            Operation::Empty => format!("md k{key} x"),
        };
        let (answer, is_unheard) = self.send(node, &line);
        if operation != Operation::Read {
            for copy in self.homes(ring, key).into_iter().skip(1) {
                self.send(copy, &line);
            }
        }
        let (after, is_dropping) =
            (self.peek(ring, key), self.world.borrow().servers[node].drops.0 > now);
        let record = &mut self.records[key];
        record.last_request = Some((now, ring));
        let heard = if is_unheard { ", unheard" } else { "" };
        record.story.push((
            now,
            format!(
                "ring {ring} on s{node}: {operation:?} leaves {:?}{heard}",
                after.as_deref().map(String::from_utf8_lossy)
            ),
        ));
        // `warm` carries a touch by writing the item.
        record.written[ring] =
            (operation == Operation::Touch).then_some(now).or(record.written[ring]);
        if matches!(operation, Operation::Read | Operation::Touch)
            || (operation == Operation::Count && !answer.starts_with(char::is_numeric))
        {
            return;
        }
        let last = std::mem::take(&mut record.last);
        let follows_unheard =
            last.node == node && last.was_absent && (last.is_unheard || now < last.time + 50);
        let keeps_lifetime = matches!(operation, Operation::Count | Operation::Empty);
        record.last = Last {
            time: now,
            ring,
            node,
            expires: if operation == Operation::WriteBriefly {
                Some(now + 2000)
            } else {
                last.expires.filter(|_| keeps_lifetime)
            },
            was_absent: before.is_none() || follows_unheard,
            is_unheard,
            is_dropped: is_unheard && is_dropping,
            is_item_lost: false,
            is_lost_update: operation == Operation::Count
                && (before != last.value || last.is_lost_update),
            value: after,
        };
        if record.last.is_lost_update {
            // It is as wrong as the request that it did not see, and excused by the same.
            record.last = Last {
                value: record.last.value.take(),
                is_lost_update: true,
                is_item_lost: last.value.is_none() || last.is_item_lost,
                ..last
            };
        }
        record.written[ring] = Some(now);
        if matches!(operation, Operation::WriteKeepingCas | Operation::Empty) {
            record.cas_kept = Some(now);
        }
    }

    pub fn use_unix_sockets(&mut self) {
        self.world().servers.iter_mut().for_each(|server| server.memcached.is_unix = true);
    }

    /// From now on the clients keep two copies of each key.
    pub fn keep_two_copies(&mut self) {
        self.copies = 2;
        for key in 0..self.records.len() {
            if self.records[key].last.value.is_some() {
                self.request(OLD, key, Operation::WriteAgain);
            }
        }
    }

    pub fn stop_server(&mut self, node: Node) {
        self.tell(format!("s{node} stops"));
        self.world().stop_server(node);
        self.descriptors[node] = None;
        self.records
            .iter_mut()
            .for_each(|record| record.last.is_item_lost |= record.last.node == node);
    }

    pub fn start_server(&mut self, node: Node, keeps_items: bool) {
        self.tell(format!(
            "s{node} starts {}",
            if keeps_items { "with its items" } else { "empty" }
        ));
        self.knowledge.last_return = Some((node, self.now()));
        let (now, mut world) = (self.now(), self.world());
        world.reset_connections(node);
        let server = &mut world.servers[node];
        if !keeps_items {
            let is_unix = server.memcached.is_unix;
            server.memcached = Memcached::new(server.memcached.pid + 10, EPOCH + now / 1000);
            server.memcached.is_unix = is_unix;
        }
        server.is_running = true;
    }
}
