//! Whether a change that was finished still is. Its marker proves nothing about today's items, since
//! the clients may have gone back to the old ring with no warming.

use super::inspect::listen;
use super::start::{Start, open_logs};
use crate::engine::state::{Engine, Listed, Stop};
use crate::host::Host;
use crate::notice::Reason;
use crate::options::Mode;
use crate::phase::Phase;
use crate::pool::Node;
use crate::side::{NEW, OLD};
use crate::survey::leftovers::Leftovers;
use crate::time::LISTENING;

pub enum Finished {
    Holds,
    /// Some originals are still to be deleted.
    NotQuite,
    ClientsWentBack,
}

pub async fn check_finished<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
) -> Result<Finished, Stop> {
    let options = engine.options();
    let has_ended = start.marker.phase == Phase::Ended(NEW);
    // The servers that have left the pool may be switched off by now.
    let pool = engine.pool();
    let is_gone = |node: Node| has_ended && !pool.has(NEW, node) && !engine.server(node).is_up();
    let mut nodes = pool.needed_nodes();
    let is_any_gone = nodes.iter().any(|&node| is_gone(node));
    nodes.retain(|&node| !is_gone(node));
    if matches!(options.mode, Mode::End(_)) {
        // To finish again takes every server, so with one gone there must be a reason for it.
        let has_work = !is_any_gone || has_originals(engine, start, nodes).await?;
        return Ok(if has_work { Finished::NotQuite } else { Finished::Holds });
    }
    // A flush after a rollback removes the moved keys that would show it, and the markers with them.
    // The finish itself removes those of the servers that leave.
    let staying = nodes.iter().filter(|&&node| pool.has(OLD, node) && pool.has(NEW, node));
    let markers: Vec<_> = staying.map(|&node| start.last_on(node)).collect();
    let are_markers_gone = !markers.is_empty() && markers.iter().all(Option::is_none);
    let were_emptied = has_ended && !is_any_gone && are_markers_gone;
    engine.need(nodes.clone())?;
    open_logs(engine, start).await?;
    let originals = if has_ended { count_originals(engine, start, nodes).await? } else { 0 };
    listen(engine, LISTENING).await?;
    if engine.usage().has_heard(OLD) {
        listen(engine, engine.usage().longest_pause()).await?;
    }

    let usage = engine.usage();
    let is_new_ring_heard = !usage.clients(NEW).is_empty();
    let have_gone_back = match options.is_forced {
        true => usage.has_heard(OLD) || originals > 0 || were_emptied || !has_ended,
        false => usage.has_heard_clients(OLD) && options.mode != Mode::Status,
    };
    if have_gone_back && !is_new_ring_heard {
        Ok(Finished::ClientsWentBack)
    } else if options.is_forced {
        Err(vec![Reason::ForcedAfterFinish])
    } else if usage.has_heard(OLD) && (originals > 0 || options.mode != Mode::Deploy) {
        Err(vec![Reason::RingInUse {
            ring: OLD,
            clients: usage.clients(OLD),
            are_items_gone: true,
        }])
    } else if originals > 0 {
        Err(vec![Reason::OriginalsBack { items: originals }])
    } else if were_emptied && !is_new_ring_heard {
        Err(vec![Reason::OldServersEmptied])
    } else {
        Ok(if has_ended { Finished::Holds } else { Finished::NotQuite })
    }
}

async fn has_originals<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    nodes: Vec<Node>,
) -> Result<bool, Stop> {
    engine.need(nodes.clone())?;
    Ok(count_originals(engine, start, nodes).await? > 0)
}

/// The moved keys that old servers hold again.
async fn count_originals<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    mut nodes: Vec<Node>,
) -> Result<u64, Stop> {
    // A deploy may have to settle keys afterwards, and a key on an unlisted server would be in doubt.
    if engine.options().mode != Mode::Deploy {
        nodes.retain(|&node| engine.pool().has(OLD, node) && engine.pool().is_in_own_part(node));
    }
    engine.take_survey(&nodes, Leftovers::default(), Listed::AreCounted).await?;
    // Where keys may be another application's, the finish has left some.
    let is_shared = engine.pool().scope().is_shared();
    let bound = |node: Node| start.last_on(node).filter(|_| is_shared).map_or(0, |found| found.cas);
    Ok(engine.survey().map_or(0, |survey| survey.originals(bound)))
}
