//! Reading each server's log, which names the keys to look at and shows which ring is in use.

use super::state::{Engine, OnLostServer, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::markers::marker;
use crate::notice::Reason;
use crate::pool::{Node, Route};
use crate::server::clients::Sender;
use crate::server::{LoggedRequest, Watch};
use crate::side::{NEW, OLD, SIDES, Side};
use crate::wire::request::is_reachable;
use crate::wire::{self, Access};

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
        let is_own_key = || self.pool.is_own_key(hashed);
        let clients = self.servers[node].clients();
        let client = clients.host(request.descriptor);
        let connection = request.connection.and_then(|id| Some((id, clients.peer(id)?)));
        match route.only_ring_at(node) {
            Some(NEW) if is_old_home_lost && self.pool.has(OLD, node) => {}
            Some(ring) if is_own_key() => {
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
            None if !is_up(OLD) && is_up(NEW) && is_own_key() && !self.pool.scope().is_shared() => {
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

    pub(super) fn note_other_marker(&mut self, key: &[u8]) {
        if marker::is_key(key) && !key.starts_with(marker::key_start(self.pool.scope()).as_bytes())
        {
            self.other_markers.insert(key.into());
        }
    }
}
