//! `ketama plan`.

use std::io::Write;
use std::path::Path;

use ketama::{HotKey, LoadPlan, ReplicaPlan, Warning, WarningKind};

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
    let mut unit = "";
    let plan = match &arguments.traffic {
        Some(path) => {
            let (traffic, total) = Log { path, options: &arguments.log, ring: &ring }.traffic()?;
            unit = total.unit;
            progress::now("planning");
            current.plan_for_traffic(wished.as_ref(), arguments.max_move, &traffic)?
        }
        None => {
            drop(ring);
            match arguments.replicas {
                Some(count) => current.plan_for_replicas(
                    wished.as_ref(),
                    arguments.max_move,
                    count as usize,
                )?,
                None => current.plan(wished.as_ref(), arguments.max_move)?,
            }
        }
    };
    arguments.wished.iter().for_each(|path| warn_of(plan.warnings.iter(), path));
    report(&plan, arguments, unit);
    out.write_all(&plan.text)?;
    Ok(Status::Success)
}

fn report(plan: &ketama::Plan, arguments: &Plan, unit: &str) {
    let (moved, least, [before, after]) =
        (percent(plan.moved), percent(plan.least_possible), plan.peak_to_fair);
    let is_estimate = plan.load.is_some() || plan.replicas.is_some() || plan.is_crowded;
    let steps = match plan.steps_left {
        Some(steps @ 1..) if is_estimate => format!("about {}", counted(steps as usize, "step")),
        steps => steps.map_or("all steps".to_owned(), |steps| counted(steps as usize, "step")),
    };
    if let Some(LoadPlan {
        peak_to_fair: [load_before, load_after],
        moved: requests,
        moved_alone,
        too_hot,
        ..
    }) = &plan.load
    {
        let (requests, name) =
            (percent(*requests), |hot: &HotKey| printable(&arguments.log.prefix.restore(&hot.key)));
        say(format_args!(
            "ketama: moves {moved} of the keys and {requests} of the {unit}; peak/fair load {load_before:.3} -> {load_after:.3}; {steps} left"
        ));
        say(format_args!(
            "ketama: peak/fair share of the hash space {before:.3} -> {after:.3}; a plan without --traffic evens that instead"
        ));
        if let Some(hot) = moved_alone {
            say(format_args!(
                "ketama: \"{}\" has more {unit} than --max-move allows, so it moves alone in this step",
                name(hot)
            ));
        }
        for hot in too_hot {
            say(format_args!(
                "ketama: \"{}\" is too hot for one server, with {} requests; copy it, or cache it in the client",
                name(hot),
                hot.requests
            ));
        }
    } else {
        say(format_args!(
            "ketama: moves {moved} of the keys (least possible in all: {least}); peak/fair {before:.4} -> {after:.4}; {steps} left"
        ));
    }
    plan.replicas.iter().for_each(report_replicas);
    if plan.is_crowded {
        let extra = percent((plan.moved - plan.least_possible).max(0.0));
        let cost = if plan.steps_left == Some(0) && plan.load.is_none() {
            format!("{extra} more of the keys")
        } else {
            "more keys".to_owned()
        };
        say(format_args!(
            "ketama: the file is at its limit of size, so to add no points this plan moves {cost} than the least"
        ));
    }
    if let Some(hash) = plan.uneven_hash {
        say(format_args!(
            "ketama: these are shares of the hash space, and the hash {hash} puts keys such as user:1 and user:2 in clumps, so real keys may be spread less evenly; to even those out, plan with --traffic on a dump of them (memcached's `lru_crawler metadump all`)"
        ));
    }
}

fn report_replicas(
    ReplicaPlan { count, peak_to_fair: [before, after], copies, short_zones, .. }: &ReplicaPlan,
) {
    let (made, least) = (percent(copies.made), percent(copies.least_possible));
    say(format_args!(
        "ketama: {count} replicas: copies {made} of the keys (least possible: {least}); peak/fair {before:.4} -> {after:.4}"
    ));
    for zone in short_zones.iter().take(WARNINGS_SHOWN) {
        let zone = if zone.is_empty() {
            "the group with no zone".to_owned()
        } else {
            format!("zone \"{}\"", printable(zone))
        };
        say(format_args!(
            "ketama: {zone} is short of servers: to keep a key's copies in different zones, its servers hold more than their weights ask"
        ));
    }
}
