//! The end of a run, and what it leaves on the servers for the next.

use crate::engine::state::{Engine, OnInterrupt, OnLostServer, Stop};
use crate::host::Host;
use crate::markers::marker::{self, Vote};
use crate::notice::Reason;
use crate::phase::Phase;
use crate::report::{Report, Traffic};
use crate::wire::request::Request;

/// Ends the run in good order, however it went. Returns what else went wrong meanwhile.
pub async fn shut_down<H: Host>(engine: &mut Engine<'_, H>, report: &mut Report) -> Stop {
    engine.set_on_interrupt(OnInterrupt::Ignore);
    engine.set_on_lost_server(OnLostServer::Wait);
    engine.stop_reporting();
    engine.sync_mut().pause();
    let mut stop = Stop::new();
    while engine.claim().is_some() && engine.sync().has_jobs() {
        stop.extend(engine.turn().await.err().unwrap_or_default());
    }
    if let Some(claim) = engine.claim_mut() {
        let marker = claim.marker_mut();
        marker.has_ended = true;
        marker.traffic = Traffic::default();
        marker.vote = Vote::NotYet;
    }
    stop.extend(engine.announce().await.err().unwrap_or_default());
    stop.retain(|reason| matches!(reason, Reason::Replaced { .. }));
    remove_markers(engine).await;
    engine.close();
    report.done = engine.sync().figures().done.clone();
    stop
}

/// Leaves nothing on the servers that are no longer in the pool.
async fn remove_markers<H: Host>(engine: &mut Engine<'_, H>) {
    let pool = engine.pool();
    let (Phase::Ended(kept), Some(claim)) = (engine.phase(), engine.claim()) else { return };
    // There they tell the items that were left on purpose from later ones.
    if pool.scope().is_shared() {
        return;
    }
    let key = marker::key(pool.scope(), pool.part().number);
    let gone = pool.used_nodes().into_iter().filter(|&node| !pool.has(kept, node));
    let requests: Vec<_> = gone
        .map(|node| (node, Request::Delete { key: &key, cas: claim.leases()[node].cas() }))
        .collect();
    engine.set_claim(None);
    // A marker that stays does no harm.
    let _ = engine.ask(requests).await;
}
