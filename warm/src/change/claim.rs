//! Making the change ours, and deleting the leftovers that it would bring back to life.

use super::connect::read_markers;
use super::overlap::{discard_overlapping_changes, refuse_overlapping_changes};
use super::start::{Kind, Start};
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::markers::claim::Claim;
use crate::markers::lease::Lease;
use crate::notice::Reason;
use crate::phase::Phase;
use crate::pool::Node;
use crate::usage::InUse;

/// Of two runs that begin at once, the one that takes the first server goes on.
pub async fn claim<H: Host>(engine: &mut Engine<'_, H>, start: &Start) -> Result<(), Stop> {
    discard_overlapping_changes(engine).await?;
    let own_part = engine.pool().part().number;
    let lease = |node: Node| {
        let cas = start.markers.found.get(&(node, own_part)).map(|found| found.cas);
        let mut last = start.last_on(node).map(|found| found.marker.clone());
        last.iter_mut()
            .filter(|_| start.kind == Kind::Afresh)
            .for_each(|last| last.checkpoint = None);
        Lease::new(cas, last.as_ref())
    };
    let leases = engine.pool().nodes().map(lease).collect();
    engine.set_claim(Some(Claim::new(start.marker.clone(), leases)));
    let mut nodes = engine.pool().used_nodes();
    nodes.sort_by_key(|&node| !engine.server(node).is_up());
    for count in [1, nodes.len()] {
        engine.claim_mut().into_iter().for_each(|claim| claim.extend_to(&nodes[..count]));
        engine.announce().await?;
    }
    let markers = read_markers(engine).await?;
    let now = engine.now();
    for stored in markers.parts.into_values() {
        if let Some(Err(replaced)) = engine.claim_mut().map(|claim| claim.note_peer(stored, now)) {
            engine.give_way(replaced);
        }
    }
    // A change with another prefix may have begun at the same time. Its marker shows in the logs.
    engine.catch_up_with_logs().await?;
    engine.turn().await?;
    refuse_overlapping_changes(engine).await
}

/// A run that has heard the other ring says so in the markers. Otherwise the next run would take that
/// ring to have been out of use, and undo its deletes.
pub async fn record_refusal<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    stop: &Stop,
) -> Result<(), Stop> {
    let is_news = matches!(stop[..], [Reason::RingInUse { are_items_gone: false, .. }])
        && start.last.as_ref().is_some_and(|last| last.in_use != Some(InUse::Both))
        && engine.usage().in_use_since(0) == InUse::Both;
    if is_news && !engine.options().is_dry {
        claim(engine, start).await?;
    }
    Ok(())
}

pub async fn clear<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    engine.begin_task("deleting leftovers");
    engine.clear_leftovers().await?;
    let items = engine.sync().figures().done.leftovers_deleted;
    if engine.phase() > Phase::Clearing && items > 0 {
        engine.warn(Reason::StandInsCleared { items });
    }
    engine.claim_mut().into_iter().for_each(|claim| claim.marker_mut().rerouted.clear());
    engine.set_phase(engine.phase().max(Phase::Copying));
    engine.announce().await
}
