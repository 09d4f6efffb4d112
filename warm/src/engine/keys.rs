//! Where the keys come from: each server's log, and its listings.

use memchr::memmem::{find, find_iter};

use super::state::Engine;
use crate::fault::Fault;
use crate::host::Host;
use crate::options::Mode;
use crate::pool::{Node, OWN_PREFIX};
use crate::server::clients::Sender;
use crate::server::{LoggedRequest, Server};
use crate::side::{NEW, OLD};
use crate::survey::Survey;
use crate::time::tick;
use crate::usage::NEITHER;
use crate::wire::request::is_reachable;
use crate::wire::{self, Access, LogLine};

/// More at once would only make each slower, and an old memcached holds a lock while it waits for us.
const MOST_LISTINGS: usize = 16;

impl<H: Host> Engine<'_, H> {
    pub fn read_log(&mut self, node: Node) {
        let mut lines = std::mem::take(&mut self.lines);
        self.servers[node].read_log(self.host, &self.settings, self.now, &mut lines);
        if !self.usage.has_heard_new_ring {
            self.find_other_runs(node, &lines);
        }
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &lines) {
            let line = &lines[std::mem::replace(&mut start, end + 1)..end];
            if let Some(line) = wire::log_line(line)
                && let Some(heard) = self.servers[node].interpret(&line, &self.settings, self.now)
                && (heard.sender != Sender::Us || heard.access == Access::Added)
            {
                self.handle_request(node, &heard);
            }
        }
        lines.clear();
        self.lines = lines;
    }

    /// Requests that the network has held back come all at once, and only a probe among the later
    /// ones may show that they are a dead run's, and no client's switch.
    fn find_other_runs(&mut self, node: Node, lines: &[u8]) {
        let is_anothers = |at: usize| {
            let mut line = lines[at..].split(|&byte| byte == b' ');
            line.next().is_some_and(|key| find(key, self.settings.run.as_bytes()).is_none())
        };
        if !find_iter(lines, b"probe").any(is_anothers) {
            return;
        }
        for line in lines.split(|&byte| byte == b'\n').filter_map(wire::log_line) {
            match line {
                LogLine::Connected { .. } => return,
                LogLine::Request { key, from: Some(descriptor), .. } => {
                    let name = key.strip_prefix(OWN_PREFIX.as_bytes());
                    let run = name.and_then(|name| name.strip_prefix(b"probe:"));
                    if run.is_some_and(|run| !run.starts_with(self.settings.run.as_bytes())) {
                        self.servers[node].clients.note_other_warm(descriptor);
                    }
                }
                _ => {}
            }
        }
    }

    fn handle_request(&mut self, node: Node, heard: &LoggedRequest) {
        let Some(hashed) =
            self.pool.hashed(heard.key).filter(|_| (1..=250).contains(&heard.key.len()))
        else {
            return;
        };
        let (route, is_own) = (self.pool.route(hashed), self.pool.is_own_key(hashed));
        let is_moved = is_own && route.links().next().is_some();
        if heard.sender == Sender::Client
            && self.servers[node].clients.is_sender_certain(heard.order)
        {
            let is_up = |node: Node| self.servers[node].is_up() && !self.pool.is_down[node];
            let is_misrouted = !route.is_home(node)
                && self.pool.is_in_own_part(node)
                && !self.pool.explains_misrouted(hashed, node, is_up);
            if is_misrouted {
                self.usage.note_misrouted(hashed, node, self.options.quiet_for, self.now);
            }
            let ring = if is_misrouted {
                Some(NEITHER)
            } else {
                route.only_ring_at(node).filter(|_| is_moved)
            };
            // A client of the old ring that finds its server dead may turn to the very one that the new ring uses.
            let owner = route.homes[OLD]
                .first()
                .copied()
                .filter(|_| ring == Some(NEW) && self.pool.has(OLD, node));
            // A run whose markers are lost is known only by its probes, and the first may be yet to come.
            let may_be_another_run = ring == Some(NEW)
                && !self.usage.has_heard_new_ring
                && self.ready_at.is_none()
                && self.now < self.servers[node].log_began + self.usual_probe_interval() * 3 / 2;
            if let Some(ring) = ring.filter(|_| owner.is_none_or(is_up) && !may_be_another_run) {
                self.usage.count(
                    ring,
                    heard.access,
                    self.servers[node].clients.host(heard.descriptor),
                    self.now,
                );
                // The operator's word that all have switched was wrong.
                self.sync.policy.is_mixed |= ring == OLD && self.sync.policy.is_new_ring_in_use;
                match owner {
                    Some(owner) if !self.usage.has_heard_new_ring => {
                        _ = self.possible_switches.entry(owner).or_insert(self.now)
                    }
                    _ if ring == NEW => self.note_new_ring_heard(),
                    _ => {}
                }
            }
        }
        if is_moved && is_reachable(heard.key) {
            let (sync, mut context) = self.sync();
            sync.note_heard(&mut context, node, heard, &route);
        }
    }

    pub fn note_new_ring_heard(&mut self) {
        self.usage.has_heard_new_ring = true;
        self.note_switch();
    }

    pub fn take_listing(&mut self, node: Node) -> Result<(), Fault> {
        let Self { pool, sync, clearing, .. } = self;
        let Some(survey) = self.surveys.get_mut(node) else { return Ok(()) };
        let (chance, is_first) = (self.chances[node], !survey.is_complete);
        let seen = (node, self.servers[node].listing.known_until, tick(self.now));
        let ending =
            self.servers[node].take_listed(self.host, &self.settings, self.now, |item| {
                let hashed = pool.hashed(&item.key);
                if is_first && !item.key.starts_with(OWN_PREFIX.as_bytes()) {
                    survey.listed += 1;
                    survey.left_alone += u64::from(hashed.is_none());
                }
                let Some(route) = hashed.map(|hashed| pool.route(hashed)) else { return };
                if !is_reachable(&item.key) {
                    survey.unreachable += u64::from(is_first && route.only_ring_at(node).is_some());
                    return;
                } else if is_first {
                    survey.count(pool, node, chance, item, &route);
                }
                if !self.options.is_dry || self.options.mode == Mode::Finish {
                    sync.note_listed(pool, seen, item, &route, is_first.then_some(clearing));
                }
            })?;
        match ending {
            Some(true) => survey.is_complete = true,
            Some(false) if is_first => *survey = Survey::default(),
            _ => {}
        }
        if ending.is_some() {
            self.begin_listings();
        }
        Ok(())
    }

    /// A server is listed at the start, and after a gap in its log.
    pub fn begin_listings(&mut self) {
        let mut running =
            self.servers.iter().filter(|server| server.listing.attempt.is_some()).count();
        let doubt_of = |(node, server): (Node, &Server)| {
            server.epoch.last_doubt(OLD).filter(|_| self.pool.is_in_own_part(node))
        };
        let old_side_doubt = self.used_servers().filter_map(doubt_of).max();
        for node in (0..self.surveys.len()).filter(|&node| self.pool.is_used(node)) {
            let (server, is_first) = (&mut self.servers[node], !self.surveys[node].is_complete);
            let (listing, last_gap) = (&mut server.listing, server.epoch.last_gap);
            if listing.attempt.is_some() {
                continue;
            }
            let is_ours = self.pool.part.of == 1 || self.pool.may_hold(OLD, node);
            // An item that only another part's server has can be stale only after a doubt about ours.
            if listing.skipped_since.is_some()
                && listing.skipped_since <= old_side_doubt
                && self.pool.may_hold(NEW, node)
            {
                (listing.covered_gap, listing.known_until) = (None, 0);
            } else if !is_ours && !is_first && listing.is_needed(last_gap) {
                (listing.covered_gap, listing.known_until) =
                    (Some(last_gap), server.epoch.log_complete_until);
                listing.skipped_since.get_or_insert(tick(self.now));
            }
            let is_due = match self.sync.goal {
                Some(goal) if listing.known_until < goal => tick(self.now) > goal,
                goal => {
                    goal.is_none()
                        && self.sync.sweeps_in_background
                        && self.now >= listing.pause_ends
                }
            };
            // One that began in the very tick of a gap would not make up for it.
            let is_wanted = (is_first || (is_due && listing.is_needed(last_gap)))
                && (tick(self.now) > last_gap || !server.is_watched() || is_first);
            if is_wanted && server.is_up() && running < MOST_LISTINGS {
                running += 1;
                if is_first {
                    self.surveys[node] = Survey::default();
                }
                server.begin_listing(self.host, &self.settings, false, self.now);
            }
        }
    }
}
