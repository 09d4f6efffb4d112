//! All that one run holds.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::host::{Host, Identity, Socket};
use crate::marker::{Lease, Marker, StoredMarker};
use crate::notice::{Event, Notice, Reason};
use crate::options::Options;
use crate::pool::{Node, Placement, Pool};
use crate::server::epoch::Log;
use crate::server::{Purpose, Server, Settings};
use crate::survey::Survey;
use crate::sync::Clearing;
use crate::sync::state::{Context, Sync};
use crate::time::{Tick, Time, millis, tick};
use crate::usage::Usage;
use crate::wire::reply::Reply;

/// Why a run cannot go on. Several servers may fail at once.
pub type Stop = Vec<Reason>;

/// When each recurring job is next due.
#[derive(Default)]
pub struct Timers {
    pub next: Time,
    pub last: Time,
    pub pairs: Time,
    pub marker: Time,
    pub peers: Time,
    pub status: Time,
    pub progress: Time,
    pub fast_probes_end: Time,
}

pub struct Engine<'a, H> {
    pub host: &'a mut H,
    pub identity: Identity,
    pub options: &'a Options,
    pub pool: Pool<'a>,
    pub settings: Settings,
    pub servers: Vec<Server>,
    pub leases: Vec<Lease>,
    pub sync: Sync,
    pub usage: Usage,
    /// For an old server, when a request for its key was heard on the new one. It is a switch if that
    /// server then still answers.
    pub possible_switches: BTreeMap<Node, Time>,
    pub now: Time,
    pub timers: Timers,
    pub stop: Stop,

    /// Ours, once we have claimed the change.
    pub marker: Option<Marker>,
    /// The servers that get its heartbeats.
    pub marked_nodes: Vec<Node>,
    /// The other parts' newest markers.
    pub peers: BTreeMap<u8, StoredMarker>,
    /// When the servers' next checkpoints were taken.
    pub next_checkpoint: Option<Tick>,

    /// Empty until the listings are to begin.
    pub surveys: Vec<Survey>,
    pub chances: Vec<f64>,
    pub clearing: Clearing,

    /// A lost server is waited for, and does not end the run.
    pub waits_for_lost_servers: bool,
    pub ready_at: Option<Tick>,
    /// Since it was ready, a new server has been restarted or flushed.
    pub has_lost_copies: bool,
    pub is_stopping: bool,
    pub has_warned_of_drops: bool,
    pub has_warned_of_wrong_ring: bool,
    /// What the run is at, when it began, and the links that had been swept by then.
    pub progress: (&'static str, Time, u64),

    pub answers: Vec<Option<Option<Reply>>>,
    pub ready: Vec<Socket>,
    pub replies: Vec<(Purpose, Reply)>,
    pub lines: Vec<u8>,
}

impl<'a, H: Host> Engine<'a, H> {
    pub fn new(host: &'a mut H, placement: &'a dyn Placement, options: &'a Options) -> Self {
        let (identity, names) = (host.identity(), placement.names());
        let mut sync = Sync::default();
        sync.queues.resize(names.len(), Default::default());
        Self {
            settings: Settings {
                run: identity.run.clone(),
                credentials: identity.credentials.clone(),
                timeout: options.timeout,
                stalled_until: Time::ZERO,
                probe_interval: Duration::ZERO,
                counters_interval: Duration::ZERO,
                log: Log::Strict,
            },
            now: host.now(),
            host,
            identity,
            options,
            pool: Pool::new(placement, options.scope.clone(), options.part),
            servers: names
                .iter()
                .enumerate()
                .map(|(node, name)| Server::new(node, name.clone()))
                .collect(),
            leases: names.iter().map(|_| Lease::default()).collect(),
            sync,
            usage: Usage::default(),
            possible_switches: BTreeMap::new(),
            timers: Timers::default(),
            stop: Vec::new(),
            marker: None,
            marked_nodes: Vec::new(),
            peers: BTreeMap::new(),
            next_checkpoint: None,
            surveys: Vec::new(),
            chances: Vec::new(),
            clearing: Clearing::default(),
            waits_for_lost_servers: true,
            ready_at: None,
            has_lost_copies: false,
            is_stopping: false,
            has_warned_of_drops: false,
            has_warned_of_wrong_ring: false,
            progress: ("connecting", Time::ZERO, 0),
            answers: Vec::new(),
            ready: Vec::new(),
            replies: Vec::new(),
            lines: Vec::new(),
        }
    }

    pub fn sync(&mut self) -> (&mut Sync, Context<'_, 'a>) {
        let Self { sync, pool, servers, leases, now, identity, .. } = self;
        (sync, Context { pool, servers, leases, now: *now, started: identity.started })
    }

    pub fn tick(&self) -> Tick {
        tick(self.now)
    }

    pub fn used_servers(&self) -> impl Iterator<Item = (Node, &Server)> {
        self.servers.iter().enumerate().filter(|&(node, _)| self.pool.is_used(node))
    }

    pub fn is_whole(&self) -> bool {
        self.used_servers().all(|(_, server)| server.is_up())
    }

    /// The servers that are out of reach.
    pub fn faults(&self) -> Stop {
        let fault = |(node, server): (Node, &Server)| {
            Some(Reason::Server { server: self.pool.name(node), fault: server.fault.clone()? })
        };
        self.used_servers().filter_map(fault).collect()
    }

    pub fn warn(&mut self, reason: Reason) {
        self.host.emit(Event::Warning(Notice::new(reason, self.options)));
    }

    pub fn begin_task(&mut self, task: &'static str) {
        self.progress = (task, self.now, self.sync.swept_links);
    }

    /// While the run waits only for the logs, they are probed more often.
    pub fn probe_faster(&mut self) {
        (self.timers.fast_probes_end, self.timers.next) = (self.now + millis(300), self.now);
        self.servers.iter_mut().for_each(|server| server.probe_faster(self.now));
    }
}
