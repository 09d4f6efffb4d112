//! The parts of one run, and what the stages may ask of them.

use std::collections::BTreeSet;
use std::time::Duration;

use super::reporter::Reporter;
use crate::advice::advise;
use crate::host::{Host, Identity, Socket};
use crate::markers::claim::Claim;
use crate::notice::{Event, Reason};
use crate::options::Options;
use crate::phase::Phase;
use crate::pool::{Node, Placement, Pool};
use crate::scope::Scope;
use crate::server::epoch::Log;
use crate::server::{Purpose, Server, Settings};
use crate::side::{NEW, Side};
use crate::survey::Survey;
use crate::sync::context::Context;
use crate::sync::state::Sync;
use crate::time::{Tick, Time, tick};
use crate::usage::Usage;
use crate::wire::reply::Reply;

/// Why a run cannot go on. Several servers may fail at once.
pub type Stop = Vec<Reason>;

#[derive(Clone, Copy, PartialEq)]
pub enum OnLostServer {
    Wait,
    Stop,
}

/// What an interrupt does.
#[derive(Clone, Copy, PartialEq)]
pub enum OnInterrupt {
    Stop,
    /// The deploy command runs, and has been sent it too.
    Note,
    /// As `Note`, and one has come.
    Noted,
    /// The run is stopping already.
    Ignore,
}

/// What becomes of the keys that are listed.
#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    AreCounted,
    AreLinked,
}

/// When each recurring job is next due.
#[derive(Default)]
pub(super) struct Timers {
    pub next: Time,
    pub last: Time,
    pub pairs: Time,
    pub holds: Time,
    pub fast_probes_end: Time,
}

pub(super) enum Answer {
    Awaited,
    ServerLost,
    Given(Reply),
}

/// Kept only to be used again.
#[derive(Default)]
pub(super) struct Buffers {
    pub sockets: Vec<Socket>,
    pub replies: Vec<(Purpose, Reply)>,
    pub lines: Vec<u8>,
}

pub struct Engine<'a, H> {
    pub(super) host: &'a mut H,
    pub(super) identity: Identity,
    pub(super) options: &'a Options,
    pub(super) pool: Pool<'a>,
    pub(super) settings: Settings,
    pub(super) servers: Vec<Server>,
    /// The servers that this run lists and listens to. The others only get its markers.
    pub(super) needed: Vec<Node>,
    pub(super) phase: Phase,
    /// The ring on which the change is about to end.
    pub(super) decision: Option<Side>,
    pub(super) usage: Usage,
    pub(super) sync: Sync,
    pub(super) survey: Option<(Survey, Listed)>,
    pub(super) claim: Option<Claim>,
    /// The keys of other changes' markers.
    pub(super) other_markers: BTreeSet<Vec<u8>>,
    pub(super) reporter: Reporter,
    pub(super) on_lost_server: OnLostServer,
    pub(super) on_interrupt: OnInterrupt,
    /// Ctrl-Z has been pressed, so no more jobs begin.
    pub(super) is_to_suspend: bool,
    pub(super) now: Time,
    pub(super) timers: Timers,
    pub(super) stop: Stop,
    pub(super) answers: Vec<Answer>,
    pub(super) buffers: Buffers,
}

impl<'a, H: Host> Engine<'a, H> {
    pub fn new(host: &'a mut H, placement: &'a dyn Placement, options: &'a Options) -> Self {
        let identity = host.identity();
        let pool = Pool::new(placement, options.scope.clone(), options.part);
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
            servers: pool.nodes().map(|node| Server::new(node, pool.name(node))).collect(),
            needed: Vec::new(),
            phase: Phase::Clearing,
            decision: None,
            usage: Usage::new(options.quiet_for),
            sync: Sync::new(pool.nodes().len()),
            survey: None,
            claim: None,
            other_markers: BTreeSet::new(),
            reporter: Reporter::default(),
            on_lost_server: OnLostServer::Wait,
            on_interrupt: OnInterrupt::Stop,
            is_to_suspend: false,
            now: host.now(),
            timers: Timers::default(),
            stop: Vec::new(),
            answers: Vec::new(),
            buffers: Buffers::default(),
            host,
            identity,
            options,
            pool,
        }
    }

    pub fn host(&mut self) -> &mut H {
        self.host
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn options(&self) -> &'a Options {
        self.options
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn tick(&self) -> Tick {
        tick(self.now)
    }

    pub fn pool(&self) -> &Pool<'a> {
        &self.pool
    }

    pub fn set_scope(&mut self, scope: Scope) {
        self.pool.set_scope(scope);
    }

    /// `alias` has turned out to be another name of an earlier server.
    pub fn merge(&mut self, alias: Node, earlier: Node) {
        self.pool.merge(alias, earlier);
        self.servers[alias].close(self.host, None, self.now);
    }

    pub fn server(&self, node: Node) -> &Server {
        &self.servers[node]
    }

    pub fn server_mut(&mut self, node: Node) -> &mut Server {
        &mut self.servers[node]
    }

    pub fn needed_servers(&self) -> impl Iterator<Item = (Node, &Server)> {
        self.needed.iter().map(|&node| (node, &self.servers[node]))
    }

    pub fn is_whole(&self) -> bool {
        self.needed_servers().all(|(_, server)| server.is_up())
    }

    /// Those of the servers that are out of reach.
    pub fn faults_among(&self, nodes: &[Node]) -> Stop {
        let fault = |&node: &Node| {
            let fault = self.servers[node].fault()?.clone();
            Some(Reason::Server { server: self.pool.name(node), fault })
        };
        nodes.iter().filter_map(fault).collect()
    }

    pub fn faults(&self) -> Stop {
        self.faults_among(&self.needed)
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The next heartbeat tells the servers.
    pub fn set_phase(&mut self, phase: Phase) {
        // A change is ended again to clear up after a client that was late.
        debug_assert!(phase >= self.phase || self.phase == Phase::Ended(NEW));
        self.phase = phase;
        self.settings.log = if phase.has_been_ready() { Log::Lenient } else { Log::Strict };
        if let Some(ring) = phase.ends_on() {
            self.usage.leave_only(ring, self.now);
        }
    }

    pub fn forget_keys(&mut self) {
        debug_assert!(!self.sync.has_jobs());
        self.sync = Sync::new(self.servers.len());
    }

    pub fn usage(&self) -> &Usage {
        &self.usage
    }

    pub fn usage_mut(&mut self) -> &mut Usage {
        &mut self.usage
    }

    pub fn sync(&self) -> &Sync {
        &self.sync
    }

    pub fn sync_mut(&mut self) -> &mut Sync {
        &mut self.sync
    }

    pub(super) fn sync_in_context(&mut self) -> (&mut Sync, Context<'_, 'a>) {
        let context = Context {
            pool: &self.pool,
            servers: &mut self.servers,
            leases: self.claim.as_ref().map_or(&[], Claim::leases),
            usage: &self.usage,
            phase: self.phase,
            now: self.now,
            started: self.identity.started,
        };
        (&mut self.sync, context)
    }

    pub fn survey(&self) -> Option<&Survey> {
        self.survey.as_ref().map(|(survey, _)| survey)
    }

    pub fn claim(&self) -> Option<&Claim> {
        self.claim.as_ref()
    }

    pub fn claim_mut(&mut self) -> Option<&mut Claim> {
        self.claim.as_mut()
    }

    pub fn set_claim(&mut self, claim: Option<Claim>) {
        self.claim = claim;
    }

    pub fn other_markers(&self) -> &BTreeSet<Vec<u8>> {
        &self.other_markers
    }

    pub fn set_on_lost_server(&mut self, answer: OnLostServer) {
        self.on_lost_server = answer;
    }

    /// Returns the answer that held until now.
    pub fn set_on_interrupt(&mut self, answer: OnInterrupt) -> OnInterrupt {
        std::mem::replace(&mut self.on_interrupt, answer)
    }

    pub fn warn(&mut self, reason: Reason) {
        self.host.emit(Event::Warning(advise(reason, self.options)));
    }

    pub fn begin_task(&mut self, task: &'static str) {
        self.reporter.begin_task(task, self.sync.figures().swept_links, self.now);
    }

    pub fn stop_reporting(&mut self) {
        self.reporter.fall_silent();
    }

    /// Whether this run has said that it is ready.
    pub fn is_following(&self) -> bool {
        self.reporter.following_since().is_some()
    }

    /// The hosts that have used that ring in the last few seconds.
    pub fn recent_clients(&self, ring: Side) -> Vec<String> {
        let mut clients = self.usage.clients(ring);
        if let Some(claim) = &self.claim {
            let last = &claim.marker().traffic;
            clients.extend_from_slice([&last.old_ring_clients, &last.new_ring_clients][ring]);
        }
        clients.sort();
        clients.dedup();
        clients
    }
}
