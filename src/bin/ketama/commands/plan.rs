//! `ketama plan`.

use std::io::Write;
use std::path::Path;

use ketama::{HotKey, LoadPlan, ReplicaPlan, Warning, WarningKind};

use crate::args::{LogOptions, Plan};
use crate::io::output::{
    Failure, Outcome, Status, counted, percent, printable, say, shell_word, warn,
};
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
    let is_edit = !arguments.add.is_empty() || !arguments.remove.is_empty();
    let wished = match &arguments.wished {
        Some(path) => Some(input::server_file(path)?),
        None => {
            is_edit.then(|| current.wishes_with(&arguments.add, &arguments.remove)).transpose()?
        }
    };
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
    match &arguments.wished {
        Some(path) => warn_of(plan.warnings.iter(), path),
        None => plan.warnings.iter().take(WARNINGS_SHOWN).for_each(|warning| warn(warning.kind())),
    }
    guard_against_dropping(&plan, arguments)?;
    arguments.destination.write(&plan.text, out)?;
    report(&plan, arguments, unit);
    if plan.steps_left != Some(0) {
        say(format_args!("ketama: for the next step: {}", next_command(arguments)));
    }
    Ok(Status::Success)
}

/// A wished list with only the new host in it is an easy slip, and moves every key.
fn guard_against_dropping(plan: &ketama::Plan, arguments: &Plan) -> Result<(), Failure> {
    let [dropped, all] = plan.dropped;
    let hint = if arguments.wished.is_some() {
        " (WISHED must list every server that is to stay; --add adds one)"
    } else {
        ""
    };
    let message =
        format!("this plan drops {dropped} of the pool's {}{hint}", counted(all, "server"));
    match arguments.destination.file() {
        _ if 2 * dropped <= all => {}
        Some(_) if !arguments.force => {
            return Err(Failure::Input(format!(
                "{message}; nothing is written unless you give --force"
            )));
        }
        _ => warn(format_args!("warning: {message}")),
    }
    Ok(())
}

/// The file remembers the wishes and the replicas, but not the bound or the log.
fn next_command(arguments: &Plan) -> String {
    let file = arguments
        .destination
        .file()
        .map_or("NEW_FILE".to_owned(), |path| shell_word(path.as_os_str()));
    let LogOptions { raw, key_field, count_field, prefix } = &arguments.log;
    let options = [
        (arguments.max_move > 0.0)
            .then(|| format!("--max-move {}%", (arguments.max_move * 100.0) as f32)),
        arguments.traffic.as_ref().map(|log| format!("--traffic {}", shell_word(log.as_os_str()))),
        raw.then(|| "--raw".to_owned()),
        key_field
            .as_ref()
            .map(|field| format!("--key-field={}", shell_word(field.to_string().as_ref()))),
        count_field
            .as_ref()
            .map(|field| format!("--count-field={}", shell_word(field.to_string().as_ref()))),
        prefix.key_prefix.as_ref().map(|prefix| format!("--key-prefix={}", shell_word(prefix))),
    ];
    let options: String = options.into_iter().flatten().map(|option| option + " ").collect();
    format!("ketama plan {file} {options}-o {file}")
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
            "ketama: moves {moved} of the keys and {requests} of the {unit}; the busiest server goes from {load_before:.3} to {load_after:.3} times its fair load; {steps} left"
        ));
        say(format_args!(
            "ketama: the fullest server goes from {before:.3} to {after:.3} times its fair share of the keys; a plan without --traffic evens that instead"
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
        // A server that is being drained has no fair share to be compared with.
        let server =
            if after < 0.9999 { "the fullest server that stays" } else { "the fullest server" };
        say(format_args!(
            "ketama: moves {moved} of the keys (a full balance takes {least}); {server} goes from {before:.4} to {after:.4} times its fair share; {steps} left"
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
        "ketama: {count} replicas: copies {made} of the keys (a full balance takes {least}); the fullest server goes from {before:.4} to {after:.4} times its fair share of the copies"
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
