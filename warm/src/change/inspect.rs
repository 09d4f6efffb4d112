//! Looking at the pool before anything is written: its size, its items and its clients.

use std::time::Duration;

use super::connect::files_needed;
use super::overlap::refuse_overlapping_changes;
use super::start::{Kind, Start, open_logs, resume};
use crate::engine::state::{Engine, Listed, Stop};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::options::Mode;
use crate::pool::Node;
use crate::report::{Eviction, Report};
use crate::scope::SESSION_PREFIX;
use crate::side::{NEW, OLD};
use crate::survey::evictions::evictions_for;
use crate::survey::leftovers::Leftovers;
use crate::table::BYTES_A_LINK;
use crate::time::LISTENING;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

const USUAL_KEY_BYTES: u64 = 40;

/// Lists the servers. Fails unless the old ring explains their items, and a fresh change comes in time.
pub async fn inspect<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    report: &mut Report,
) -> Result<(), Stop> {
    let options = engine.options();
    let nodes = engine.pool().needed_nodes();
    engine.need(nodes.clone())?;
    if engine.pool().route(b"").homes[NEW].is_empty() {
        return Err(vec![Reason::NoServerLeft]);
    }
    let is_ending = matches!(options.mode, Mode::End(_));
    let only_counts = start.kind == Kind::NothingMoves || (options.is_dry && !is_ending);
    if !only_counts {
        open_logs(engine, start).await?;
    }
    if start.kind == Kind::Resumed && !only_counts {
        resume(engine, start);
    }
    emit_needs(engine);
    let listed = if only_counts { Listed::AreCounted } else { Listed::AreLinked };
    engine.take_survey(&nodes, leftovers(engine, start), listed).await?;
    if start.kind != Kind::NothingMoves {
        refuse_overlapping_changes(engine).await?;
    }
    if start.kind == Kind::Afresh && !only_counts {
        refuse_if_switched(engine).await?;
    }
    let Some(survey) = engine.survey() else { unreachable!("it has just been taken") };
    survey.summarise(engine.pool(), report);
    let given = &options.scope;
    let is_told_of_sessions =
        !given.key_prefix.is_empty() || given.leaves(SESSION_PREFIX.as_bytes());
    if let Some(items) =
        survey.explained_sessions().filter(|_| !is_told_of_sessions && start.kind != Kind::Resumed)
    {
        return Err(vec![Reason::MayBeForSessions { items }]);
    }
    survey.check(engine.pool()).map_err(|reason| vec![reason])?;
    if !is_ending {
        forecast_evictions(engine, report).await?;
    }
    Ok(())
}

fn leftovers<H: Host>(engine: &Engine<'_, H>, start: &Start) -> Leftovers {
    let pool = engine.pool();
    let first_write = |node: Node| {
        let first = start.last_on(node).and_then(|found| found.marker.first_write);
        let process = engine.server(node).epoch().process();
        first.filter(|first| first.process == process).map_or(u64::MAX, |first| first.cas)
    };
    let rerouted = &start.marker.rerouted;
    let down = |with_rerouted: bool| {
        let is_down = |node: Node| {
            if rerouted.contains(&pool.name(node)) { with_rerouted } else { pool.is_down(node) }
        };
        pool.nodes().map(is_down).collect()
    };
    Leftovers {
        arrivals: start.arrivals,
        first_writes: pool.nodes().map(first_write).collect(),
        rerouted: (!rerouted.is_empty()).then(|| [down(true), down(false)]),
        is_on_new_ring: start.was_finishing() || !engine.usage().was_in_use_since(OLD, 0),
        are_originals_late: false,
    }
}

/// Waits until we have listened to every log for so long.
pub async fn listen<H: Host>(engine: &mut Engine<'_, H>, span: Duration) -> Result<(), Stop> {
    engine.begin_task("listening to the clients");
    let began =
        engine.needed_servers().map(|(_, server)| server.log_began()).max().unwrap_or_default();
    engine.until(|engine| engine.now() >= began + span).await?;
    engine.catch_up_with_logs().await
}

/// A fresh change deletes whatever only the new ring would read, so no client may be reading that.
async fn refuse_if_switched<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    if engine.survey().is_some_and(|survey| survey.arrived() > 0) {
        listen(engine, LISTENING).await?;
    }
    let clients = engine.usage().clients(NEW);
    // A restarted job may still carry --force, so there even one request is enough.
    if engine.usage().has_switched() || (engine.options().is_forced && !clients.is_empty()) {
        return Err(vec![Reason::SwitchedUnwarmed { clients }]);
    }
    Ok(())
}

fn emit_needs<H: Host>(engine: &mut Engine<'_, H>) {
    let pool = engine.pool();
    let own_servers = engine
        .needed_servers()
        .filter(|&(node, _)| pool.has(OLD, node) && pool.is_in_own_part(node));
    let items: u64 = own_servers.map(|(_, server)| server.epoch().counters().items).sum();
    let trials = items.clamp(1, 2000);
    let keys = items * pool.sample(trials).filter(|route| route.is_moved()).count() as u64 / trials;
    let event = Event::Needs {
        files: files_needed(pool.nodes().len()),
        keys,
        memory: keys * (BYTES_A_LINK + USUAL_KEY_BYTES),
        round_trip: engine
            .needed_servers()
            .map(|(_, server)| server.round_trip())
            .max()
            .unwrap_or_default(),
    };
    engine.host().emit(event);
}

async fn forecast_evictions<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<(), Stop> {
    let arriving = engine.survey().map(|survey| survey.arriving()).unwrap_or_default();
    let requests = |&node: &Node| {
        ["stats slabs\r\n", "stats settings\r\n"].map(|command| (node, Request::Text(command)))
    };
    let answers = engine.ask(arriving.keys().flat_map(requests)).await?;
    for ((&node, sizes), answers) in arriving.iter().zip(answers.chunks(2)) {
        let [Some(Reply::Table(slabs)), Some(Reply::Table(settings))] = answers else { continue };
        let items = evictions_for(sizes, slabs, settings);
        if items > 0 {
            let server = engine.pool().name(node);
            let held = engine.server(node).epoch().counters().items;
            engine.warn(Reason::WillEvict { server: server.clone(), items, held });
            report.evictions.push(Eviction { server, items, held });
        }
    }
    Ok(())
}
