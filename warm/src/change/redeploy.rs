//! A deploy with nothing left to move, which is just its command. But the clients may have gone back
//! to the old ring with no warming. So the run listens for that ring, and then finishes once more.

use super::claim::claim;
use super::command::run_command;
use super::end::{end_on, refuse_other_ring};
use super::start::{Kind, Start};
use crate::engine::state::{Engine, Listed, OnLostServer, Stop};
use crate::host::Host;
use crate::notice::Reason;
use crate::options::Mode;
use crate::report::Report;
use crate::side::{NEW, OLD};
use crate::survey::leftovers::{Arrivals, Leftovers};
use crate::time::{LISTENING, Tick};

/// Does nothing unless the run has a command that it has yet to run.
pub async fn redeploy<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    report: &mut Report,
) -> Result<(), Stop> {
    let options = engine.options();
    if options.mode != Mode::Deploy || options.is_dry || report.command_exit.is_some() {
        return Ok(());
    }
    engine.set_on_lost_server(OnLostServer::Wait);
    engine.sync_mut().pause();
    engine.stop_reporting();
    let began = engine.tick();
    let was_in_use_before = !engine.usage().clients(OLD).is_empty();
    let deployed = run_command(engine, report).await?;
    if start.kind == Kind::NothingMoves {
        return Ok(());
    }

    engine.catch_up_with_live_logs().await?;
    let clients = engine.usage().clients(OLD);
    if clients.is_empty() {
        return Ok(());
    }
    if !deployed.exit.is_success() {
        engine.warn(Reason::RingInUse { ring: OLD, clients, are_items_gone: true });
        return Ok(());
    }
    let late = vec![Reason::LateClients { clients }];
    if deployed.was_interrupted || !can_finish_again(engine) {
        return Err(late);
    }
    match finish_again(engine, start, report).await {
        Ok(()) if was_in_use_before || !has_heard_all_since(engine, began) => Err(late),
        Ok(()) => Ok(()),
        Err(stop) if matches!(stop[..], [Reason::RingInUse { .. }]) => Err(stop),
        Err(stop) => Err([late, stop].concat()),
    }
}

/// It takes every server, and each late write must show as an original. With `--unexplained leave`
/// there are other originals too. With two copies, a write to a server of both rings leaves none.
fn can_finish_again<H: Host>(engine: &Engine<'_, H>) -> bool {
    let pool = engine.pool();
    let has_all_servers = engine.needed_servers().count() == pool.needed_nodes().len();
    has_all_servers && !pool.scope().is_shared() && pool.scope().replicas == 0
}

/// Deletes both items of each key that the old ring has changed, unless that ring is still in use.
async fn finish_again<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    report: &mut Report,
) -> Result<(), Stop> {
    engine.stop_on_lost_server()?;
    // Only the requests after the command show whether it has switched those clients.
    engine.usage_mut().take_traffic();
    let until = engine.now() + LISTENING;
    list_late_originals(engine).await?;
    engine.until(|engine| engine.now() >= until).await?;
    engine.catch_up_with_logs().await?;
    refuse_other_ring(engine, NEW, report)?;
    if engine.claim().is_none() {
        if let Some(survey) = engine.survey() {
            survey.summarise(engine.pool(), report);
        }
        claim(engine, start).await?;
    }
    end_on(engine, NEW, report).await
}

async fn list_late_originals<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    engine.decide(Some(NEW));
    let nodes = engine.pool().needed_nodes();
    let leftovers =
        Leftovers { arrivals: Arrivals::Current, are_originals_late: true, ..Leftovers::default() };
    engine.take_survey(&nodes, leftovers, Listed::AreLinked).await
}

fn has_heard_all_since<H: Host>(engine: &Engine<'_, H>, time: Tick) -> bool {
    engine.needed_servers().all(|(_, server)| server.epoch().last().gap < time)
}
