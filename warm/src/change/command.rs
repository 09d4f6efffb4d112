//! Running the operator's deploy command.

use crate::engine::state::{Engine, OnInterrupt, Stop};
use crate::host::Host;
use crate::notice::Event;
use crate::report::{Exit, Report};
use crate::time::Time;

/// How the command went.
pub struct Deployed {
    pub exit: Exit,
    pub at: Time,
    pub was_interrupted: bool,
}

/// Follows all the while. If the run cannot go on, it still waits for the command.
pub async fn run_command<H: Host>(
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
