//! Finding where the change stands, and taking up what the last run left.

use std::collections::BTreeMap;

use super::connect::{Markers, has_hung_up, read_markers};
use super::guards::{Permit, permit};
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::markers::marker::{FORMAT, Marker, StoredMarker};
use crate::notice::Reason;
use crate::options::Mode;
use crate::phase::Phase;
use crate::pool::Node;
use crate::scope::Scope;
use crate::side::{NEW, OLD, SIDES};
use crate::survey::leftovers::Arrivals;
use crate::sync::state::{CasBounds, EarlierRun};
use crate::time::millis;
use crate::usage::InUse;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The two files place every key alike.
    NothingMoves,
    Afresh,
    Resumed,
}

/// Where a change stands before this run.
pub struct Start {
    pub kind: Kind,
    pub arrivals: Arrivals,
    pub markers: Markers,
    /// This part's last marker, if an earlier run of this change has left items.
    pub last: Option<Marker>,
    /// The marker with which we shall claim the change.
    pub marker: Marker,
}

impl Start {
    pub fn was_finishing(&self) -> bool {
        self.kind == Kind::Resumed && self.marker.phase.ends_on() == Some(NEW)
    }

    /// The same change from its beginning, as the next generation.
    pub fn afresh<H: Host>(mut self, engine: &Engine<'_, H>) -> Self {
        let first = Marker { generation: self.marker.generation + 1, ..Marker::default() };
        self.marker = own_marker(engine, first);
        self.kind = Kind::Afresh;
        self.arrivals = Arrivals::Discarded;
        self
    }

    /// The last marker as that server holds it.
    pub fn last_on(&self, node: Node) -> Option<&StoredMarker> {
        let last = self.last.as_ref()?;
        let found = self.markers.found.get(&(node, last.part.number));
        found.filter(|found| found.marker.generation == last.generation)
    }
}

pub async fn find_start<H: Host>(engine: &mut Engine<'_, H>) -> Result<Start, Stop> {
    let options = engine.options();
    let rings = engine.pool().fingerprints();
    let markers = if rings[OLD] == rings[NEW] {
        read_markers(engine).await?
    } else {
        await_markers(engine).await?
    };
    let mut start = Start {
        kind: Kind::Afresh,
        arrivals: Arrivals::Unexplained,
        markers,
        last: None,
        marker: Marker::default(),
    };
    if rings[OLD] == rings[NEW] {
        start.kind = Kind::NothingMoves;
        let mut scope = options.scope.clone();
        scope.leave_sessions();
        engine.set_scope(scope);

        return Ok(start);
    } else if let Some(node) = start.markers.unknown.filter(|_| !options.is_forced) {
        return Err(vec![Reason::UnknownMarker { server: engine.pool().name(node) }]);
    }
    let parts: Vec<&Marker> = start.markers.parts.values().map(|part| &part.marker).collect();
    let mut marker = match permit(&parts, &rings, options)
        .map_err(|reason| faults_or(engine, reason))?
    {
        Permit::Resume(last) => {
            start.kind = Kind::Resumed;
            start.arrivals = Arrivals::Current;
            start.last = Some((*last).clone());
            Marker { term: last.term + 1, ..*last }
        }
        Permit::Begin(generation) => {
            // An abort has deleted its copies, so it explains nothing.
            let has_left_items = |part: &&&Marker| {
                let is_own = part.part == options.part || part.part.of != options.part.of;
                part.rings == rings && is_own && part.phase != Phase::Ended(OLD)
            };
            start.last = parts.iter().find(has_left_items).map(|&last| last.clone());
            if start.last.is_some() {
                start.arrivals = Arrivals::Discarded;
            }
            let same_generation = start.last.as_ref().filter(|last| last.generation == generation);
            let term = same_generation.map_or(0, |last| last.term + 1);
            let kept = same_generation.filter(|_| !options.is_forced).cloned().unwrap_or_default();
            // Even --force must not trust the items of a server that clients have passed over.
            let mut rerouted = same_generation.map_or(Vec::new(), |last| last.rerouted.clone());
            if let Some(last) = same_generation.filter(|_| options.is_forced) {
                rerouted.extend_from_slice(&last.scope.down);
            }
            Marker { generation, term, scope: kept.scope, rerouted, ..Marker::default() }
        }
    };
    let scope = scope_of_run(engine, &marker)?;
    let is_rerouted =
        |name: &&String| scope.down.contains(name) != marker.scope.down.contains(name);
    let rerouted: Vec<String> =
        scope.down.iter().chain(&marker.scope.down).filter(is_rerouted).cloned().collect();
    marker.rerouted.extend(rerouted);
    engine.set_scope(scope);
    start.marker = own_marker(engine, marker);
    Ok(start)
}

/// Reads the markers, once no other run is live that would be in our way.
async fn await_markers<H: Host>(engine: &mut Engine<'_, H>) -> Result<Markers, Stop> {
    let options = engine.options();
    let rings = engine.pool().fingerprints();
    let is_in_our_way = |stored: &&StoredMarker| {
        let theirs = &stored.marker;
        let is_peer = theirs.rings == rings
            && theirs.part.of == options.part.of
            && theirs.part != options.part;
        stored.is_live && !is_peer && !options.is_dry
    };
    let mut first_serials: BTreeMap<String, u64> = BTreeMap::new();
    let mut gone: Vec<(String, u64)> = Vec::new();
    loop {
        let markers = read_markers(engine).await?;
        let mut live = markers.parts.values().filter(is_in_our_way).map(|stored| &stored.marker);
        let Some(theirs) = live.find(|theirs| !gone.contains(&(theirs.id.clone(), theirs.serial)))
        else {
            return Ok(markers);
        };
        if has_hung_up(engine, &markers, theirs).await? {
            gone.push((theirs.id.clone(), theirs.serial));
            continue;
        }
        // The last heartbeat of a run that has just died may still be on its way.
        if theirs.serial > *first_serials.entry(theirs.id.clone()).or_insert(theirs.serial) + 1 {
            let is_divided_otherwise = theirs.rings == rings && theirs.part.of != options.part.of;
            return Err(vec![match is_divided_otherwise {
                true => Reason::OtherParts { count: theirs.part.of },
                false => Reason::AlreadyRunning { by: theirs.origin() },
            }]);
        }
        engine.begin_task("waiting for the last run's heartbeat to lapse");
        let until = engine.now() + millis(250);
        engine.until(|engine| engine.now() >= until).await?;
    }
}

/// A run that began at the same time has made copies, and its deploy may have switched the clients.
pub async fn blame_other_run<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    stop: Stop,
) -> Stop {
    if !matches!(stop[..], [Reason::SwitchedUnwarmed { .. } | Reason::Unexplained(_)]) {
        return stop;
    }
    let Ok(markers) = read_markers(engine).await else { return stop };
    let number = engine.pool().part().number;
    let earlier = start.markers.parts.get(&number).map(|stored| &stored.marker.id);
    match markers.parts.get(&number) {
        Some(stored) if stored.is_live && Some(&stored.marker.id) != earlier => {
            vec![Reason::AlreadyRunning { by: stored.marker.origin() }]
        }
        _ => stop,
    }
}

/// Markers that say no may be out of date if the servers with newer ones cannot be reached.
fn faults_or<H: Host>(engine: &Engine<'_, H>, reason: Reason) -> Stop {
    let faults = engine.faults_among(&engine.pool().used_nodes());
    if reason == Reason::NoChange && !faults.is_empty() { faults } else { vec![reason] }
}

/// The options' scope with the marker's. A server that was left out and is up again is taken back.
fn scope_of_run<H: Host>(engine: &Engine<'_, H>, last: &Marker) -> Result<Scope, Stop> {
    let options = engine.options();
    let is_up = |name: &String| {
        engine.pool().node_named(name).is_some_and(|node| engine.server(node).is_up())
    };
    let has_work = last.phase != Phase::Ended(NEW) || matches!(options.mode, Mode::End(_));
    if let Some(server) = options.scope.down.iter().find(|name| is_up(name) && has_work) {
        return Err(vec![Reason::NotDown { server: server.clone() }]);
    }
    let mut scope = options.scope.clone();
    scope.merge(&last.scope);
    scope.leave_sessions();
    scope.down.retain(|name| !is_up(name) && engine.pool().node_named(name).is_some());
    Ok(scope)
}

/// What `last` says of the change, as this run's marker.
fn own_marker<H: Host>(engine: &Engine<'_, H>, last: Marker) -> Marker {
    let identity = engine.identity();
    Marker {
        format: FORMAT,
        id: identity.run.clone(),
        rings: engine.pool().fingerprints(),
        scope: engine.pool().scope().clone(),
        part: engine.pool().part(),
        generation: last.generation,
        term: last.term,
        user: identity.user.clone(),
        host: identity.host.clone(),
        began: identity.started,
        phase: last.phase,
        rerouted: last.rerouted,
        ..Marker::default()
    }
}

/// Opens the logs. Requests may still arrive by earlier runs' connections, and are no client's.
pub async fn open_logs<H: Host>(engine: &mut Engine<'_, H>, start: &Start) -> Result<(), Stop> {
    for (&(node, _), stored) in &start.markers.found {
        engine.server_mut(node).clients_mut().note_earlier_run(&stored.marker.connections);
    }
    engine.open_logs().await
}

/// Takes up the last run's checkpoints, and what it knew of the clients. The logs must be open.
pub fn resume<H: Host>(engine: &mut Engine<'_, H>, start: &Start) {
    let Some(last) = &start.last else { return };
    let now = engine.now();
    let tick = engine.tick();
    let in_use = last.in_use.unwrap_or(if last.has_switched { InUse::Both } else { InUse::Old });
    engine.usage_mut().resume(in_use, last.has_switched, now);
    // Clients of the new ring may have used a server that has died since, and nobody heard them.
    if engine.options().mode == Mode::End(NEW) && !start.marker.rerouted.is_empty() {
        engine.usage_mut().assume_switch(now);
    }
    // To end a change again is to clear up after a client that was late.
    engine.set_phase(last.phase.ends_on().map_or(last.phase, Phase::Ending));
    let mut bounds = Vec::new();
    for node in engine.pool().nodes() {
        let found = start.last_on(node);
        let checkpoint = found.and_then(|found| found.marker.checkpoint);
        engine.server_mut(node).epoch_mut().resume(checkpoint.map(|it| it.counters), tick);
        bounds.push(cas_bounds(engine, node, found, last));
        let Some(found) = found else { continue };
        for ring in SIDES {
            for (id, peer) in engine.server(node).clients().find_all(&found.marker.holds[ring]) {
                engine.usage_mut().holds_mut().note_moved_key(node, id, &peer, ring);
            }
        }
    }
    let had_switched = last.has_switched;
    let had_been_ready = last.phase.has_been_ready();
    engine.sync_mut().resume(EarlierRun { bounds, had_switched, had_been_ready });
}

fn cas_bounds<H: Host>(
    engine: &Engine<'_, H>,
    node: Node,
    found: Option<&StoredMarker>,
    last: &Marker,
) -> CasBounds {
    let process = engine.server(node).epoch().process();
    let checkpoint = found.and_then(|found| found.marker.checkpoint);
    let settled = checkpoint.filter(|it| it.counters.process() == process).map_or(0, |it| it.cas);
    // A run that ended in good order wrote its marker last of all.
    let final_marker = found.filter(|found| found.marker.id == last.id && found.marker.has_ended);
    let own = match final_marker {
        Some(found) => found.cas,
        None if last.phase.ends_on().is_some() && last.has_ended => 0,
        None => u64::MAX,
    };
    CasBounds { process, settled, own }
}
