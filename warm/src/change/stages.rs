//! One command, from its first connection to its last.

use super::claim::{claim, clear, record_refusal};
use super::connect::{connect, diagnose_hang_ups};
use super::deploy::deploy;
use super::end::{confirm, end_on, settle_by_hand};
use super::finished::{Finished, check_finished};
use super::follow::{copy, follow, settle_if_interrupted};
use super::inspect::inspect;
use super::redeploy::redeploy;
use super::shut_down::shut_down;
use super::start::{Kind, Start, blame_other_run, find_start};
use super::status::status;
use crate::advice::advise;
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::notice::{Notice, Reason};
use crate::options::{Mode, Options};
use crate::phase::Phase;
use crate::pool::Placement;
use crate::report::Report;
use crate::side::{NEW, Side};

/// It has failed if it gives any notices.
pub async fn run(
    host: &mut impl Host,
    placement: &dyn Placement,
    options: &Options,
) -> (Report, Vec<Notice>) {
    let mut engine = Engine::new(host, placement, options);
    let mut report = Report::default();
    let outcome = match options.mode {
        Mode::Status => status(&mut engine, &mut report).await,
        _ => change(&mut engine, &mut report).await,
    };
    let mut reasons = outcome.err().unwrap_or_default();
    reasons.extend(shut_down(&mut engine, &mut report).await);
    diagnose_hang_ups(&mut engine, &mut reasons).await;
    if let Some(exit) = report.command_exit.clone().filter(|exit| !exit.is_success())
        && !reasons.iter().any(|reason| matches!(reason, Reason::CommandFailed { .. }))
    {
        reasons.push(match report.was_finished || report.is_idle {
            true => Reason::CommandFailedAlone { exit },
            false => Reason::CommandFailed { exit, ended_on: report.ended_on },
        });
    }
    reasons.dedup();
    (report, reasons.into_iter().map(|reason| advise(reason, options)).collect())
}

async fn change<H: Host>(engine: &mut Engine<'_, H>, report: &mut Report) -> Result<(), Stop> {
    let options = engine.options();

    // Find out where the change stands. Nothing is written yet.
    connect(engine).await?;
    let mut start = find_start(engine).await?;
    if start.was_finishing() {
        match check_finished(engine, &start).await? {
            Finished::Holds => return deploy_after_finish(engine, &start, report).await,
            Finished::ClientsWentBack => start = start.afresh(engine),
            Finished::NotQuite => {}
        }
    }
    if let Err(stop) = inspect(engine, &start, report).await {
        return Err(blame_other_run(engine, &start, stop).await);
    }
    report.is_idle = start.kind == Kind::NothingMoves;
    if report.is_idle {
        return redeploy(engine, &start, report).await;
    }

    // From here on, the servers' markers say that the change is ours.
    let declared = match options.mode {
        Mode::End(ring) => Some(ring),
        _ => engine.phase().ends_on(),
    };
    if let Some(ring) = declared
        && let Err(stop) = confirm(engine, ring, report).await
    {
        let failure = record_refusal(engine, &start, &stop).await.err();
        return Err([stop, failure.unwrap_or_default()].concat());
    }
    if options.is_dry {
        return Ok(());
    }
    claim(engine, &start).await?;
    clear(engine).await?;

    // Keep both rings alike until it is known which of them the clients use.
    let ring = match declared {
        Some(ring) => settle_by_hand(engine, ring, report).await,
        None => follow_or_deploy(engine, report).await,
    }?;

    // Delete the other ring's items.
    end_on(engine, ring, report).await?;
    redeploy(engine, &start, report).await
}

/// An earlier run has finished the change.
async fn deploy_after_finish<H: Host>(
    engine: &mut Engine<'_, H>,
    start: &Start,
    report: &mut Report,
) -> Result<(), Stop> {
    // From here on, a key matters only once the old ring has named it.
    engine.forget_keys();
    engine.set_phase(Phase::Ending(NEW));
    let outcome = redeploy(engine, start, report).await;
    report.was_finished = engine.claim().is_none();
    outcome
}

async fn follow_or_deploy<H: Host>(
    engine: &mut Engine<'_, H>,
    report: &mut Report,
) -> Result<Side, Stop> {
    let outcome = async {
        copy(engine).await?;
        match engine.options().mode {
            Mode::Deploy => deploy(engine, report).await,
            _ => follow(engine).await,
        }
    };
    match outcome.await {
        Ok(ring) => Ok(ring),
        Err(stop) => Err(settle_if_interrupted(engine, stop).await),
    }
}
