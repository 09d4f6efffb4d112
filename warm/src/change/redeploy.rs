//! A deploy with nothing left to move, which is just its command. But the clients may have gone back
//! to the old ring with no warming, so the run listens for that ring meanwhile.

use super::command::run_command;
use super::end::refuse_other_ring;
use crate::engine::state::{Engine, OnLostServer, Stop};
use crate::host::Host;
use crate::notice::Reason;
use crate::options::Mode;
use crate::pool::Node;
use crate::report::Report;
use crate::side::{NEW, OLD};
use crate::time::{LISTENING, Tick};

/// What is left to do after the command.
#[derive(PartialEq)]
pub enum Remains {
    Nothing,
    /// The old ring was in use while the command ran, and its writes and deletes must be carried.
    LateRequests,
}

/// Does nothing unless the run has a command that it has yet to run.
pub async fn redeploy<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<Remains, Stop> {
    let options = engine.options();
    if options.mode != Mode::Deploy || options.is_dry || report.command_exit.is_some() {
        return Ok(Remains::Nothing);
    }
    engine.set_on_lost_server(OnLostServer::Wait);
    engine.sync_mut().pause();
    engine.stop_reporting();
    let began = engine.tick();
    let was_in_use_before = !engine.usage().clients(OLD).is_empty();
    let deployed = run_command(engine, report).await?;

    let clients = engine.usage().clients(OLD);
    if clients.is_empty() {
        return Ok(Remains::Nothing);
    }
    let in_use = Reason::RingInUse { ring: OLD, clients, are_items_gone: true };
    if !deployed.exit.is_success() || deployed.was_interrupted {
        engine.warn(in_use);
        return Ok(Remains::Nothing);
    }
    engine.stop_on_lost_server()?;
    engine.catch_up_with_logs().await?;
    if was_in_use_before || !can_carry_since(engine, began) {
        return Err(vec![in_use]);
    }
    confirm_switch(engine, report).await?;
    Ok(Remains::LateRequests)
}

/// Only the requests after the command show whether it has switched the old ring's clients.
async fn confirm_switch<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<(), Stop> {
    engine.usage_mut().take_traffic();
    let until = engine.now() + LISTENING;
    engine.until(|engine| engine.now() >= until).await?;
    refuse_other_ring(engine, NEW, report)
}

/// Whether every server has been heard since then, and no original is left from the finish. With
/// `--unexplained leave` some are, and would be taken for late writes.
fn can_carry_since<H: Host>(engine: &Engine<'_, H>, began: Tick) -> bool {
    let is_heard = |node: Node| {
        let server = engine.server(node);
        server.is_up() && server.epoch().last().gap < began
    };
    !engine.pool().scope().is_shared() && engine.pool().used_nodes().into_iter().all(is_heard)
}
