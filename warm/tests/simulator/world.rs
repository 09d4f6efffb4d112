//! The simulated clock, network, and servers, and the `Host` through which the engine meets them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use ketama_warm::{Broken, Event, Exit, Host, Identity, Node, Options, Signal, Socket};

use crate::memcached::{EPOCH, Memcached};

/// Milliseconds since the history began.
pub type Millis = u64;
pub type Pid = usize;

pub struct Machine {
    pub memcached: Memcached,
    /// The same server in a pool that nobody warms.
    pub unwarmed: Memcached,
    pub is_running: bool,
    /// Each way.
    pub delay: Millis,
    /// It answers nobody until then.
    pub hung_until: Millis,
    /// Only `warm` cannot reach it.
    pub cut_until: Millis,
    /// Until then its threads drop this share of their log lines.
    pub drops: (Millis, f64),
    /// Until then its watchers are too slow, and it skips all lines.
    pub skips_until: Millis,
    has_skipped: bool,
    next_round: Option<Millis>,
    /// Lines that missed the last round, and lines dropped since it.
    late_lines: Vec<String>,
    dropped: u64,
}

/// One direction of a connection: what arrives when. `None` is its end.
type Pipe = VecDeque<(Millis, Option<Vec<u8>>)>;

pub struct Connection {
    pub pid: Pid,
    pub node: Node,
    /// `None` once `warm` has closed it.
    pub socket: Option<Socket>,
    descriptor: Option<u32>,
    to_server: Pipe,
    to_warm: Pipe,
    unparsed: Vec<u8>,
    /// Nothing gets through until then.
    pub held_until: Millis,
    pub is_listing: bool,
    is_refused: bool,
}

pub struct Process {
    pub options: Options,
    pub machine: usize,
    pub began: Millis,
    pub ended: Option<Millis>,
    pub interrupted: Option<Millis>,
    pub signal: Option<Signal>,
    /// For how long it is to stop when it next suspends itself.
    pub suspension: Millis,
    pub has_started_command: bool,
    pub command_exit: Option<Exit>,
    pub paused_until: Millis,
    /// It was paused at this time, between a look at its clock and a read of a log.
    pub stalled_at: Option<Millis>,
    pub events: Vec<(Millis, Event)>,
    pub password: Option<String>,
    wake: Millis,
    inbox: BTreeMap<Socket, (Vec<u8>, Option<Broken>)>,
    ready: BTreeSet<Socket>,
    sockets: BTreeMap<Socket, u64>,
}

/// What the checker needs to know of.
pub enum Happening {
    /// With whether its connection had been given up, and whether its log line was lost.
    WarmChanged {
        pid: Pid,
        node: Node,
        key: Vec<u8>,
        is_late: bool,
        is_unheard: bool,
    },
    Evicted(Node, Vec<u8>),
    Flushed(Node),
}

pub struct World {
    pub now: Millis,
    pub random: fastrand::Rng,
    pub servers: Vec<Machine>,
    pub connections: BTreeMap<u64, Box<Connection>>,
    pub processes: Vec<Process>,
    pub happenings: Vec<Happening>,
    last_connection: u64,
}

pub struct SimulatedHost {
    pub world: Rc<RefCell<World>>,
    pub pid: Pid,
}

fn push(pipe: &mut Pipe, time: Millis, data: Option<Vec<u8>>) {
    pipe.push_back((pipe.back().map_or(time, |last| last.0.max(time)), data));
}

impl Process {
    pub fn new(options: Options, machine: usize, now: Millis) -> Self {
        let (events, inbox, ready, sockets) = Default::default();
        Self {
            options,
            machine,
            began: now,
            ended: None,
            interrupted: None,
            signal: None,
            suspension: 0,
            has_started_command: false,
            command_exit: None,
            paused_until: 0,
            stalled_at: None,
            events,
            password: None,
            wake: now,
            inbox,
            ready,
            sockets,
        }
    }

    /// What it does after it has suspended itself happens when it goes on.
    fn time(&self, now: Millis) -> Millis {
        self.stalled_at.unwrap_or(now.max(self.paused_until))
    }

    pub fn due(&self, now: Millis) -> Option<Millis> {
        let wake = if self.ready.is_empty() { self.wake } else { now };
        self.ended.is_none().then_some(wake.max(self.paused_until))
    }
}

impl World {
    pub fn new(servers: usize, seed: u64) -> Self {
        let machine = |node: usize| Machine {
            memcached: Memcached::new(node as u64 + 1, EPOCH),
            unwarmed: Memcached::new(0, EPOCH),
            is_running: true,
            delay: 1,
            hung_until: 0,
            cut_until: 0,
            drops: (0, 0.0),
            skips_until: 0,
            has_skipped: false,
            next_round: None,
            late_lines: Vec::new(),
            dropped: 0,
        };
        let (connections, processes, happenings) = Default::default();
        Self {
            now: 0,
            random: fastrand::Rng::with_seed(seed),
            servers: (0..servers).map(machine).collect(),
            connections,
            processes,
            happenings,
            last_connection: 0,
        }
    }

    fn blocked_until(&self, connection: &Connection) -> Millis {
        let server = &self.servers[connection.node];
        connection.held_until.max(server.hung_until).max(server.cut_until)
    }

    pub fn next_event(&self) -> Millis {
        let arrival = |connection: &Connection| {
            let next = |pipe: &Pipe| pipe.front().map_or(Millis::MAX, |first| first.0);
            let first = next(&connection.to_server).min(next(&connection.to_warm));
            (first < Millis::MAX).then(|| first.max(self.blocked_until(connection)))
        };
        let rounds = self
            .servers
            .iter()
            .filter_map(|server| server.next_round.map(|time| time.max(server.hung_until)));
        let wakes = self.processes.iter().filter_map(|process| process.due(self.now));
        self.connections
            .values()
            .filter_map(|connection| arrival(connection))
            .chain(rounds)
            .chain(wakes)
            .min()
            .unwrap_or(Millis::MAX)
    }

    /// Moves the clock, and does all that the servers and the network have due.
    pub fn advance(&mut self, now: Millis) {
        self.now = now;
        for (node, server) in self.servers.iter_mut().enumerate() {
            // The servers' clocks tick apart.
            let clock = 1000 * EPOCH + now + 300 * node as u64 % 1000;
            server.unwarmed.set_clock(clock);
            if server.memcached.set_clock(clock) {
                self.happenings.push(Happening::Flushed(node));
            }
        }
        let is_due = |pipe: &Pipe| pipe.front().is_some_and(|first| first.0 <= now);
        let due = self.connections.iter().filter(|(_, it)| {
            (is_due(&it.to_server) || is_due(&it.to_warm)) && self.blocked_until(it) <= now
        });
        let mut due: Vec<u64> = due.map(|(&id, _)| id).collect();
        self.random.shuffle(&mut due);
        due.into_iter().for_each(|id| self.deliver(id));
        for node in 0..self.servers.len() {
            let server = &mut self.servers[node];
            if server.hung_until <= now && server.next_round.take_if(|time| *time <= now).is_some()
            {
                self.send_log(node);
            }
        }
    }

    fn deliver(&mut self, id: u64) {
        let (mut connection, now) = (self.connections.remove(&id).unwrap(), self.now);
        let node = connection.node;
        while connection.to_server.front().is_some_and(|first| first.0 <= now) {
            let (data, server) =
                (connection.to_server.pop_front().unwrap().1, &mut self.servers[node]);
            let (Some(data), delay) = (data, server.delay) else {
                connection
                    .descriptor
                    .inspect(|&descriptor| server.memcached.disconnect(descriptor));
                return;
            };
            if !server.is_running {
                connection.is_refused = true;
                push(&mut connection.to_warm, now + delay, None);
                continue;
            }
            let descriptor =
                *connection.descriptor.get_or_insert_with(|| server.memcached.connect());
            connection.unparsed.extend_from_slice(&data);
            let (answer, is_unheard) = self.execute(node, descriptor, &mut connection.unparsed);
            let (pid, is_late) = (connection.pid, connection.socket.is_none());
            for key in std::mem::take(&mut self.servers[node].memcached.changed) {
                self.happenings.push(Happening::WarmChanged {
                    pid,
                    node,
                    key,
                    is_late,
                    is_unheard,
                });
            }
            if !answer.is_empty() {
                push(
                    &mut connection.to_warm,
                    now + delay + self.random.u64(..=delay / 2),
                    Some(answer),
                );
            }
        }
        while connection.to_warm.front().is_some_and(|first| first.0 <= now) {
            let (data, process) =
                (connection.to_warm.pop_front().unwrap().1, &mut self.processes[connection.pid]);
            let is_over = data.is_none();
            if let Some(socket) = connection.socket {
                let inbox = process.inbox.entry(socket).or_default();
                match data {
                    Some(data) => inbox.0.extend(data),
                    None if connection.is_refused => {
                        inbox.1 = Some(Broken::Unreachable("connection refused".into()))
                    }
                    None => inbox.1 = Some(Broken::Closed),
                }
                process.ready.insert(socket);
            }
            if is_over {
                return;
            }
        }
        self.connections.insert(id, connection);
    }

    /// Returns the answer, and whether a log line of it reaches no watcher.
    pub fn execute(&mut self, node: Node, descriptor: u32, input: &mut Vec<u8>) -> (Vec<u8>, bool) {
        let server = &mut self.servers[node];
        let before = server.memcached.log.len();
        let answer = server.memcached.serve(descriptor, input);
        let count = server.memcached.log.len() - before;
        let is_dropped =
            |_: &mut _| self.now < server.drops.0 && self.random.f64() < server.drops.1;
        let dropped = server.memcached.log.extract_if(before.., is_dropped).count();
        server.dropped += dropped as u64;
        let is_unheard =
            dropped > 0 || server.memcached.watchers.is_empty() || self.now < server.skips_until;
        if count > 0 && server.next_round.is_none() {
            server.next_round = Some(self.now + self.random.u64(1..=8));
        }
        self.happenings
            .extend(server.memcached.evicted.drain(..).map(|key| Happening::Evicted(node, key)));
        (answer, is_unheard)
    }

    /// One round of the server's logger, which takes one thread's lines after the other's.
    fn send_log(&mut self, node: Node) {
        let server = &mut self.servers[node];
        let (mut first, second): (Vec<_>, Vec<_>) =
            server.memcached.log.drain(..).partition(|line| line.0 % 2 == 0);
        let late = first
            .split_off(self.random.usize(..=first.len()).max(self.random.usize(..=first.len())));
        let earlier = std::mem::replace(
            &mut server.late_lines,
            late.into_iter().map(|line| line.1).collect(),
        );
        let mut text: String =
            earlier.into_iter().chain(first.into_iter().chain(second).map(|line| line.1)).collect();
        server.memcached.counters.lines_dropped += std::mem::take(&mut server.dropped);
        server.next_round = (!server.late_lines.is_empty()).then_some(self.now + 1);
        if self.now < server.skips_until {
            server.has_skipped |= !text.is_empty();
            return;
        } else if std::mem::take(&mut server.has_skipped) {
            text.insert_str(0, "skipped=1\n");
        }
        let watchers = &server.memcached.watchers;
        let is_watcher = |it: &&mut Box<Connection>| {
            it.node == node && it.descriptor.is_some_and(|it| watchers.contains(&it))
        };
        for connection in
            self.connections.values_mut().filter(is_watcher).filter(|_| !text.is_empty())
        {
            push(&mut connection.to_warm, self.now + server.delay, Some(text.clone().into()));
        }
    }

    pub fn is_watcher(&self, connection: &Connection) -> bool {
        connection
            .descriptor
            .is_some_and(|it| self.servers[connection.node].memcached.watchers.contains(&it))
    }

    /// The server may still send its log to a run that has gone, if the network holds the hang-up back.
    pub fn has_reader(&self, node: Node) -> bool {
        let mut connections = self.connections.values();
        connections.any(|it| it.node == node && it.socket.is_some() && self.is_watcher(it))
    }

    /// The sockets that a process is to read. After a stall, that is the log which it was about to read.
    fn take_ready(&mut self, pid: Pid) -> BTreeSet<Socket> {
        let process = &self.processes[pid];
        let is_log = |socket: &Socket| {
            self.connections.get(&process.sockets[socket]).is_some_and(|it| self.is_watcher(it))
        };
        let log = process.stalled_at.and_then(|_| process.ready.iter().copied().rfind(is_log));
        let process = &mut self.processes[pid];
        let Some(log) = log else {
            process.stalled_at = None;
            return std::mem::take(&mut process.ready);
        };
        process.ready.remove(&log);
        BTreeSet::from([log])
    }

    pub fn is_on_its_way(&self, node: Node, text: String) -> bool {
        let pipes =
            self.connections.values().filter(|it| it.node == node).flat_map(|it| &it.to_server);
        pipes.flat_map(|(_, data)| data).any(|data| String::from_utf8_lossy(data).contains(&text))
    }

    /// Breaks the connections to a server, with what is on its way in them.
    pub fn reset_connections(&mut self, node: Node) {
        for connection in self.connections.values_mut().filter(|connection| connection.node == node)
        {
            connection
                .descriptor
                .take()
                .inspect(|&descriptor| self.servers[node].memcached.disconnect(descriptor));
            connection.unparsed.clear();
            (connection.to_server, connection.to_warm, connection.is_refused) =
                (Pipe::new(), [(self.now + 1, None)].into(), false);
        }
    }

    pub fn stop_server(&mut self, node: Node) {
        self.reset_connections(node);
        let server = &mut self.servers[node];
        (server.is_running, server.hung_until, server.next_round, server.dropped) =
            (false, 0, None, 0);
        server.late_lines.clear();
        server.memcached.log.clear();
    }

    fn close(&mut self, pid: Pid, socket: Socket) {
        let process = &mut self.processes[pid];
        process.inbox.remove(&socket);
        process.ready.remove(&socket);
        if let Some(connection) =
            process.sockets.remove(&socket).and_then(|id| self.connections.get_mut(&id))
        {
            connection.socket = None;
            push(&mut connection.to_server, self.now + 1, None);
        }
    }

    pub fn end_process(&mut self, pid: Pid) {
        self.processes[pid].ended = Some(self.now);
        Vec::from_iter(self.processes[pid].sockets.keys().copied())
            .into_iter()
            .for_each(|socket| self.close(pid, socket));
    }
}

impl Host for SimulatedHost {
    fn identity(&self) -> Identity {
        let process = &self.world.borrow().processes[self.pid];
        // No two hosts agree on the time.
        let started = (EPOCH + process.began / 1000) as u32 + 3600 * process.machine as u32;
        Identity {
            run: format!("run{}", self.pid),
            user: "operator".into(),
            host: format!("host{}", process.machine),
            started,
            credentials: process.password.clone(),
        }
    }

    fn now(&self) -> Duration {
        let world = self.world.borrow();
        let process = &world.processes[self.pid];
        Duration::from_millis(process.time(world.now) - process.began)
    }

    fn take_signal(&mut self) -> Option<Signal> {
        self.world.borrow_mut().processes[self.pid].signal.take()
    }

    fn suspend(&mut self) {
        let world = &mut *self.world.borrow_mut();
        let is_listing = world
            .connections
            .values()
            .any(|it| it.pid == self.pid && it.socket.is_some() && it.is_listing);
        assert!(!is_listing, "a memcached before 1.6.19 hangs until the listing is read");
        let process = &mut world.processes[self.pid];
        process.paused_until = world.now + process.suspension;
    }

    fn start_command(&mut self) {
        let process = &mut self.world.borrow_mut().processes[self.pid];
        assert!(!process.has_started_command && process.options.mode == ketama_warm::Mode::Deploy);
        process.has_started_command = true;
    }

    fn command_exit(&mut self) -> Option<Exit> {
        self.world.borrow().processes[self.pid].command_exit.clone()
    }

    fn emit(&mut self, event: Event) {
        let world = &mut *self.world.borrow_mut();
        world.processes[self.pid].events.push((world.now, event));
    }

    fn reserve_files(&mut self, _: u64) -> Result<(), u64> {
        Ok(())
    }

    fn is_same_socket_file(&self, _: &str, _: &str) -> bool {
        false
    }

    fn connect(&mut self, socket: Socket, address: &str) {
        let world = &mut *self.world.borrow_mut();
        let (node, to_server) =
            (address[1..].parse().unwrap(), [(world.now + 1, Some(Vec::new()))].into());
        world.last_connection += 1;
        let connection = Connection {
            pid: self.pid,
            node,
            socket: Some(socket),
            descriptor: None,
            to_server,
            to_warm: Pipe::new(),
            unparsed: Vec::new(),
            held_until: 0,
            is_listing: false,
            is_refused: false,
        };
        world.connections.insert(world.last_connection, Box::new(connection));
        assert!(world.processes[self.pid].sockets.insert(socket, world.last_connection).is_none());
    }

    fn send(&mut self, socket: Socket, bytes: &[u8]) {
        let world = &mut *self.world.borrow_mut();
        if let Some(connection) =
            world.connections.get_mut(&world.processes[self.pid].sockets[&socket])
        {
            connection.is_listing |= bytes.starts_with(b"lru_crawler");
            let sent = world.processes[self.pid].time(world.now);
            let arrival = sent + world.servers[connection.node].delay;
            // The network need not deliver it in one piece.
            let (first, second) = bytes.split_at(if world.random.u8(..8) == 0 {
                world.random.usize(..bytes.len())
            } else {
                bytes.len()
            });
            push(&mut connection.to_server, arrival, Some(first.into()));
            if !second.is_empty() {
                push(&mut connection.to_server, arrival + 1, Some(second.into()));
            }
        }
    }

    fn close(&mut self, socket: Socket) {
        self.world.borrow_mut().close(self.pid, socket);
    }

    async fn wait(&mut self, until: Duration, ready: &mut Vec<Socket>) {
        let mut has_waited = false;
        std::future::poll_fn(|_| {
            let world = &mut *self.world.borrow_mut();
            let process = &mut world.processes[self.pid];
            process.wake =
                (process.began + until.as_micros().div_ceil(1000) as Millis).max(world.now + 1);
            if !std::mem::replace(&mut has_waited, true) {
                return Poll::Pending;
            }
            ready.extend(world.take_ready(self.pid));
            Poll::Ready(())
        })
        .await;
    }

    fn receive(&mut self, socket: Socket, into: &mut Vec<u8>) -> Result<(), Broken> {
        let process = &mut self.world.borrow_mut().processes[self.pid];
        process.stalled_at = None;
        let (data, broken) = process.inbox.remove(&socket).unwrap_or_default();
        into.extend(data);
        broken.map_or(Ok(()), Err)
    }
}
