//! What `warm` prints as it goes and at its end, as text or as JSON.

use std::io::{self, IsTerminal, Write};

use ketama_warm::{Event, PoolStatus, Reason, Report, Stage, Traffic};
use serde_json::{Value, json};

use super::messages::{Wording, list, of_fault};
use crate::args::Warm;
use crate::io::output::{self, counted, percent, printable, say, warn};
use crate::io::progress;

/// A smaller change needs nothing that a host could lack.
const FEWEST_KEYS_WORTH_SAYING: u64 = 1_000_000;
const FEWEST_FILES_WORTH_SAYING: u64 = 100;

/// A reader that has gone, as `grep -m 1 Ready` does, is no reason to stop following.
pub fn line(out: &mut impl Write, text: impl std::fmt::Display) {
    let _ = writeln!(out, "{text}").and_then(|()| out.flush());
}

/// One JSON object with the fields of several.
pub fn merged<const N: usize>(objects: [Value; N]) -> Value {
    let fields = objects
        .into_iter()
        .filter_map(|object| if let Value::Object(fields) = object { Some(fields) } else { None });
    Value::Object(fields.flatten().collect())
}

fn traffic_text(traffic: &Traffic) -> String {
    let mut text = match traffic.old_ring_share {
        Some(share) => format!(
            "old ring: {} of {}",
            percent(share),
            counted(traffic.requests as usize, "request")
        ),
        None => "no requests for moved keys counted".into(),
    };
    if !traffic.old_ring_clients.is_empty() {
        text += &format!(", from {}", list(&traffic.old_ring_clients));
    }
    if traffic.wrong_ring_requests > 0 {
        let requests = counted(traffic.wrong_ring_requests as usize, "other request");
        text += &format!("; neither ring: {requests}, from {}", list(&traffic.wrong_ring_clients));
    }
    text + &format!("; lag {:.0} ms", 1000.0 * traffic.lag_seconds)
}

pub fn event(out: &mut impl Write, wording: &Wording, event: Event) {
    let is_json = wording.arguments.json && wording.arguments.follow;
    let mut emit = |kind: &str, fields: Value, text: Option<String>| match text {
        _ if is_json => line(out, merged([json!({ "event": kind }), fields])),
        Some(text) => line(out, text),
        None => {}
    };
    match event {
        Event::Needs { files, keys, memory, round_trip } => {
            if keys >= FEWEST_KEYS_WORTH_SAYING
                || files >= FEWEST_FILES_WORTH_SAYING
                || wording.arguments.part.is_some()
            {
                warn(format_args!(
                    "this needs {files} open files, and about {} MB of memory for some {keys} moved keys. The furthest server is {:.1} ms away, and a write takes two such round trips to cross, so run it near the servers.",
                    memory.div_ceil(1_000_000) + 20,
                    1000.0 * round_trip.as_secs_f64()
                ));
            }
        }
        Event::Progress { task, done, total, left } => {
            let mut text = task.to_owned();
            text.extend((total > 0).then(|| format!(", {done} of about {total} items")));
            text.extend(left.map(|left| format!(", about {} s left", left.as_secs() + 1)));
            if io::stderr().is_terminal() {
                progress::now(text)
            } else {
                warn(text)
            }
            let seconds_left = left.map(|left| left.as_secs_f64());
            emit(
                "progress",
                json!({ "task": task, "done": done, "total": total, "seconds_left": seconds_left }),
                None,
            );
        }
        Event::Ready { keys } => {
            progress::now("");
            let next = match wording.arguments.part.filter(|part| part.of > 1) {
                Some(_) => "Switch the clients once --status says that all parts are ready",
                None => "Switch the clients to the new file, at any pace",
            };
            emit(
                "ready",
                json!({ "keys": keys }),
                Some(format!("Ready: following {}. {next}.", counted(keys, "moved key"))),
            );
        }
        Event::Status { traffic, sweep } => {
            let state = if traffic.ready { "" } else { "not ready; " };
            let text = format!(
                "{state}{}; a sweep takes {:.1} s",
                traffic_text(&traffic),
                sweep.as_secs_f64()
            );
            emit(
                "status",
                merged([json!(traffic), json!({ "sweep_seconds": sweep.as_secs_f64() })]),
                Some(text),
            );
        }
        // It is the one warning that is not about data.
        Event::Warning(notice) if notice.reason == Reason::DoNotSuspend => {
            warn(wording.message(&notice).message)
        }
        Event::Warning(notice) => {
            let message = wording.message(&notice);
            say(format_args!("ketama: {}", message.message));
            emit("warning", json!(message), None);
        }
    }
}

fn stage_text(stage: Stage) -> String {
    json!(stage).as_str().unwrap_or_default().into()
}

pub fn status(out: &mut impl Write, status: &PoolStatus, timeout: u64) -> io::Result<()> {
    let verdict = match (status.traffic.ready, status.stage) {
        (true, None) => "The two files place every key alike, so there is nothing to do",
        (true, Some(Stage::Finished)) => "The change is finished",
        (true, _) => "Ready",
        (false, _) => "Not ready",
    };
    match status.parts.iter().any(|part| part.live && part.stage == Stage::Following) {
        true => writeln!(out, "{verdict}: {}", traffic_text(&status.traffic))?,
        false => writeln!(out, "{verdict}.")?,
    }
    for number in 1..=status.part_count {
        let text = status.parts.iter().find(|part| part.part == number).map_or(
            "not begun".into(),
            |part| {
                let life = match (part.live, part.traffic.ready) {
                    (true, true) => "ready",
                    (true, false) => "live",
                    (false, _) => "not running",
                };
                printable(&format!(
                    "{}, {life}, by {} on {}",
                    stage_text(part.stage),
                    part.user,
                    part.host
                ))
            },
        );
        writeln!(out, "part {number}/{}: {text}", status.part_count)?;
    }
    for (server, fault) in &status.faults {
        writeln!(out, "{} {}.", printable(server), of_fault(fault, timeout).1)?;
    }
    Ok(())
}

pub fn summary(
    out: &mut impl Write,
    arguments: &Warm,
    report: &Report,
    has_failed: bool,
) -> io::Result<()> {
    let done = &report.done;
    let is_only_counting = arguments.dry_run && !arguments.finish;
    let actions = [
        (done.leftovers_deleted, "leftovers deleted from the new servers"),
        (done.copied, "copied"),
        (done.copied_back, "copied back to the old servers"),
        (report.copies_evicted, "of the copies were evicted again, as their new server is full"),
        (done.already_current, "copies were up to date"),
        (done.deletes_carried, "deleted, because the other server's item was gone"),
        (done.written_on_new, "kept as a client wrote them on the new server"),
        (done.written_on_both, "written on both servers; the new server's value is kept"),
        (
            done.missing_on_new,
            "deleted, expired or evicted on the new server, and not brought back",
        ),
        (done.in_doubt, "left as misses, because their right value is in doubt"),
        (done.old_copies_deleted, "deleted from the old servers"),
    ];
    if has_failed && actions.iter().all(|&(count, _)| count == 0) {
        return Ok(());
    } else if report.was_finished && report.listed == 0 && !arguments.finish {
        return writeln!(
            out,
            "This change has been finished already. If every client has gone back to the old file since, --force begins it afresh.\nThe change is finished."
        );
    }
    if is_only_counting && !report.transfers.is_empty() {
        let rows = report.transfers.iter().map(|one| {
            [printable(&one.from), printable(&one.to), one.items.to_string(), one.bytes.to_string()]
        });
        output::table(out, ["from", "to", "items", "bytes"], rows.collect())?;
        writeln!(out)?;
    }
    writeln!(
        out,
        "The servers hold {}, of which {} change server.",
        counted(report.listed as usize, "item"),
        report.moving
    )?;
    if report.client_copies > 1 {
        writeln!(out, "The clients keep {} copies of each.", report.client_copies)?;
    }
    let findings = [
        (report.left_alone, "left alone, as session locks or because of their prefix"),
        (report.leftovers, "leftovers, on a server where neither ring looks; they are ignored"),
        (
            if is_only_counting { report.already_on_new } else { 0 },
            "on their new server already, as leftovers or copies",
        ),
    ];
    for (count, what) in findings.into_iter().chain(actions).filter(|&(count, _)| count > 0) {
        writeln!(out, "{count:>9} {what}")?;
    }
    match (has_failed, arguments.dry_run, arguments.finish || arguments.follow) {
        (true, ..) => Ok(()),
        (_, true, _) => writeln!(out, "This was a dry run: nothing was written."),
        _ if report.is_idle => {
            writeln!(out, "The two files place every key alike, so there is nothing to do.")
        }
        _ => writeln!(out, "The change is finished."),
    }
}
