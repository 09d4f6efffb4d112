//! Deploying, and finding out afterwards which ring the clients use.

use super::command::{Deployed, run_command};
use super::follow::{holders, is_held, is_quiet, is_shown, still_holds};
use crate::engine::state::{Engine, OnInterrupt, Stop};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::report::Report;
use crate::side::{NEW, OLD, SIDES, Side};
use crate::time::Time;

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
