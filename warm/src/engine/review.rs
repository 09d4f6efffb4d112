//! The round in which the run takes stock: of its doubts, its pairs, its clients and its readiness.

use std::time::Duration;

use super::reporter::{Count, Once};
use super::state::Engine;
use super::verdict::{NewRing, verdict};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::phase::Phase;
use crate::pool::Node;
use crate::server::{Server, Watch};
use crate::side::{NEW, OLD, SIDES};
use crate::time::{LISTENING, millis, seconds, tick};
use crate::usage::InUse;

/// With more lag than this, a follower is not ready.
const LOW_LAG: Duration = seconds(1);
const WRONG_RING_MEMORY: Duration = seconds(4);
const HOLDS_INTERVAL: Duration = millis(250);
const MOST_CLIENTS_IN_MARKER: usize = 8;
/// So many changed copies are no edits by hand.
const FEWEST_CHANGES_OF_A_SWITCH: u64 = 3;
/// A few keys come into doubt in any busy change. More than one in this many means lost copies.
const MOST_BARRED: u64 = 20;

impl<H: Host> Engine<'_, H> {
    pub(super) fn review(&mut self) {
        self.review_clients();
        self.pool.nodes().for_each(|node| self.judge_doubts(node));
        self.begin_listings();
        let (sync, mut context) = self.sync_in_context();
        sync.run_timers(&mut context);
        self.advance_checkpoints();
        self.check_copies();
        let is_ready = match self.phase {
            Phase::Following => self.is_following() && self.is_ready(),
            phase => phase.ends_on() == Some(NEW),
        };
        self.report(is_ready);
        self.update_marker(is_ready);
    }

    fn review_clients(&mut self) {
        let is_heard = |server: &Server| {
            let is_timely =
                server.lag(self.now) <= 2 * LOW_LAG && !server.was_clock_just_set(self.now);
            server.is_up() && server.is_watched() && is_timely
        };
        if !self.needed_servers().all(|(_, server)| is_heard(server)) {
            self.usage.note_deaf(self.now);
        }
        let is_unwatched =
            self.needed_servers().any(|(_, server)| matches!(server.watch(), Watch::Refused(_)));
        let mut peers = self.claim.iter().flat_map(|claim| claim.peers().values());
        // With --force, the operator says that the other parts' switch is past.
        let is_starting_again = self.options.is_forced && !self.phase.has_been_ready();
        let is_switch_shown = (!is_starting_again && peers.any(|peer| peer.marker.has_switched))
            || self.sync.figures().unheard_changes >= FEWEST_CHANGES_OF_A_SWITCH;
        // Clients that have gone back may switch again, and that would be unheard too.
        let may_have_switched = (is_unwatched && self.phase.has_been_ready())
            || (is_switch_shown && !self.usage.has_switched());
        if may_have_switched && self.phase.ends_on().is_none() {
            self.usage.assume_switch(self.now);
        }
        self.usage.run_timers(self.now);
        if self.now >= self.timers.holds {
            self.timers.holds = self.now + HOLDS_INTERVAL;
            self.usage.holds_mut().forget_closed(|node, id| self.servers[node].clients().peer(id));
        }
        if self.phase == Phase::Copying
            && self.usage.has_heard(NEW)
            && self.reporter.is_new(Once::SwitchedEarly)
        {
            let now = self.tick();
            for server in &mut self.servers {
                server.epoch_mut().doubts_mut(NEW).withdraw_excuses(now);
            }
            self.sync.look_again(now);
            self.warn(Reason::SwitchedEarly);
        }
    }

    pub(super) fn judge_doubts(&mut self, node: Node) {
        let new_ring = if !self.phase.has_been_ready() {
            NewRing::NotAllowed
        } else if self.decision.is_some() || self.sync.figures().unheard_changes > 0 {
            NewRing::Suspected
        } else {
            NewRing::Allowed
        };
        let server = &mut self.servers[node];
        for ring in SIDES {
            if let Some(period) = server.epoch().doubts(ring).undecided() {
                let verdict = verdict(ring, period, server, &self.usage, new_ring, self.now);
                server.epoch_mut().doubts_mut(ring).decide(verdict);
            }
            let last_gap = server.epoch().last().gap;
            if self.usage.was_in_use_since(ring, last_gap) {
                server.epoch_mut().doubts_mut(ring).note_gap(last_gap);
            }
        }
    }

    fn advance_checkpoints(&mut self) {
        let Some(claim) = &mut self.claim else { return };
        let Some(taken) = claim.checkpoint_taken() else { return };
        let is_listed =
            self.needed.iter().all(|&node| self.servers[node].listing().known_until() >= taken);
        if is_listed && self.sync.pairs().iter().all(|pair| pair.has_reached(taken)) {
            claim.advance_checkpoints();
            self.servers.iter_mut().for_each(|server| server.epoch_mut().note_settled(taken));
            if self.phase == Phase::Following {
                claim.take_checkpoints(&self.servers, tick(self.now));
            }
        }
    }

    /// Whether many keys have lost their copies for good, and some clients are yet to switch.
    pub(super) fn lacks_copies(&self) -> bool {
        let links: u64 = self.sync.pairs().iter().map(|pair| pair.count_links() as u64).sum();
        let most = (links / MOST_BARRED).max(FEWEST_CHANGES_OF_A_SWITCH);
        self.usage.is_in_use(OLD) && self.sync.figures().barred > most
    }

    /// Clients in mid-rollout need a follower whatever is missing. So missing copies keep a run from
    /// following only while every client is on the old ring.
    fn lacks_copies_before_rollout(&self) -> bool {
        let is_on_old_ring = self.usage.in_use() == InUse::Old
            || (self.usage.has_heard(OLD) && !self.usage.has_heard(NEW));
        is_on_old_ring && self.lacks_copies()
    }

    /// A run that cannot make its copies stops, unless clients may be switching already.
    fn check_copies(&mut self) {
        let patience = self.options.timeout.max(2 * LISTENING);
        let has_waited =
            self.sync.withheld_since().is_some_and(|since| self.now - since > patience);
        let lacks_copies = match self.is_following() {
            true => self.lacks_copies(),
            false => self.lacks_copies_before_rollout(),
        };
        let is_stuck = self.decision.is_none()
            && matches!(self.phase, Phase::Copying | Phase::Following)
            && (has_waited || lacks_copies);
        if !is_stuck || !self.reporter.is_new(Once::CopiesMissing) {
            return;
        }
        if self.is_following() {
            self.warn(Reason::CopiesMissing);
        } else {
            self.stop.push(Reason::CopiesMissing);
        }
    }

    /// How long a write may now take to reach its other server.
    fn lag(&self) -> Duration {
        let log_lag = self.needed_servers().map(|(_, server)| server.lag(self.now)).max();
        log_lag.unwrap_or_default() + self.sync.lag(self.now)
    }

    /// Whether the copies are there, and writes reach them promptly.
    pub fn is_keeping_up(&self) -> bool {
        let has_copies = self
            .sync
            .pairs()
            .iter()
            .all(|pair| !pair.is_overdue() && pair.withheld_since().is_none());
        let may_be_flushing =
            self.needed_servers().any(|(_, server)| server.epoch().may_be_flushing(self.tick()));
        self.is_whole()
            && has_copies
            && !may_be_flushing
            && self.lag() < LOW_LAG
            && !self.lacks_copies_before_rollout()
    }

    fn is_ready(&self) -> bool {
        self.is_keeping_up()
            && !self.lacks_copies()
            && !self.usage.wrong_ring().was_heard_within(WRONG_RING_MEMORY, self.now)
    }

    pub fn wrong_ring(&self) -> Reason {
        let wrong_ring = self.usage.wrong_ring();
        let samples = wrong_ring.samples().map(|(key, node)| (key.to_vec(), self.pool.name(node)));
        Reason::WrongRing { clients: wrong_ring.clients(), samples: samples.collect() }
    }

    pub fn warn_of_refusals(&mut self) {
        for (node, refusals) in self.sync.take_refusals() {
            let server = self.pool.name(node);
            self.warn(Reason::ItemsRefused {
                server,
                items: refusals.items,
                answer: refusals.answer,
            });
        }
    }

    fn report(&mut self, is_ready: bool) {
        let was_ready = self.claim.as_ref().is_some_and(|claim| claim.marker().traffic.ready);
        let is_due = self.reporter.is_due(self.now);
        match self.reporter.following_since() {
            Some(_) if is_due || is_ready != was_ready => self.show_status(is_ready, was_ready),
            None if is_due => self.show_progress(),
            _ => {}
        }
    }

    fn show_status(&mut self, is_ready: bool, was_ready: bool) {
        self.reporter.note_status(self.now);
        // The first such requests end the readiness. By the next status there are enough to find their dialect.
        if is_ready == was_ready
            && self.usage.wrong_ring().was_heard()
            && self.reporter.is_new(Once::WrongRing)
        {
            self.warn(self.wrong_ring());
        }
        let mut traffic = self.usage.take_traffic();
        traffic.ready = is_ready;
        traffic.lag_seconds = self.lag().as_secs_f64();
        let sweep =
            self.sync.pairs().iter().map(|pair| pair.sweep_duration()).max().unwrap_or_default();
        self.host.emit(Event::Status { traffic: traffic.clone(), sweep });
        if was_ready && self.is_whole() && self.lag() >= LOW_LAG {
            self.warn(Reason::Behind { lag: self.lag() });
        }
        self.warn_of_refusals();
        let since = self.reporter.following_since().map(tick);
        let dropping = self
            .needed_servers()
            .find(|(_, server)| Some(server.epoch().last().dropped_line) > since);
        if let Some(node) = dropping.map(|(node, _)| node)
            && self.reporter.is_new(Once::LinesDropped)
        {
            self.warn(Reason::LinesDropped { server: self.pool.name(node) });
        }
        if let Some(claim) = &mut self.claim {
            traffic.keep_clients(MOST_CLIENTS_IN_MARKER);
            traffic.ready = was_ready;
            claim.marker_mut().traffic = traffic;
        }
    }

    fn show_progress(&mut self) {
        let count = match self.survey().filter(|survey| !survey.is_complete()) {
            Some(survey) => {
                let total =
                    self.needed_servers().map(|(_, server)| server.epoch().counters().items).sum();
                Count::Listed { done: survey.listed(), total }
            }
            None => {
                let left = self.sync.pairs().iter().map(|pair| pair.unswept()).sum();
                Count::Swept { in_all: self.sync.figures().swept_links, left }
            }
        };
        if let Some(event) = self.reporter.progress(count, self.now) {
            self.host.emit(event);
        }
    }

    /// Others act on these fields, so a change to them goes out at once.
    pub(super) fn update_marker(&mut self, is_ready: bool) {
        let Some(claim) = &mut self.claim else { return };
        let in_use = match self.phase.ends_on() {
            Some(_) => self.usage.in_use(),
            None => self.usage.in_use_since(claim.settled_until()),
        };
        let marker = claim.marker_mut();
        let is_ready = is_ready && !marker.has_ended;
        let has_changed = marker.phase != self.phase
            || marker.has_switched != self.usage.has_switched()
            || marker.in_use != Some(in_use)
            || marker.traffic.ready != is_ready;
        marker.phase = self.phase;
        marker.has_switched = self.usage.has_switched();
        marker.in_use = Some(in_use);
        marker.traffic.ready = is_ready;
        if has_changed {
            claim.beat(self.now);
        }
    }
}
