//! One history: the world, the runs of `warm` in it, its clients, and the checks after each step.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ketama_warm::{
    Event, Exit, Mode, NEW, Node, Notice, OLD, Options, Placement, Reason, Report, Side, Signal,
};

use crate::checker::{Exception, Knowledge, Record};
use crate::clients::{Habit, Operation, Worker};
use crate::memcached::{EPOCH, Memcached};
use crate::rings::Rings;
use crate::world::{Machine, Millis, Pid, Process, SimulatedHost, World};

pub type Ending = (Report, Vec<Notice>);
type Run = Pin<Box<dyn Future<Output = Ending>>>;

pub struct Simulation {
    pub seed: u64,
    pub world: Rc<RefCell<World>>,
    pub rings: Rings,
    runs: BTreeMap<Pid, Run>,
    pub endings: BTreeMap<Pid, Ending>,
    pub records: Vec<Record>,
    pub places: BTreeMap<Vec<u8>, usize>,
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
    pub habit: Habit,
    /// Until the switch, some connections also ask for keys that lie elsewhere.
    pub has_strays: bool,
    /// `warm` often stalls for a moment.
    pub is_host_busy: bool,
    /// The clients' open connections, by their ring and their server.
    pub descriptors: BTreeMap<(Side, Node), u32>,
    pub worker: Option<Worker>,
    pub idle_until: Millis,
    /// The mean time between two requests, and what they are; none while the clients are idle.
    pub pause: Millis,
    pub operations: Vec<Operation>,
    /// No key is named by one ring for so long after the other has named it.
    pub spacing: Millis,
    /// Log lines have been lost, so a finish may not hear the old ring.
    pub is_deaf: bool,
    /// Each run's `stage`, as its last marker had it.
    pub phases: BTreeMap<Pid, String>,
    /// The reads that the pool that nobody warms would have answered rightly.
    pub compared_reads: u64,
    next_request: Millis,
    next_review: Millis,
    pub last_value: u64,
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
            has_strays: false,
            is_host_busy: false,
            habit: Habit::Persistent,
            descriptors: BTreeMap::new(),
            worker: None,
            idle_until: 0,
            pause: 20,
            operations: Vec::new(),
            spacing: 0,
            is_deaf: false,
            phases: BTreeMap::new(),
            compared_reads: 0,
            next_request: 0,
            next_review: 0,
            last_value: 0,
        };
        (0..stored).for_each(|key| simulation.request(OLD, key, Operation::Write));
        for record in &mut simulation.records {
            record.last_request = None;
            record.asked = [None; 2];
        }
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
                event if event.begins_following() => Some((*time, format!("run{pid} follows"))),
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
        lines.drain(..lines.len().saturating_sub(60));
        lines.iter().map(|(time, text)| format!("{time:>7} {text}\n")).collect()
    }

    pub fn fail(&self, key: Option<usize>, what: String) -> ! {
        panic!(
            "seed {}, rings {:?}, {} copies, {:?}, at {}: {what}\n{}",
            self.seed,
            self.rings.members,
            self.copies,
            self.habit,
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

    pub fn start_between(&mut self, rings: Rings, mut options: Options, machine: usize) -> Pid {
        options.scope.replicas = self.copies - 1;
        let now = self.now();
        let pid = self.world().processes.len();
        let Options { mode, is_forced, part, .. } = options;
        if mode != Mode::Status {
            let is_own_part = |&pid: &Pid| self.world().processes[pid].options.part == part;
            self.knowledge.has_resumed |= self.phases.keys().any(is_own_part);
            self.tell(format!(
                "run{pid}: {mode:?}, force {is_forced}, down {:?}, {:?}, part {}/{}",
                options.scope.down, options.scope.unexplained, part.number, part.of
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

    pub fn is_idle(&self) -> bool {
        self.now() < self.idle_until
    }

    pub fn running_commands(&self) -> Vec<Pid> {
        let world = self.world();
        let is_running = |&pid: &Pid| {
            world.processes[pid].has_started_command && world.processes[pid].command_exit.is_none()
        };
        (0..world.processes.len()).filter(is_running).collect()
    }

    pub fn end_command(&mut self, pid: Pid, exit: Exit) {
        if self.world().processes[pid].command_exit.is_none() {
            self.tell(format!("the command of run{pid} ends: {exit:?}"));
            self.world().processes[pid].command_exit = Some(exit);
        }
    }

    pub fn is_running(&self, pid: Pid) -> bool {
        self.runs.contains_key(&pid)
    }

    pub fn is_ready(&self, pid: Pid) -> bool {
        self.is_running(pid)
            && self.world().processes[pid].events.iter().any(|event| event.1.begins_following())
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
            self.world().end_process(pid);
            self.knowledge.sudden_ends.push(self.now());
            self.note_unrecorded(pid);
        }
    }

    /// A run records nothing before its first marker, nor in the moment at which it closes its logs.
    fn note_unrecorded(&mut self, pid: Pid) {
        let now = self.now();
        let began = self.world().processes[pid].began;
        let from = if self.phases.contains_key(&pid) { now.saturating_sub(50) } else { began };
        if !self.is_followed() {
            self.knowledge.unrecorded.push(from..=now + 5);
        }
    }

    pub fn interrupt(&mut self, pid: Pid) {
        let now = self.now();
        if self.is_running(pid)
            && self.world().processes[pid].interrupted.is_none_or(|last| now > last + 3000)
        {
            self.tell(format!("run{pid} is interrupted"));
            if self.running_commands().contains(&pid) {
                self.end_command(pid, Exit::Signal(15));
            }
            let process = &mut self.world().processes[pid];
            process.interrupted = Some(now);
            process.signal = Some(Signal::Interrupt);
        }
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
        let next_request = if self.operations.is_empty() {
            Millis::MAX
        } else {
            self.next_request.max(self.idle_until)
        };
        let earliest = self.now();
        let now = self.world().next_event().min(next_request).min(latest).max(earliest);
        self.world().advance(now);
        if now >= self.next_review {
            self.next_review = now + 100;
            self.note_blind_spots();
            self.dismiss_worker_if_due();
            if self.is_host_busy {
                Vec::from_iter(self.runs.keys().copied())
                    .into_iter()
                    .for_each(|pid| self.stall(pid));
            }
        }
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
        let is_due =
            |&pid: &Pid| self.world().processes[pid].due(now).is_some_and(|due| due <= now);
        for pid in Vec::from_iter(self.runs.keys().copied().filter(is_due)) {
            if let Poll::Ready(ending) = self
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

    /// Whether some part has no run, though another part's may be reading the logs.
    pub fn lacks_a_part(&self) -> bool {
        let world = self.world();
        let options = self.runs.keys().map(|&pid| &world.processes[pid].options);
        let parts = Vec::from_iter(options.filter(|it| it.mode != Mode::Status).map(|it| it.part));
        parts.first().is_some_and(|part| parts.len() < part.of.into())
    }

    /// Whether each part has a run that is ready.
    pub fn is_followed(&self) -> bool {
        let ready: Vec<Pid> = self.runs.keys().copied().filter(|&pid| self.is_ready(pid)).collect();
        ready
            .first()
            .is_some_and(|&pid| ready.len() >= self.world().processes[pid].options.part.of.into())
    }

    /// `warm` cannot hear everything while a part has no run that is ready, or a server is in trouble.
    fn note_blind_spots(&mut self) {
        let now = self.now();
        let is_followed = self.is_followed();
        let world = self.world.borrow();
        let is_troubled = |server: &Machine| {
            !server.is_running
                || server.memcached.refuses_watch
                || server.memcached.capacity.is_some()
                || server.delay > 5
        };
        if (!is_followed && self.has_switched) || world.servers.iter().any(is_troubled) {
            self.knowledge.note_trouble(now, now + 100);
        }
    }

    fn end(&mut self, pid: Pid, ending: Ending) {
        self.runs.remove(&pid);
        self.world().end_process(pid);
        if ending.0.status.is_none() {
            let reasons = Vec::from_iter(ending.1.iter().map(|notice| &notice.reason));
            if self.phases.contains_key(&pid) || !matches!(reasons[..], [Reason::RingInUse { .. }])
            {
                self.note_unrecorded(pid);
            }
            self.tell(format!(
                "run{pid} ends on {:?}: {:.150}",
                ending.0.ended_on,
                format!("{reasons:?}")
            ));
        }
        self.check_ending(pid, &ending);
        self.endings.insert(pid, ending);
    }

    pub fn home(&self, ring: Side, key: usize) -> Option<Node> {
        self.rings.home(ring, &self.records[key].key, |node| self.failed_over[node])
    }

    pub fn is_moved(&self, key: usize) -> bool {
        let key = &self.records[key].key;
        self.rings.copies(OLD, key, self.copies) != self.rings.copies(NEW, key, self.copies)
    }

    pub fn moved_keys(&self) -> Vec<usize> {
        (0..self.records.len()).filter(|&key| self.is_moved(key)).collect()
    }

    /// Of the moved keys that should have a value: how many that ring misses, and how many there are.
    pub fn misses(&self, ring: Side) -> [u64; 2] {
        let is_due = |&key: &usize| {
            self.records[key].last.value.is_some() && self.records[key].last.expires.is_none()
        };
        let due: Vec<usize> = self.moved_keys().into_iter().filter(is_due).collect();
        [due.iter().filter(|&&key| self.peek(ring, key).is_none()).count() as u64, due.len() as u64]
    }

    pub fn use_unix_sockets(&mut self) {
        self.world().servers.iter_mut().for_each(|server| server.memcached.is_unix = true);
    }

    pub fn stop_server(&mut self, node: Node) {
        self.tell(format!("s{node} stops"));
        self.world().stop_server(node);
        let is_on_node = |(connection, _): &(_, _)| matches!(connection, (_, on) if *on == node);
        let (closed, open): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.descriptors).into_iter().partition(is_on_node);
        self.descriptors = open;
        let worker = self.worker.take_if(|worker| worker.node == node);
        for descriptor in closed.into_values().chain(worker.map(|worker| worker.descriptor)) {
            self.world.borrow_mut().servers[node].memcached.connections.remove(&descriptor);
        }
        let now = self.now();
        self.knowledge.note_trouble(now, now);
        self.knowledge.first_stop.get_or_insert(now);
        self.records.iter_mut().for_each(|record| record.is_unordered = true);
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
            server.unwarmed = Memcached::new(0, EPOCH + now / 1000);
        }
        server.is_running = true;
    }
}
