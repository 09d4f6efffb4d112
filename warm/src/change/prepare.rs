//! All that comes before a run's first write: finding where the change stands, taking up what the
//! last run left, and claiming the change.

use std::collections::BTreeSet;

use super::connect::Markers;
use super::guards::{Start, start_of};
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::{self, FORMAT, Marker, StoredMarker};
use crate::notice::Reason;
use crate::options::Mode;
use crate::report::Stage;
use crate::side::{NEW, OLD, SIDES};
use crate::sync::state::CasBounds;
use crate::time::millis;
use crate::wire::SAFE_TO_SUSPEND;

/// Where a change stands before this run.
pub struct StartState {
    pub start: Start,
    pub markers: Markers,
    /// The marker with which we shall claim it.
    pub marker: Marker,
}

impl<H: Host> Engine<'_, H> {
    pub fn rings(&self) -> [String; 2] {
        SIDES.map(|side| self.pool.placement.fingerprint(side).into())
    }

    pub fn is_idle(&self) -> bool {
        self.rings()[OLD] == self.rings()[NEW]
    }

    /// Reads the markers, once no other run is live that would be in our way.
    async fn await_markers(&mut self) -> Result<Markers, Stop> {
        let mut first_seen = None;
        loop {
            let markers = self.read_markers().await?;
            let blocks_this_run = |stored: &&StoredMarker| {
                let theirs = &stored.marker;
                let is_peer = theirs.rings == self.rings()
                    && theirs.part.of == self.pool.part.of
                    && theirs.part != self.pool.part;
                stored.is_live && !is_peer && !self.options.is_dry
            };
            let Some(StoredMarker { marker: theirs, .. }) =
                markers.parts.values().find(blocks_this_run)
            else {
                return Ok(markers);
            };
            let beat = (theirs.id.clone(), theirs.serial);
            // The last heartbeat of a run that has just died may still be on its way.
            if first_seen.get_or_insert(beat.clone()).0 != beat.0
                || first_seen.as_ref().is_some_and(|first| beat.1 > first.1 + 1)
            {
                return Err(vec![match theirs.part.of {
                    count if theirs.rings == self.rings() && count != self.pool.part.of => {
                        Reason::OtherParts { count }
                    }
                    _ => Reason::AlreadyRunning { by: Some(theirs.origin()) },
                }]);
            }
            self.begin_task("waiting for the last run's heartbeat to lapse");
            let until = self.now + millis(250);
            self.until(|engine| engine.now >= until).await?;
        }
    }

    pub async fn find_start_state(&mut self) -> Result<StartState, Stop> {
        let is_survey = self.options.mode == Mode::Survey;
        self.connect(&self.options.scope.down).await?;
        let markers = if is_survey { Markers::default() } else { self.await_markers().await? };

        let parts: Vec<&Marker> = markers.parts.values().map(|part| &part.marker).collect();
        let start = match is_survey
            || (self.is_idle() && !parts.iter().any(|part| part.rings == self.rings()))
        {
            true => Start::Afresh(0),
            false => start_of(&parts, &self.rings(), self.options)
                .map_err(|reason| self.faults_or(reason))?,
        };

        let mut marker = match &start {
            Start::Resume(last) => Marker { term: last.term + 1, ..(**last).clone() },
            &Start::Afresh(generation) => {
                let own = parts
                    .iter()
                    .find(|part| part.generation == generation && part.part == self.pool.part);
                let (term, has_cleared_share) =
                    own.map_or((0, false), |own| (own.term + 1, own.has_cleared_share));
                let rerouted = own.map(|own| own.rerouted.clone()).unwrap_or_default();
                Marker { generation, term, has_cleared_share, rerouted, ..Marker::default() }
            }
            Start::Finished => Marker::default(),
        };
        let known_down = marker.scope.down.clone();
        let mut scope = self.options.scope.clone();
        scope.merge(&marker.scope);
        for peer in parts
            .iter()
            .filter(|part| part.generation == marker.generation && part.part != self.pool.part)
        {
            scope.merge(&peer.scope);
            marker.has_switched |= peer.has_switched;
        }
        let is_up = |name: &String| {
            self.pool
                .node_named(name)
                .is_some_and(|node| self.servers[self.pool.canonical[node]].is_up())
        };
        if let Some(server) = self
            .options
            .scope
            .down
            .iter()
            .find(|name| is_up(name))
            .filter(|_| !matches!(start, Start::Finished))
        {
            return Err(vec![Reason::NotDown { server: server.clone() }]);
        }
        scope.down.retain(|name| !is_up(name) && self.pool.node_named(name).is_some());
        let rerouted = BTreeSet::from_iter(&scope.down)
            .symmetric_difference(&BTreeSet::from_iter(&known_down))
            .map(|&name| name.clone())
            .collect::<Vec<_>>();
        marker.rerouted.extend(rerouted);
        (self.pool.scope, marker.scope) = (scope.clone(), scope);
        self.pool.renew();
        marker = Marker {
            format: FORMAT,
            id: self.identity.run.clone(),
            rings: self.rings(),
            part: self.pool.part,
            serial: 0,
            user: self.identity.user.clone(),
            host: self.identity.host.clone(),
            began: self.identity.started,
            has_ended: false,
            traffic: Default::default(),
            quiet: [false; 2],
            is_unwatched: false,
            ..marker
        };
        Ok(StartState { start, markers, marker })
    }

    /// Markers that say no may be out of date if the servers with newer ones cannot be reached.
    fn faults_or(&self, reason: Reason) -> Stop {
        let faults = self.faults();
        if matches!(reason, Reason::NoFirstPass) && !faults.is_empty() {
            faults
        } else {
            vec![reason]
        }
    }

    /// From here on, all servers are needed.
    pub async fn open_logs(&mut self, state: &StartState) -> Result<(), Stop> {
        self.until(|engine| {
            engine.used_servers().all(|(_, server)| server.is_up() || server.fault.is_some())
        })
        .await?;
        if !self.is_whole() {
            return Err(self.faults());
        } else if self.pool.homes(NEW, b"", &self.pool.is_down).is_empty() {
            return Err(vec![Reason::NoServerLeft]);
        }
        self.waits_for_lost_servers = false;
        let own_key = marker::key(&self.pool.scope, self.pool.part.number);
        for (&(node, part), stored) in &state.markers.found {
            let theirs = &stored.marker;
            self.servers[node].clients.note_other_run(
                &theirs.connections,
                !stored.is_live || part == self.pool.part.number,
            );
            if theirs.format == FORMAT && marker::key(&self.pool.scope, part) == own_key {
                self.leases[node].cas = Some(stored.cas);
            }
        }
        if self.used_servers().any(|(_, server)| server.epoch.counters().version < SAFE_TO_SUSPEND)
        {
            self.warn(Reason::DoNotSuspend);
        }
        self.watch().await
    }

    pub(super) async fn watch(&mut self) -> Result<(), Stop> {
        let is_survey = self.options.mode == Mode::Survey;
        for node in self.pool.used_nodes() {
            let is_needed = self.pool.may_hold(NEW, node) || self.pool.is_in_own_part(node);
            if is_needed && !self.servers[node].wants_log && !is_survey {
                self.servers[node].watch(self.host, &self.settings, self.now);
            }
        }
        self.probe_faster();
        self.until(Self::is_whole).await?;
        for node in self.pool.used_nodes() {
            if let Some(answer) = self.servers[node].log_refusal.clone() {
                self.warn(Reason::Unwatched { server: self.pool.name(node), answer });
            }
        }
        Ok(())
    }

    /// Takes up the checkpoints of the last run, whose marker is `last`.
    pub fn resume_from(&mut self, state: &StartState, last: &Marker) {
        let now = self.tick();
        let mut bounds = vec![CasBounds { settled: 0, last_marker: u64::MAX }; self.servers.len()];
        for node in self.pool.used_nodes() {
            let found = state.markers.found.get(&(node, last.part.number));
            let found = found.filter(|it| it.marker.generation == last.generation);
            let checkpoint = found.and_then(|it| it.marker.checkpoint);
            let epoch = &mut self.servers[node].epoch;
            epoch.resume(checkpoint.map(|it| it.counters), now);
            // Which originals the last run had barred is not known.
            if last.stage != Stage::Finished {
                epoch.doubt_side(NEW, 0, now);
            }
            bounds[node].settled = checkpoint.map_or(0, |it| it.cas);
            if let Some(found) = found
                && found.marker.id == last.id
                && !epoch.counters().may_have_renumbered()
            {
                bounds[node].last_marker = found.cas;
            }
            self.leases[node].checkpoint = checkpoint;
        }
        self.sync.cas_bounds = bounds;
        self.sync.was_copying = last.stage < Stage::Copied;
    }

    /// What the logs have told so far goes with them.
    pub(super) fn forget_links(&mut self) {
        self.sync.forget_links();
        self.servers.iter_mut().for_each(|server| server.epoch.end());
    }

    /// Makes the change ours, before anything else is written. Of two runs that begin at once, the
    /// one that takes the first server goes on.
    pub async fn claim(&mut self, state: &StartState) -> Result<(), Stop> {
        let nodes = self.pool.used_nodes();
        self.marker = Some(Marker { scope: self.pool.scope.clone(), ..state.marker.clone() });
        for count in [1, nodes.len()] {
            self.marked_nodes = nodes[..count].to_vec();
            self.announce(|_| {}).await?;
        }
        self.read_markers().await?.parts.into_values().for_each(|stored| self.note_peer(stored));
        self.turn().await?;
        if self.usage.has_heard_new_ring {
            self.note_switch();
        }
        Ok(())
    }
}
