//! Copying, and then following until the clients have switched.

use crate::engine::state::{Engine, OnLostServer, Stop};
use crate::host::Host;
use crate::markers::marker::{StoredMarker, Vote};
use crate::notice::Reason;
use crate::phase::Phase;
use crate::side::{NEW, Side, other};
use crate::sync::state::Task;
use crate::time::LISTENING;

/// Returns once clients may switch.
pub async fn copy<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    // Before anyone may switch, a lost server is best reported by ending.
    if engine.phase().has_been_ready() {
        engine.set_on_lost_server(OnLostServer::Wait);
        // Which ring is in use now decides what the time between the two runs may have cost.
        let until = engine.needed_servers().map(|(_, server)| server.log_began() + LISTENING).max();
        engine.until(|engine| Some(engine.now()) >= until || engine.usage().has_heard(NEW)).await?;
    }
    engine.begin_task("copying");
    let listed = engine.needed_servers().map(|(_, server)| server.listing().known_until()).min();
    let now = engine.tick();
    engine.sync_mut().begin(Task::Settle, now);
    engine.settle_until(listed.unwrap_or(now)).await?;
    engine.begin_task("catching up");
    engine.settle_all().await?;
    engine.catch_up_with_logs().await?;
    while !engine.is_keeping_up() {
        engine.next_round().await?;
    }
    engine.set_phase(Phase::Following);
    engine.set_on_lost_server(OnLostServer::Wait);
    engine.take_checkpoints();
    warn_of_keys_left_behind(engine);
    let pool = engine.pool();
    if !pool.scope().down.is_empty()
        && !pool.sample(100 * pool.nodes().len() as u64).any(|route| route.is_moved())
    {
        engine.warn(Reason::RingsAlike);
    }
    engine.announce_following().await
}

pub fn warn_of_keys_left_behind<H: Host>(engine: &mut Engine<'_, H>) {
    engine.warn_of_refusals();
    let unreachable = engine.survey().map(|survey| survey.unreachable_keys(engine.pool()));
    unreachable.into_iter().flatten().for_each(|reason| engine.warn(reason));
}

/// Whether no request for `--quiet-for` stands against ending on that ring.
pub fn is_quiet<H: Host>(engine: &Engine<'_, H>, ring: Side) -> bool {
    let quiet_for = engine.options().quiet_for;
    let is_wrong_ring_heard =
        ring == NEW && engine.usage().wrong_ring().was_heard_within(quiet_for, engine.now());
    engine.is_whole()
        && engine.usage().is_silent(other(ring), quiet_for, engine.now())
        && !is_wrong_ring_heard
}

/// Whether a client that has used the other ring is still connected.
pub fn is_held<H: Host>(engine: &Engine<'_, H>, ring: Side) -> bool {
    // Before the switch, the new ring's only requests are a monitor's.
    engine.usage().holds().is_held(other(ring)) && (ring == NEW || engine.usage().has_switched())
}

/// Whether requests show that every client has used that ring for `--quiet-for`.
pub fn is_shown<H: Host>(engine: &Engine<'_, H>, ring: Side) -> bool {
    engine.usage().is_alone(ring, engine.options().quiet_for, engine.now())
}

pub fn holders<H: Host>(engine: &Engine<'_, H>, ring: Side) -> Reason {
    let clients = engine.usage().holds().peers(other(ring)).map(|(_, peer)| peer.to_string());
    Reason::ConnectionsHeld { ring: other(ring), clients: clients.collect() }
}

/// The other parts of which that is not known.
pub fn parts_without<H: Host>(
    engine: &Engine<'_, H>,
    holds: impl Fn(&StoredMarker) -> bool,
) -> Vec<u8> {
    let part = engine.pool().part();
    let peer = |number: &u8| engine.claim().and_then(|claim| claim.peers().get(number));
    (1..=part.of)
        .filter(|number| *number != part.number && !peer(number).is_some_and(&holds))
        .collect()
}

fn own_vote<H: Host>(engine: &Engine<'_, H>) -> Vote {
    if !is_quiet(engine, NEW) || is_held(engine, NEW) {
        Vote::NotYet
    } else if is_shown(engine, NEW) {
        Vote::Wants(NEW)
    } else {
        Vote::Allows(NEW)
    }
}

/// No part hears the old ring, and at least one has evidence of the new.
fn have_all_switched<H: Host>(engine: &Engine<'_, H>) -> bool {
    let own = own_vote(engine);
    let mut peers = engine.claim().into_iter().flat_map(|claim| claim.peers().values());
    own != Vote::NotYet
        && parts_without(engine, |peer| peer.vote().ring() == Some(NEW)).is_empty()
        && (own == Vote::Wants(NEW) || peers.any(|peer| peer.vote() == Vote::Wants(NEW)))
}

/// What keeps the change from ending, if only the operator can remove it.
fn obstacle<H: Host>(engine: &Engine<'_, H>) -> Option<Reason> {
    if !is_quiet(engine, NEW) || !engine.usage().has_switched() {
        return None;
    }
    let parts = parts_without(engine, |peer| peer.is_live || peer.vote().ring() == Some(NEW));
    let mut peers = engine.claim().into_iter().flat_map(|claim| claim.peers().values());
    let is_wanted = is_shown(engine, NEW) || peers.any(|peer| peer.vote() == Vote::Wants(NEW));
    if is_held(engine, NEW) && is_wanted {
        Some(holders(engine, NEW))
    } else {
        (!parts.is_empty()).then_some(Reason::PartsMissing { parts })
    }
}

/// Returns once the clients have switched, and all is settled.
pub async fn follow<H: Host>(engine: &mut Engine<'_, H>) -> Result<Side, Stop> {
    let mut said = None;
    loop {
        engine.next_round().await?;
        engine.vote(own_vote(engine));
        let found = obstacle(engine);
        if found.as_ref().map(std::mem::discriminant) != said.as_ref().map(std::mem::discriminant) {
            said = found.clone();
            found.into_iter().for_each(|reason| engine.warn(reason));
        }
        if have_all_switched(engine) && still_holds(engine, NEW, have_all_switched).await? {
            return Ok(NEW);
        }
    }
}

/// Settles everything, which takes in the latest requests too, and then asks again.
pub async fn still_holds<'a, H: Host>(
    engine: &mut Engine<'a, H>,
    ring: Side,
    holds: impl Fn(&Engine<'a, H>) -> bool,
) -> Result<bool, Stop> {
    engine.decide(Some(ring));
    engine.settle_all().await?;
    let is_true = holds(engine);
    engine.decide(is_true.then_some(ring));
    Ok(is_true)
}

/// After an interrupt, makes both sides alike once more if clients may be using both.
pub async fn settle_if_interrupted<H: Host>(engine: &mut Engine<'_, H>, stop: Stop) -> Stop {
    if !matches!(stop[..], [Reason::Interrupted { .. }]) || !engine.is_following() {
        return stop;
    }
    let was_whole = engine.is_whole();
    let since = engine.now();
    if let Err(stop) = engine.settle_all().await {
        return stop;
    }
    let has_lost_none =
        was_whole && engine.needed_servers().all(|(_, server)| server.last_loss() < Some(since));
    let is_settled = has_lost_none && engine.sync().withheld_since().is_none();
    [vec![Reason::Interrupted { is_settled }], engine.faults()].concat()
}
