//! Where the keys come from: each server's log, and its listings.

use super::state::{Engine, Listed, OnLostServer, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::markers::marker;
use crate::notice::Reason;
use crate::phase::Phase;
use crate::pool::{Node, Route};
use crate::server::clients::Sender;
use crate::server::listing::Outcome;
use crate::server::{LoggedRequest, Watch};
use crate::side::{NEW, OLD, SIDES, Side};
use crate::survey::Survey;
use crate::survey::leftovers::{Leftovers, Treatment};
use crate::sync::context::Context;
use crate::sync::intake::Sighting;
use crate::wire::request::is_reachable;
use crate::wire::{self, Access};

/// More at once would only make each slower, and an old memcached holds a lock while it waits for us.
const MOST_LISTINGS: usize = 16;

impl<H: Host> Engine<'_, H> {
    /// From here on, the run cannot do without these servers.
    pub fn need(&mut self, nodes: Vec<Node>) -> Result<(), Stop> {
        self.needed = nodes;
        self.stop_on_lost_server()
    }

    /// Fails if one is lost already.
    pub fn stop_on_lost_server(&mut self) -> Result<(), Stop> {
        self.on_lost_server = OnLostServer::Stop;
        let faults = self.faults();
        if faults.is_empty() { Ok(()) } else { Err(faults) }
    }

    pub async fn open_logs(&mut self) -> Result<(), Stop> {
        self.until(Self::is_whole).await?;
        self.usage.holds_mut().measure(&self.pool);
        let mut unwatched = self.needed.clone();
        unwatched.retain(|&node| *self.servers[node].watch() == Watch::Unwanted);
        for &node in &unwatched {
            self.servers[node].open_log(self.host, &self.settings, self.now);
        }
        self.probe_faster();
        self.until(Self::is_whole).await?;
        for node in unwatched {
            if let Watch::Refused(answer) = self.servers[node].watch().clone() {
                self.warn(Reason::Unwatched { server: self.pool.name(node), answer });
            }
        }
        Ok(())
    }

    pub(super) fn read_log(&mut self, node: Node) -> Result<(), Fault> {
        let mut lines = std::mem::take(&mut self.buffers.lines);
        self.servers[node].read_log(self.host, &self.settings, self.now, &mut lines)?;
        if !self.usage.has_switched() {
            self.servers[node].find_other_runs(&lines, &self.settings, self.now);
        }
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &lines) {
            if let Some(line) = wire::log_line(&lines[start..end])
                && let Some(request) = self.servers[node].interpret(&line, &self.settings, self.now)
                && request.sender != Sender::Us
            {
                self.take_request(node, &request);
            }
            start = end + 1;
        }
        lines.clear();
        self.buffers.lines = lines;
        Ok(())
    }

    fn take_request(&mut self, node: Node, request: &LoggedRequest) {
        let Some(hashed) = self.pool.hashed(request.key) else {
            if matches!(request.access, Access::Stored | Access::Added) {
                self.note_other_marker(request.key);
            }
            return;
        };
        if !(1..=250).contains(&request.key.len()) {
            return;
        }
        let route = self.pool.route(hashed);
        let is_followed = route.is_moved() && self.pool.is_own_key(hashed);
        if is_followed && self.is_sender_unknown(node, request, &route) {
            // It counts as a request that we have missed.
            return self.servers[node].epoch_mut().end();
        }
        if request.sender == Sender::Client {
            self.note_client(node, request, hashed, &route);
        }
        if is_followed && is_reachable(request.key) {
            let (sync, mut context) = self.sync_in_context();
            sync.note_heard(&mut context, node, request, &route);
        }
    }

    /// Whether what looks like a client may be another run of `warm`.
    fn is_sender_unknown(&self, node: Node, request: &LoggedRequest, route: &Route) -> bool {
        let server = &self.servers[node];
        // A run whose markers are lost is known only by its probes, and the first may be yet to come.
        let may_be_before_probe = route.only_ring_at(node) == Some(NEW)
            && self.now < server.log_began() + self.usual_probe_interval() * 3 / 2
            && !self.usage.has_switched();
        match request.sender {
            Sender::Client => {
                may_be_before_probe || !server.clients().is_sender_certain(request.order)
            }
            sender => sender == Sender::Unknown,
        }
    }

    fn note_client(&mut self, node: Node, request: &LoggedRequest, hashed: &[u8], route: &Route) {
        // A client that finds a key's server dead may turn to any other.
        let is_up = |ring: Side| {
            let owner = self.pool.owner(ring, hashed);
            self.servers[owner].is_up() && !self.pool.is_down(owner)
        };
        let is_old_home_lost =
            route.homes[OLD].first().is_some_and(|&home| !self.servers[home].is_up());
        let is_own_key = self.pool.is_own_key(hashed);
        let clients = self.servers[node].clients();
        let client = clients.host(request.descriptor);
        let connection = request.connection.and_then(|id| Some((id, clients.peer(id)?)));
        match route.only_ring_at(node) {
            Some(NEW) if is_old_home_lost && self.pool.has(OLD, node) => {}
            Some(ring) if is_own_key => {
                self.usage.count(ring, hashed, request.access, client, request.time);
                if let Some((id, peer)) = connection {
                    self.usage.holds_mut().note_moved_key(node, id, peer, ring);
                }
            }
            Some(_) => {}
            None if route.is_home(node) => {
                if let Some((id, _)) = connection {
                    self.usage.holds_mut().note_unmoved_key(node, id, hashed);
                }
            }
            // Only a client of the old ring has lost this key's server.
            None if !is_up(OLD) && is_up(NEW) && is_own_key && !self.pool.scope().is_shared() => {
                self.usage.count(OLD, hashed, request.access, client, request.time);
            }
            None if !SIDES.into_iter().all(is_up) => {}
            None if self.pool.scope().is_shared() => {
                self.servers[node].clients_mut().note_sender(
                    request.descriptor,
                    request.order,
                    Sender::OtherApplication,
                    self.now,
                );
            }
            None if self.pool.is_in_own_part(node) => {
                self.usage.count_wrong_ring((hashed, node), request.access, client, self.now);
            }
            None => {}
        }
    }

    fn note_other_marker(&mut self, key: &[u8]) {
        if marker::is_key(key) && !key.starts_with(marker::key_start(self.pool.scope()).as_bytes())
        {
            self.other_markers.insert(key.into());
        }
    }

    /// Lists those servers, as if for the first time.
    pub async fn take_survey(
        &mut self,
        nodes: &[Node],
        leftovers: Leftovers,
        listed: Listed,
    ) -> Result<(), Stop> {
        self.begin_task("listing");
        // A listing that began in the very tick of a gap would not make up for it.
        let tick = self.tick();
        self.until(|engine| engine.tick() > tick).await?;
        let items = nodes.iter().map(|&node| self.servers[node].epoch().counters().items).sum();
        self.servers.iter_mut().for_each(|server| server.end_listing(self.host));
        self.survey = Some((Survey::new(&self.pool, nodes, items, leftovers), listed));
        self.begin_listings();
        self.until(|engine| engine.survey().is_some_and(Survey::is_complete)).await
    }

    pub(super) fn take_listing(&mut self, node: Node) -> Result<(), Fault> {
        let Some((survey, listed)) = &mut self.survey else { return Ok(()) };
        let is_first = survey.awaits(node);
        let mut markers = Vec::new();
        let mut lines = std::mem::take(&mut self.buffers.lines);
        let outcome = self.servers[node].read_listing(self.now, &mut lines)?;
        let context = Context {
            pool: &self.pool,
            servers: &mut self.servers,
            leases: &[],
            usage: &self.usage,
            phase: self.phase,
            now: self.now,
            started: self.identity.started,
        };
        for item in lines.split(|&byte| byte == b'\n').filter_map(wire::listed) {
            let Some(hashed) = self.pool.hashed(&item.key) else {
                markers.extend(marker::is_key(&item.key).then(|| item.key.to_vec()));
                if is_first {
                    survey.count_other(&self.pool, node, &item);
                }
                continue;
            };
            let route = self.pool.route(hashed);
            let treatment = if is_first {
                survey.count(&self.pool, node, &item, hashed, &route)
            } else {
                Treatment::None
            };
            if *listed == Listed::AreLinked
                && self.pool.is_own_key(hashed)
                && is_reachable(&item.key)
            {
                let sighting = Sighting { node, key: &item.key, size: item.size, treatment };
                self.sync.note_listed(&context, sighting, &route);
            }
        }
        lines.clear();
        self.buffers.lines = lines;
        if let Some(outcome) = outcome {
            self.servers[node].conclude_listing(self.host, outcome, self.now);
        }
        if outcome == Some(Outcome::Whole) && is_first {
            survey.end_listing(node);
        }
        markers.iter().for_each(|key| self.note_other_marker(key));
        if outcome.is_some() {
            self.begin_listings();
        }
        Ok(())
    }

    /// A server is listed at the start, and after a gap in its log.
    pub(super) fn begin_listings(&mut self) {
        let tick = self.tick();
        let Some((survey, _)) = &mut self.survey else { return };
        let running = self.servers.iter().filter(|server| server.listing().is_running()).count();
        let is_wanted = |&node: &Node| {
            let server = &self.servers[node];
            let listing = server.listing();
            let last_gap = server.epoch().last().gap;
            let is_due = match self.sync.goal() {
                Some(goal) => listing.known_until() < goal && tick > goal,
                None => self.phase == Phase::Following && listing.has_rested(self.now),
            };
            let makes_up_for_gap =
                listing.is_needed(last_gap) && (tick > last_gap || !server.is_watched());
            server.is_up()
                && !listing.is_running()
                && (survey.awaits(node) || (is_due && makes_up_for_gap))
        };
        let wanted = self.needed.iter().copied().filter(is_wanted);
        for node in Vec::from_iter(wanted.take(MOST_LISTINGS.saturating_sub(running))) {
            if survey.awaits(node) {
                survey.begin_listing(node);
            }
            self.servers[node].begin_listing(self.host, &self.settings, self.now);
        }
    }
}
