//! `--status`: where a change stands.

use std::collections::BTreeSet;
use std::time::Duration;

use super::connect::{Markers, connect, read_markers};
use super::finished::check_finished;
use super::start::{Kind, Start};
use crate::engine::state::{Engine, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::markers::marker::StoredMarker;
use crate::notice::Reason;
use crate::options::Part;
use crate::phase::Phase;
use crate::report::{PartStatus, PoolStatus, Report, Traffic};
use crate::side::{NEW, OLD};
use crate::survey::leftovers::Arrivals;
use crate::time::millis;

/// A live run writes its marker every second.
const LONGEST_WAIT: Duration = millis(2500);

/// It fails unless clients may switch.
pub async fn status<H: Host>(engine: &mut Engine<'_, H>, report: &mut Report) -> Result<(), Stop> {
    connect(engine).await?;
    let nodes = engine.pool().used_nodes();
    let status = report.status.insert(PoolStatus::default());
    for &node in nodes.iter().filter(|&&node| !engine.server(node).is_up()) {
        let fault = engine.server(node).fault().cloned().unwrap_or(Fault::Silent);
        status.unreachable.push(engine.pool().name(node));
        status.faults.push((engine.pool().name(node), fault));
    }
    if status.unreachable.len() == nodes.len() {
        return Err(engine.faults_among(&nodes));
    }
    let markers = read_live_markers(engine).await?;
    let rings = engine.pool().fingerprints();
    for stored in markers.parts.values() {
        let marker = &stored.marker;
        if marker.rings == rings {
            add_part(status, stored);
        } else if marker.is_unfinished() || stored.is_live {
            return Err(vec![Reason::OtherChange {
                by: marker.origin(),
                rings: marker.rings.clone(),
            }]);
        }
    }
    let has_all_parts =
        !status.parts.is_empty() && status.parts.len() == usize::from(status.part_count);
    if has_all_parts {
        status.stage = status.parts.iter().map(|part| part.stage).min();
    }
    if status.stage == Some(Phase::Ended(NEW)) {
        confirm_finished(engine, markers).await?;
    }
    report.is_idle = rings[OLD] == rings[NEW];
    status.traffic.ready =
        report.is_idle || (has_all_parts && status.parts.iter().all(|part| part.traffic.ready));
    let of = status.part_count.max(1);
    let is_idle = |&number: &u8| {
        !status.parts.iter().any(|it| it.part == number && (it.live || it.traffic.ready))
    };
    let idle_part = (1..=of).find(is_idle).map(|number| Part { number, of });
    if status.traffic.ready { Ok(()) } else { Err(vec![Reason::NotReady { idle_part }]) }
}

/// The marker of a run that was killed looks live for a few seconds. Only a heartbeat shows that it is.
async fn read_live_markers<H: Host>(engine: &mut Engine<'_, H>) -> Result<Markers, Stop> {
    let first = read_markers(engine).await?;
    let deadline = engine.now() + LONGEST_WAIT;
    let mut markers = read_markers(engine).await?;
    loop {
        let has_advanced = |part: &u8, stored: &StoredMarker| {
            first.parts.get(part).is_some_and(|first| first.marker.rank() < stored.marker.rank())
        };
        let unproven = markers
            .parts
            .iter()
            .filter(|(part, stored)| stored.is_live && !has_advanced(part, stored));
        let unproven: BTreeSet<u8> = unproven.map(|(&part, _)| part).collect();
        if unproven.is_empty() || engine.now() >= deadline {
            markers
                .parts
                .iter_mut()
                .for_each(|(part, stored)| stored.is_live &= !unproven.contains(part));
            return Ok(markers);
        }
        let until = engine.now() + millis(100);
        engine.until(|engine| engine.now() >= until).await?;
        markers = read_markers(engine).await?;
    }
}

fn add_part(status: &mut PoolStatus, stored: &StoredMarker) {
    let marker = &stored.marker;
    // The figures of a run that has gone tell nothing of now.
    let mut traffic = if stored.is_live { marker.traffic.clone() } else { Traffic::default() };
    traffic.ready |= marker.phase == Phase::Ended(NEW);
    status.traffic.add(&traffic);
    status.part_count = marker.part.of;
    status.switched |= marker.has_switched;
    status.parts.push(PartStatus {
        part: marker.part.number,
        stage: marker.phase,
        user: marker.user.clone(),
        host: marker.host.clone(),
        live: stored.is_live,
        traffic,
    });
}

async fn confirm_finished<H: Host>(
    engine: &mut Engine<'_, H>,
    markers: Markers,
) -> Result<(), Stop> {
    let Some(marker) = markers.parts.values().next().map(|stored| stored.marker.clone()) else {
        return Ok(());
    };
    let mut scope = engine.pool().scope().clone();
    scope.merge(&marker.scope);
    scope.down.retain(|name| {
        engine.pool().node_named(name).is_some_and(|node| !engine.server(node).is_up())
    });
    engine.set_scope(scope);
    let start = Start {
        kind: Kind::Resumed,
        arrivals: Arrivals::Current,
        markers,
        last: Some(marker.clone()),
        marker,
    };
    check_finished(engine, &start).await.map(drop)
}
