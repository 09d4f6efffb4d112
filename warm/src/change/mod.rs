//! The stages of a change, and who may go from which to which.

mod clear;
mod connect;
mod finish;
mod guards;
mod inspect;
mod prepare;
mod shut_down;
mod stages;
mod status;

use crate::engine::state::Engine;
use crate::fault::Fault;
use crate::host::Host;
use crate::notice::{Notice, Reason};
use crate::options::{Mode, Options};
use crate::pool::Placement;
use crate::report::Report;
use crate::server::diagnosis::diagnose;

/// One command, from its first connection to its last. It has failed if it gives any notices.
pub async fn run(
    host: &mut impl Host,
    placement: &dyn Placement,
    options: &Options,
) -> (Report, Vec<Notice>) {
    let (mut engine, mut report) = (Engine::new(host, placement, options), Report::default());
    let outcome = match options.mode {
        Mode::Status => engine.status(&mut report).await,
        _ => engine.change(&mut report).await,
    };
    let mut reasons = outcome.err().unwrap_or_default();
    reasons.extend(engine.shut_down().await);
    for server in &mut engine.servers {
        server.close(engine.host, None, engine.now);
    }
    // Servers that hang up on the first request are most likely all of a kind.
    let mut diagnosis = None;
    for reason in &mut reasons {
        if let Reason::Server { server, fault: fault @ Fault::Closed } = reason
            && engine
                .pool
                .node_named(server)
                .is_some_and(|node| engine.servers[node].alive_at.is_zero())
        {
            if diagnosis.is_none() {
                diagnosis = Some(diagnose(engine.host, 0, server).await);
            }
            *fault = diagnosis.clone().unwrap_or(Fault::Closed);
        }
    }
    (report.done, report.copies_evicted) = (engine.sync.done, engine.sync.copies_evicted);
    reasons.dedup();
    (report, reasons.into_iter().map(|reason| Notice::new(reason, options)).collect())
}
