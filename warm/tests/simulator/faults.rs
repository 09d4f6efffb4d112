//! What can go wrong.

use ketama_warm::{Mode, Node, OLD, Placement, Signal};

use crate::simulation::Simulation;
use crate::world::{Millis, Pid};

const STALL: Millis = 15;

macro_rules! faults {
    ($($(#[$about:meta])* $name:ident,)+) => {
        #[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
        pub enum Fault { $($(#[$about])* $name),+ }
        pub const ALL: [Fault; [$($name),+].len()] = [$($name),+];
    };
}

use Fault::*;
faults! {
    Delay, Reset, Cut,
    /// The working connections hold what is in them for longer than the timeout.
    HeldRequests,
    SilentLog, DroppedLines, SkippedLines, NoWatch,
    Hang, Restart, Flush, DelayedFlush, Full, Renumbering, StatsReset, ListingCut, SmallItems, Death,
    Kill, Interrupt,  Suspend, Pause, SecondRun, EarlyFinish, EarlyAbort,
    EarlySwitch, SwitchBack, LateClient, Outage, ReadByHand, BusyCrawler,
    /// A worker of the old ring keeps a connection open, and asks nothing for a while.
    PausedWorker,
}

impl Simulation {
    pub fn any_server(&self) -> Node {
        self.below(self.rings.names().len() as u64) as Node
    }

    /// The faults of servers and the network that end by themselves, after `span`.
    pub fn inject(&mut self, fault: Fault, node: Node, span: Millis) {
        // Only a network holds requests back.
        let is_impossible =
            self.world().servers[node].memcached.is_unix && matches!(fault, HeldRequests | Cut);
        if is_impossible || !self.world().servers[node].is_running {
            return;
        }
        self.tell(format!("{fault:?} on s{node} for {span}"));
        let until = self.now() + span;
        let now = self.now();
        if !matches!(fault, BusyCrawler | ListingCut) {
            self.knowledge.note_trouble(now, until);
        }
        self.is_deaf |= matches!(fault, DroppedLines | SkippedLines | NoWatch);
        match fault {
            Flush => drop(self.send(node, "flush_all")),
            DelayedFlush => drop(self.send(node, &format!("flush_all {}", 1 + span / 1000))),
            Renumbering => self.note_renumbering(node),
            StatsReset => drop(self.send(node, "stats reset")),
            _ => {}
        }
        let world = &mut *self.world();
        let held = world
            .connections
            .iter()
            .filter(|(_, it)| it.node == node && world.is_watcher(it) == (fault == SilentLog));
        let held: Vec<u64> = held.map(|(&id, _)| id).collect();
        let server = &mut world.servers[node];
        match fault {
            Delay => server.delay = 1 + span / 50,
            Reset => world.reset_connections(node),
            NoWatch => {
                server.memcached.refuses_watch = true;
                world.reset_connections(node);
            }
            Cut => server.cut_until = until,
            HeldRequests | SilentLog => {
                held.iter().for_each(|id| world.connections.get_mut(id).unwrap().held_until = until)
            }
            DroppedLines => server.drops = (until, [0.05, 0.3, 0.9][world.random.usize(..3)]),
            SkippedLines => server.skips_until = until,
            Hang => server.hung_until = until,
            Full => {
                server.memcached.capacity = Some((server.memcached.items.len() * 2 / 3).max(6));
                server.unwarmed.capacity = server.memcached.capacity;
            }
            BusyCrawler => {
                server.memcached.crawler_busy_until = server.memcached.now + 1 + span / 1000
            }
            Renumbering => Vec::from_iter(server.memcached.items.keys().cloned())
                .iter()
                .for_each(|key| server.memcached.renumber(key)),
            SmallItems => {
                server.memcached.has_small_items = true;
                server.unwarmed.has_small_items = true;
            }
            ListingCut => server.memcached.listing_cut = 1 + span as usize % 8,
            _ => {}
        }
    }

    fn note_renumbering(&mut self, node: Node) {
        self.knowledge.has_renumbered_unseen |= !self.is_followed();
        for key in 0..self.records.len() {
            if self.homes(OLD, key).contains(&node) {
                self.records[key].is_renumbered = true;
                self.records[key].is_unordered = true;
            }
        }
    }

    /// Ctrl-Z, and `fg` after so long.
    pub fn suspend(&mut self, pid: Pid, span: Millis) {
        self.tell(format!("run{pid} is suspended for {span}"));
        let now = self.now();
        self.knowledge.note_trouble(now, now + span);
        let process = &mut self.world().processes[pid];
        process.suspension = span;
        process.signal.get_or_insert(Signal::Suspend);
    }

    /// As on any busy host. It is no fault, and excuses nothing.
    pub fn stall(&mut self, pid: Pid) {
        let now = self.now();
        let process = &mut self.world().processes[pid];
        if process.paused_until < now {
            process.stalled_at = Some(now);
            process.paused_until = now + STALL;
        }
    }

    pub fn pause(&mut self, pid: Pid, span: Millis) {
        self.tell(format!("run{pid} is paused for {span}"));
        let now = self.now();
        self.knowledge.note_trouble(now, now + span);
        let until = self.world().processes[pid].paused_until.max(now + span);
        self.world().processes[pid].paused_until = until;
        if span > 6000 && self.world().processes[pid].options.mode != Mode::Status {
            self.knowledge.sudden_ends.push(now);
        }
    }
}
