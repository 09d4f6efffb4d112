//! `ketama plan`.

use std::io::Write;
use std::path::Path;

use ketama::{LoadPlan, Warning, WarningKind};

use crate::args::Plan;
use crate::io::output::{Outcome, Status, counted, percent, printable, say, warn};
use crate::io::{input, progress};
use crate::logs::Log;

const WARNINGS_SHOWN: usize = 5;

fn warn_of<'a>(mut warnings: impl Iterator<Item = &'a Warning>, path: &Path) {
    for warning in warnings.by_ref().take(WARNINGS_SHOWN) {
        warn(warning.in_file(input::name_of(path)));
    }
    if let more @ 1.. = warnings.count() {
        warn(format_args!("and {more} more; `ketama check` lists them all"));
    }
}

pub fn run(arguments: &Plan, out: &mut impl Write) -> Outcome {
    let current = input::server_file(&arguments.current)?;
    let wished = arguments.wished.as_deref().map(input::server_file).transpose()?;
    let ring = current.ring()?;
    // A warning that a server is unplanned asks for just what is being done.
    let matters = |warning: &&Warning| !matches!(warning.kind(), WarningKind::Unplanned(_));
    warn_of(ring.warnings().iter().filter(matters), &arguments.current);
    let plan = match &arguments.traffic {
        Some(path) => {
            let (traffic, _) = Log { path, options: &arguments.log, ring: &ring }.traffic()?;
            progress::now("planning");
            current.plan_for_traffic(wished.as_ref(), arguments.max_move, &traffic)?
        }
        None => {
            drop(ring);
            current.plan(wished.as_ref(), arguments.max_move)?
        }
    };
    arguments.wished.iter().for_each(|path| warn_of(plan.warnings.iter(), path));
    let (moved, least, [before, after]) =
        (percent(plan.moved), percent(plan.least_possible), plan.peak_to_fair);
    let steps =
        plan.steps_left.map_or("all steps".to_owned(), |steps| counted(steps as usize, "step"));
    match &plan.load {
        None => say(format_args!(
            "ketama: moves {moved} of the keys (least possible in all: {least}); peak/fair {before:.4} -> {after:.4}; {steps} left"
        )),
        Some(LoadPlan { peak_to_fair: [load_before, load_after], too_hot, .. }) => {
            say(format_args!(
                "ketama: moves {moved} of the keys; peak/fair load {load_before:.3} -> {load_after:.3}; {steps} left"
            ));
            say(format_args!(
                "ketama: peak/fair share of the hash space {before:.3} -> {after:.3}; a plan without --traffic evens that instead"
            ));
            for hot in too_hot {
                let key = printable(&arguments.log.prefix.restore(&hot.key));
                say(format_args!(
                    "ketama: \"{key}\" is too hot for one server, with {} requests; copy it, or cache it in the client",
                    hot.requests
                ));
            }
        }
    }
    out.write_all(&plan.text)?;
    Ok(Status::Success)
}
