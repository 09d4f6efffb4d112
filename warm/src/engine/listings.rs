//! Listing each server's items, for the survey and for the links.

use super::state::{Engine, Listed, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::markers::marker;
use crate::phase::Phase;
use crate::pool::Node;
use crate::server::listing::Outcome;
use crate::survey::Survey;
use crate::survey::leftovers::{Leftovers, Treatment};
use crate::sync::context::Context;
use crate::sync::intake::Sighting;
use crate::wire;
use crate::wire::request::is_reachable;

/// More at once would only make each slower, and an old memcached holds a lock while it waits for us.
const MOST_LISTINGS: usize = 16;

impl<H: Host> Engine<'_, H> {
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
