//! Running the operator's deploy command, and finding out afterwards which ring the clients use.

use super::end::refuse_other_ring;
use super::follow::{holders, is_held, is_quiet, is_shown, still_holds};
use crate::engine::state::{Engine, OnInterrupt, OnLostServer, Stop};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::options::Mode;
use crate::pool::Node;
use crate::report::{Exit, Report};
use crate::side::{NEW, OLD, SIDES, Side};
use crate::time::{LISTENING, Tick, Time};

/// How the command went.
struct Deployed {
    exit: Exit,
    at: Time,
    was_interrupted: bool,
}

/// Follows all the while. If the run cannot go on, it still waits for the command.
async fn run_command<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<Deployed, Stop> {
    engine.set_on_interrupt(OnInterrupt::Note);
    engine.host().emit(Event::CommandStarts);
    engine.host().start_command();
    let mut stop = Stop::new();
    let exit = loop {
        if let Some(exit) = engine.host().command_exit() {
            break exit;
        }
        let reasons = engine.next_round().await.err().unwrap_or_default();
        if stop.is_empty() && !reasons.is_empty() {
            engine.sync_mut().pause();
            reasons.iter().for_each(|reason| engine.warn(reason.clone()));
            stop = reasons;
        }
    };
    report.command_exit = Some(exit.clone());
    let was_interrupted = engine.set_on_interrupt(OnInterrupt::Stop) == OnInterrupt::Noted;
    if stop.is_empty() {
        Ok(Deployed { exit, at: engine.now(), was_interrupted })
    } else {
        Err(stop)
    }
}

/// Returns the ring on which to end the change.
pub async fn deploy<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<Side, Stop> {
    let deployed = run_command(engine, report).await?;
    engine.host().emit(Event::CommandEnded(deployed.exit.clone()));
    // The operator has asked us to stop, so we do not wait for a server.
    if deployed.was_interrupted {
        engine.stop_on_lost_server()?;
    }
    let quiet_at = deployed.at + engine.options().quiet_for;
    engine.until(|engine| engine.now() >= quiet_at).await?;
    engine.catch_up_with_logs().await?;
    let mut said = None;
    loop {
        let is_in_use = |engine: &Engine<H>, ring: Side| {
            is_only_ring(engine, &deployed, ring) && !is_held(engine, ring)
        };
        if let Some(ring) = SIDES.into_iter().find(|&ring| is_in_use(engine, ring))
            && still_holds(engine, ring, |engine| is_in_use(engine, ring)).await?
        {
            return Ok(ring);
        }
        let is_idle = SIDES
            .into_iter()
            .all(|ring| is_quiet(engine, ring) && !is_heard_since(engine, ring, deployed.at));
        if deployed.was_interrupted {
            engine.set_on_interrupt(OnInterrupt::Ignore);
            return Err(vec![Reason::Interrupted { is_settled: false }]);
        } else if is_idle && let Some(reason) = reason_to_leave_open(engine, &deployed) {
            engine.set_on_interrupt(OnInterrupt::Ignore);
            engine.settle_all().await?;
            return Err(vec![reason]);
        }
        let reason = match SIDES.into_iter().find(|&ring| is_only_ring(engine, &deployed, ring)) {
            Some(ring) => holders(engine, ring),
            None => Reason::StillFollowing {
                exit: deployed.exit.clone(),
                clients: SIDES.map(|ring| engine.recent_clients(ring)),
            },
        };
        if said.replace(std::mem::discriminant(&reason)) != Some(std::mem::discriminant(&reason)) {
            engine.warn(reason);
        }
        engine.next_round().await?;
    }
}

/// Why an idle pool does not show which ring to keep.
fn reason_to_leave_open<H: Host>(engine: &Engine<'_, H>, deployed: &Deployed) -> Option<Reason> {
    if !deployed.exit.is_success() {
        return Some(Reason::CommandFailed { exit: deployed.exit.clone(), ended_on: None });
    }
    engine.usage().wrong_ring().was_heard().then(|| engine.wrong_ring())
}

fn is_heard_since<H: Host>(engine: &Engine<'_, H>, ring: Side, time: Time) -> bool {
    engine.usage().last_heard(ring) > Some(time)
}

/// Whether the command's status and the requests since its end show that the clients use only that ring.
fn is_only_ring<H: Host>(engine: &Engine<'_, H>, deployed: &Deployed, ring: Side) -> bool {
    let is_shown = is_heard_since(engine, ring, deployed.at) && is_shown(engine, ring);
    let is_shown_otherwise = match (deployed.exit.is_success(), ring) {
        // Success counts as `--finish`, unless requests have contradicted it.
        (true, NEW) => {
            !is_heard_since(engine, OLD, deployed.at) && !engine.usage().wrong_ring().was_heard()
        }
        (true, _) => return false,
        (false, OLD) => !engine.usage().has_switched(),
        (false, _) => false,
    };
    is_quiet(engine, ring) && (is_shown || is_shown_otherwise)
}

/// What a deploy has left to do, when it had nothing to move at its start.
#[derive(PartialEq)]
pub enum Remains {
    Nothing,
    /// The old ring was in use while the command ran, and its writes and deletes must be carried.
    LateRequests,
}

/// With nothing left to move, a deploy is just its command. We only listen for the old ring.
pub async fn run_command_again<H: Host>(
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
    // Only the requests after the command show whether it has switched those clients.
    engine.usage_mut().take_traffic();
    let until = engine.now() + LISTENING;
    engine.until(|engine| engine.now() >= until).await?;
    refuse_other_ring(engine, NEW, report)?;
    Ok(Remains::LateRequests)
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
