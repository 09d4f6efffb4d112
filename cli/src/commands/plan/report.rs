//! What a plan does, for people and as JSON.

use ketama::{Error, HotKey, LoadPlan, ReplicaPlan, Ring, hide_password};
use serde_json::{Value, json};

use crate::io::output::{counted, percent, printable, say};
use crate::logs::Total;

const ADDRESSES_SHOWN: usize = 10;
const ZONES_SHOWN: usize = 5;

pub fn figures(plan: &ketama::Plan, old_fingerprint: &str, unit: &str) -> Result<Value, Error> {
    let shown =
        |addresses: &[String]| json!(Vec::from_iter(addresses.iter().map(|it| hide_password(it))));
    let mut figures = json!({
        "moved": plan.moved,
        "least_possible": plan.least_possible,
        "old_peak_to_fair": plan.peak_to_fair[0],
        "new_peak_to_fair": plan.peak_to_fair[1],
        "steps_left": plan.steps_left,
        "steps_are_estimated": plan.is_estimate,
        "old_fingerprint": old_fingerprint,
        "new_fingerprint": Ring::parse(&plan.text)?.fingerprint(),
        "added": shown(&plan.added),
        "removed": shown(&plan.removed),
        "changed": shown(&plan.changed),
    });
    if let Some(LoadPlan { moved, peak_to_fair: [old, new], .. }) = &plan.load {
        figures["traffic"] =
            json!({"unit": unit, "moved": moved, "old_peak_to_fair": old, "new_peak_to_fair": new});
    }
    if let Some(replicas) = &plan.replicas {
        let ReplicaPlan { count, copies, peak_to_fair: [old, new], .. } = replicas;
        figures["replicas"] = json!({
            "extra_copies": replicas.extra_copies,
            "extra_moved": replicas.extra_moved,
            "count": count,
            "copies": copies.made,
            "least_possible": copies.least_possible,
            "old_peak_to_fair": old,
            "new_peak_to_fair": new,
        });
    }
    Ok(figures)
}

/// A mistyped address in a change of weight adds a server, which must not pass unseen.
pub fn print_edits(plan: &ketama::Plan) {
    for (verb, addresses) in
        [("adds", &plan.added), ("removes", &plan.removed), ("changes", &plan.changed)]
    {
        let mut names: Vec<String> = addresses
            .iter()
            .take(ADDRESSES_SHOWN)
            .map(|address| printable(&hide_password(address)))
            .collect();
        if addresses.len() > names.len() {
            names.push(format!("and {} more", addresses.len() - names.len()));
        }
        if !names.is_empty() {
            say(format_args!("ketama: {verb} {}", names.join(", ")));
        }
    }
}

pub fn report(plan: &ketama::Plan, total: &Total) {
    let unit = total.unit;
    let (moved, least, [before, after]) =
        (percent(plan.moved), percent(plan.least_possible), plan.peak_to_fair);
    let steps = match plan.steps_left {
        Some(steps @ 1..) if plan.is_estimate => {
            format!("about {}", counted(steps as usize, "step"))
        }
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
            (percent(*requests), |hot: &HotKey| printable(&total.whole_key(&hot.key)));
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
        let server = fullest(before, after);
        say(format_args!(
            "ketama: moves {moved} of the keys (the minimum for exact shares is {least}); {server} goes from {before:.4} to {after:.4} times its fair share; {steps} left"
        ));
    }
    plan.replicas.iter().for_each(report_replicas);
    if plan.rehashes {
        say(format_args!(
            "ketama: no plan can keep this client's placement, so {moved} of the keys move; `ketama warm OLD NEW -- DEPLOY` carries them over"
        ));
    }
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

/// A server that is being drained has no fair share to be compared with.
fn fullest(before: f64, after: f64) -> &'static str {
    if before.min(after) < 0.9999 { "the fullest server that stays" } else { "the fullest server" }
}

fn report_replicas(replicas: &ReplicaPlan) {
    let ReplicaPlan { count, peak_to_fair: [before, after], copies, short_zones, .. } = replicas;
    let server = fullest(*before, *after);
    let (made, least) = (percent(copies.made), percent(copies.least_possible));
    say(format_args!(
        "ketama: {count} replicas: copies {made} of the keys (the minimum for exact shares is {least}); {server} goes from {before:.4} to {after:.4} times its fair share of the copies"
    ));
    if replicas.extra_copies.max(replicas.extra_moved) >= 0.00005 {
        say(format_args!(
            "ketama: to keep to --max-move, the steps together copy {} and move {} more of the keys than one full plan would",
            percent(replicas.extra_copies),
            percent(replicas.extra_moved)
        ));
    }
    for zone in short_zones.iter().take(ZONES_SHOWN) {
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
