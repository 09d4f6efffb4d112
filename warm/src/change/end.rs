//! Ending a change on one ring, and deleting the other ring's items. A finish keeps the new ring,
//! and an abort keeps the old.

use super::follow::{parts_without, warn_of_keys_left_behind};
use super::inspect::listen;
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::markers::marker::{StoredMarker, Vote};
use crate::notice::Reason;
use crate::phase::Phase;
use crate::report::{Report, Traffic};
use crate::side::{NEW, OLD, Side, other};
use crate::sync::state::Task;
use crate::time::LISTENING;

/// The operator says that every client uses this ring. Listens for one that does not, and writes nothing.
pub async fn confirm<H: Host>(
    engine: &mut Engine<'_, H>,
    ring: Side,
    report: &mut Report,
) -> Result<(), Stop> {
    listen(engine, LISTENING).await?;
    refuse_other_ring(engine, ring, report)?;
    engine.decide(Some(ring));
    if engine.options().is_dry {
        let now = engine.tick();
        engine.sync_mut().begin(Task::Count(ring), now);
        engine.settle_until(now).await?;
    }
    Ok(())
}

/// Those that this part has heard, and that other parts have heard lately.
fn clients_of<H: Host>(engine: &Engine<'_, H>, ring: Side) -> Vec<String> {
    let mut traffic = Traffic::default();
    let peers = engine.claim().into_iter().flat_map(|claim| claim.peers().values());
    for peer in peers.filter(|peer| peer.is_live && peer.vote().ring() != Some(other(ring))) {
        traffic.add(&peer.marker.traffic);
    }
    let mut clients = if ring == OLD { traffic.old_ring_clients } else { traffic.new_ring_clients };
    clients.extend(engine.usage().clients(ring));
    clients.sort();
    clients.dedup();
    clients
}

pub fn refuse_other_ring<H: Host>(
    engine: &Engine<'_, H>,
    kept: Side,
    report: &mut Report,
) -> Result<(), Stop> {
    let are_items_gone = engine.phase().ends_on().is_some();
    let clients = clients_of(engine, other(kept));
    if kept == NEW {
        report.old_ring_clients = clients.clone();
    }
    if !clients.is_empty() {
        Err(vec![Reason::RingInUse { ring: other(kept), clients, are_items_gone }])
    } else if engine.usage().wrong_ring().was_heard() && kept == NEW && !are_items_gone {
        Err(vec![engine.wrong_ring()])
    } else {
        Ok(())
    }
}

/// Carries over what has changed since the last run, and waits until the other parts agree to the end.
pub async fn settle_by_hand<H: Host>(
    engine: &mut Engine<'_, H>,
    ring: Side,
    report: &mut Report,
) -> Result<Side, Stop> {
    if engine.phase().ends_on().is_some() {
        return Ok(ring);
    }
    engine.begin_task("comparing");
    let now = engine.tick();
    engine.sync_mut().begin(Task::Settle, now);
    engine.settle_all().await?;
    refuse_other_ring(engine, ring, report)?;
    engine.vote(Vote::Wants(ring));
    engine.begin_task("waiting for the other parts");
    let options = engine.options();
    let began = engine.now();
    let agrees = |peer: &StoredMarker| peer.vote().ring() == Some(ring);
    while !parts_without(engine, agrees).is_empty() {
        engine.next_round().await?;
        refuse_other_ring(engine, ring, report)?;
        let waited = engine.now() - began;
        // A part that is live and not ready is still comparing. A follower needs its quiet time.
        let is_coming = |peer: &StoredMarker| {
            let has_had_time =
                peer.marker.traffic.ready && waited > options.quiet_for + options.timeout;
            agrees(peer) || (peer.is_live && !has_had_time)
        };
        if waited > options.timeout && !parts_without(engine, is_coming).is_empty() {
            return Err(vec![Reason::PartsMissing { parts: parts_without(engine, agrees) }]);
        }
    }
    Ok(ring)
}

/// Deletes each item that only the other ring would read, just after settling its key once more.
pub async fn end_on<H: Host>(
    engine: &mut Engine<'_, H>,
    ring: Side,
    report: &mut Report,
) -> Result<(), Stop> {
    // No job may delete before the servers know that the change is ending.
    engine.sync_mut().pause();
    engine.until(|engine| !engine.sync().has_jobs()).await?;
    engine.stop_on_lost_server()?;
    engine.begin_task(if ring == NEW { "deleting the originals" } else { "deleting the copies" });
    engine.usage_mut().take_traffic();
    engine.set_phase(Phase::Ending(ring));
    engine.announce().await?;
    let now = engine.tick();
    engine.sync_mut().begin(Task::Settle, now);
    engine.settle_until(now).await?;
    engine.set_phase(Phase::Ended(ring));
    engine.announce().await?;
    report.ended_on = Some(ring);
    for server in engine.pool().scope().down.clone() {
        engine.warn(Reason::ServerLeftOut { server });
    }
    warn_of_keys_left_behind(engine);
    // A monitor that has kept no change from being aborted is no reason to fail.
    if ring == OLD && !engine.usage().has_switched() {
        return Ok(());
    }
    refuse_other_ring(engine, ring, report)
}
