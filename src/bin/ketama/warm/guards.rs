//! Who may begin what, from the journal and the pool's markers. Every refusal names a step that works.

use super::change::Change;
use super::journal::{Record, Stage};
use super::marker::{Marker, RUN};
use super::pool::{OWN_PREFIX, Pool};
use super::rule::OLD;
use super::servers::Servers;
use crate::io::output::{Failure, printable, warn};
use crate::memcached::meta::{Item, Stored};
use crate::memcached::server::SAFE_TO_SUSPEND;

pub const FINISH_THE_OPPOSITE: &str = "the opposite change was warmed but not finished, so this could replace live items with older copies. If the clients never switched, there is nothing to undo. If they did, first run that change with --finish. Nothing was written.";

/// What a finish knows the change from.
pub enum Footing {
    Journal,
    Marker(Box<Marker>),
}

pub fn stop<T>(message: String) -> Result<T, Failure> {
    Err(Failure::Input(message))
}

fn is_this_change(change: &Change, marker: &Marker) -> bool {
    marker.rings.each_ref() == [&change.report.old_fingerprint, &change.report.new_fingerprint]
}

fn under_way(change: &Change, marker: &Marker) -> String {
    let (origin, [old, new]) =
        (marker.origin(), marker.rings.each_ref().map(|ring| printable(ring)));
    match is_this_change(change, marker) {
        true => format!(
            "this change is under way: it was begun by {origin}, and its journal is there. Go on with it on that host, as that user. If the journal is lost and the clients have switched, run --finish --force here. If every client still uses the old ring, --force starts afresh. Nothing was written."
        ),
        false => format!(
            "another change is under way, from ring {old} to ring {new}: it was begun by {origin}. Finish that one first. If it was given up and every client uses this change's old file, begin this one with --force. Nothing was written."
        ),
    }
}

/// `opposite` is the record of an unfinished change between the same rings, the other way round.
pub fn may_copy(change: &Change, opposite: Option<&Record>) -> Result<(), Failure> {
    let is_known = change.record.is_some() || opposite.is_some();
    if let Some(marker) =
        change.markers().find(|marker| marker.stage != Stage::Finished).filter(|_| !is_known)
    {
        return stop(under_way(change, marker));
    }
    if let Some(record) =
        opposite.filter(|_| change.record.as_ref().is_none_or(|own| own.stage == Stage::Finished))
        && (!matches!(record.stage, Stage::Copied | Stage::Following)
            || record.scope.anywhere
            || record.scope.replicas > 0)
    {
        return stop(FINISH_THE_OPPOSITE.into());
    }
    let stage = change.record.as_ref().map(|record| record.stage);
    if stage == Some(Stage::Finishing) {
        return stop(
            "the finish was begun and did not end. Run this with --finish. If every client has gone back to the old file, start afresh with --force and no --follow. Nothing was written."
                .into(),
        );
    }
    let has_left_the_old_ring = |marker: &&Marker| {
        let [old, new] = &marker.rings;
        let is_from_here = *old == change.report.old_fingerprint && old != new;
        marker.stage == Stage::Finished && (is_from_here || is_this_change(change, marker))
    };
    let finished = match change.marker_at(OLD).filter(has_left_the_old_ring) {
        _ if stage.is_some_and(|stage| stage != Stage::Finished) => return Ok(()),
        Some(marker) if is_this_change(change, marker) => {
            format!("this change, begun by {}, has been finished already", marker.origin())
        }
        Some(marker) => format!(
            "the pool has left the old ring for ring {}, by a change that was begun by {}",
            printable(&marker.rings[1]),
            marker.origin()
        ),
        None if stage.is_some() => "this change has been finished already".into(),
        None => return Ok(()),
    };
    stop(format!(
        "{finished}. To clear up after a client that was switched late, run that change's --finish again. If every client has gone back to the old ring, --force starts afresh, and deletes what was written by the new one. Nothing was written."
    ))
}

pub fn may_finish(change: &Change) -> Result<Footing, Failure> {
    let no_pass = |why: &str| {
        stop(format!(
            "there is no first pass to finish: {why}. If the clients still use the old file, run this without --finish. If they have switched, leave the pool as it is."
        ))
    };
    let unfinished = change.markers().find(|marker| marker.stage != Stage::Finished);
    let is_ours = |marker: &&Marker| {
        change.markers().all(|other| other.id == marker.id) && is_this_change(change, marker)
    };
    match (&change.record, change.markers().next().filter(is_ours), unfinished) {
        (Some(record), ..) if record.stage == Stage::Clearing => {
            no_pass("it was stopped before it had copied anything")
        }
        (Some(_), ..) => Ok(Footing::Journal),
        (None, Some(marker), _) if marker.stage == Stage::Finished || change.arguments.force => {
            Ok(Footing::Marker(Box::new(marker.clone())))
        }
        (None, _, Some(marker)) if is_this_change(change, marker) => {
            stop(under_way(change, marker))
        }
        (None, _, Some(marker)) => no_pass(&format!(
            "the change that is under way is another, begun by {}",
            marker.origin()
        )),
        (None, _, None) => no_pass(
            "neither a journal on this host nor the servers know of one between these rings, with this --key-prefix",
        ),
    }
}

/// One server under two addresses would be copied onto itself and then emptied.
pub fn refuse_aliases(pool: &Pool, servers: &mut Servers) -> Result<(), Failure> {
    for node in pool.live_nodes() {
        let is_twin = |other: &u32| {
            servers.witness(*other).stats.is_same_process(&servers.witness(node).stats)
        };
        let twins: Vec<u32> =
            pool.live_nodes().take_while(|&other| other < node).filter(is_twin).collect();
        if twins.is_empty() {
            continue;
        }
        // Servers in containers may well share a process id and a start time.
        let key = format!("{OWN_PREFIX}alias:{}:{node}", *RUN).into_bytes();
        servers.with(node, |to| {
            to.ask_to_store(&key, &Item::default(), 60, None);
            match to.stored()? {
                Stored::With(_) => Ok(()),
                _ => Err(to.fault(&format!("stores nothing: {}", to.last_line()))),
            }
        });
        let alias = twins
            .into_iter()
            .find(|&twin| servers.with(twin, |to| to.get(&key)).flatten().is_some());
        servers.check()?;
        if let Some(alias) = alias {
            let [one, other] = [alias, node].map(|node| printable(pool.name(node)));
            return stop(format!(
                "{one} and {other} are one server; give it one address in both files"
            ));
        }
    }
    Ok(())
}

pub fn warn_of_freezing(pool: &Pool, servers: &Servers) {
    let is_old = |&node: &u32| servers.witness(node).stats.version < SAFE_TO_SUSPEND;
    if pool.live_nodes().any(|node| is_old(&node)) {
        warn(
            "do not suspend this command (Ctrl-Z): memcached before 1.6.19 hangs while its listing goes unread. Ctrl-C is safe",
        );
    }
}
