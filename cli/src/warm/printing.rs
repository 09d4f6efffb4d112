//! What `warm` prints as it goes and at its end, as text or as JSON.

use std::io::{self, IsTerminal, Write};

use ketama_warm::{Event, Exit, OLD, Phase, PoolStatus, Report, Traffic};
use serde_json::{Value, json};

use super::faults::of_fault;
use super::messages::{Wording, list, of_exit};
use crate::args::Warm;
use crate::io::output::{self, counted, percent, printable, say, warn};
use crate::io::progress;

/// A smaller change needs nothing that a host could lack.
const FEWEST_KEYS_WORTH_SAYING: u64 = 1_000_000;
const FEWEST_FILES_WORTH_SAYING: u64 = 100;

/// A reader that has gone, as `grep -m 1 Ready` does, is no reason to stop following.
fn line(out: &mut impl Write, text: impl std::fmt::Display) {
    progress::end();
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
    if !traffic.new_ring_clients.is_empty() {
        text += &format!("; new ring: from {}", list(&traffic.new_ring_clients));
    }
    if traffic.old_ring_clients.is_empty() && !traffic.connected_old_ring_clients.is_empty() {
        text += &format!("; idle on the old ring: {}", list(&traffic.connected_old_ring_clients));
    }
    if traffic.wrong_ring_requests > 0 {
        let requests = counted(traffic.wrong_ring_requests as usize, "other request");
        text += &format!("; neither ring: {requests}, from {}", list(&traffic.wrong_ring_clients));
    }
    text + &format!("; lag {:.0} ms", 1000.0 * traffic.lag_seconds)
}

pub struct Printer<'a> {
    wording: &'a Wording<'a>,
    /// Beside a deploy command's output, a status is printed only if it differs from this one in more than figures.
    last_status: Traffic,
}

impl<'a> Printer<'a> {
    pub fn new(wording: &'a Wording<'a>) -> Self {
        Self { wording, last_status: Traffic { ready: true, ..Traffic::default() } }
    }

    pub fn event(&mut self, out: &mut impl Write, event: Event) {
        let arguments = self.wording.arguments;
        if event.begins_following() || matches!(event, Event::CommandStarts) {
            progress::end();
        }
        if !arguments.has_json_on_stderr() {
            self.print_on_stderr(&event);
        }
        if arguments.json && arguments.has_events() {
            self.json_of(&event).into_iter().for_each(|json| line(out, json));
        } else if let Some(text) = self.text_of(event) {
            line(out, text);
        }
    }

    fn print_on_stderr(&self, event: &Event) {
        match *event {
            Event::Needs { files, keys, memory, round_trip } => {
                let is_large =
                    keys >= FEWEST_KEYS_WORTH_SAYING || files >= FEWEST_FILES_WORTH_SAYING;
                if is_large || self.wording.arguments.part.is_some() {
                    warn(format_args!(
                        "this needs {files} open files, and about {} MB of memory for some {keys} moved keys. \
 The furthest server is {:.1} ms away. A write takes two such round trips to reach its other server, so run \
 warm near the servers.",
                        memory.div_ceil(1_000_000) + 20,
                        1000.0 * round_trip.as_secs_f64()
                    ));
                }
            }
            Event::Progress { task, done, total, .. } if io::stderr().is_terminal() => {
                progress::advance(task, done, total)
            }
            Event::Progress { task, done, total, left } => {
                let mut text = task.to_owned();
                text.extend((total > 0).then(|| format!(", {done} of about {total} items")));
                text.extend(left.map(|left| format!(", about {} s left", left.as_secs() + 1)));
                warn(text)
            }
            Event::Warning(ref notice) => {
                say(format_args!("ketama: {}", self.wording.message(notice).message))
            }
            _ => {}
        }
    }

    fn json_of(&self, event: &Event) -> Option<Value> {
        let (kind, fields) = match event {
            Event::Needs { .. } => return None,
            Event::Progress { task, done, total, left } => {
                let seconds_left = left.map(|left| left.as_secs_f64());
                (
                    "progress",
                    json!({ "task": task, "done": done, "total": total, "seconds_left": seconds_left }),
                )
            }
            Event::Ready { keys } => ("ready", json!({ "keys": keys })),
            Event::FollowingWithoutCopies { keys } => ("following", json!({ "keys": keys })),
            Event::Status { traffic, sweep } => (
                "status",
                merged([json!(traffic), json!({ "sweep_seconds": sweep.as_secs_f64() })]),
            ),
            Event::CommandStarts => ("command_started", json!({})),
            Event::CommandEnded(exit) => {
                ("command_ended", json!({ "command_status": exit.status() }))
            }
            Event::Warning(notice) => ("warning", json!(self.wording.message(notice))),
        };
        Some(merged([json!({ "event": kind }), fields]))
    }

    fn text_of(&mut self, event: Event) -> Option<String> {
        let arguments = self.wording.arguments;
        let is_deploy = !arguments.command.is_empty();
        match event {
            Event::Ready { keys } => {
                let next = match arguments.part {
                    _ if is_deploy => "Running the deploy command",
                    Some(part) if part.of > 1 => {
                        "Switch the clients once --status says that all parts are ready"
                    }
                    _ => "Switch the clients to the new file, at any pace",
                };
                Some(format!("Ready: following {}. {next}.", counted(keys, "moved key")))
            }
            Event::FollowingWithoutCopies { keys } => {
                let next = match is_deploy {
                    true => " Running the deploy command, to complete the rollout.",
                    false => "",
                };
                let keys = counted(keys, "moved key");
                Some(format!("Following {keys}, but not ready: many have no copy.{next}"))
            }
            Event::Status { traffic, .. } if is_deploy && !self.is_news(&traffic) => None,
            Event::Status { traffic, sweep } => {
                let state = if traffic.ready { "" } else { "not ready; " };
                Some(format!(
                    "{state}{}; a sweep takes {:.1} s",
                    traffic_text(&traffic),
                    sweep.as_secs_f64()
                ))
            }
            Event::CommandEnded(exit) => {
                let hint =
                    if matches!(exit, Exit::Signal(_)) { " Interrupt to stop sooner." } else { "" };
                let seconds = arguments.quiet_for;
                Some(format!(
                    "The deploy command {}. Watching the clients for {seconds} s.{hint}",
                    of_exit(&exit)
                ))
            }
            _ => None,
        }
    }

    fn is_news(&mut self, traffic: &Traffic) -> bool {
        let last = std::mem::replace(&mut self.last_status, traffic.clone());
        let has_clients =
            !traffic.old_ring_clients.is_empty() || !traffic.new_ring_clients.is_empty();
        let has_other_clients = last.old_ring_clients != traffic.old_ring_clients
            || last.new_ring_clients != traffic.new_ring_clients;
        last.ready != traffic.ready || (has_clients && has_other_clients)
    }
}

pub fn status(out: &mut impl Write, status: &PoolStatus, timeout: u64) -> io::Result<()> {
    let verdict = match (status.traffic.ready, status.stage) {
        (true, None) => "The two files place every key alike, so there is nothing to do",
        (true, Some(Phase::Ended(_))) => "The change is finished",
        (true, _) => "Ready",
        (false, _) => "Not ready",
    };
    match status.parts.iter().any(|part| part.live && part.stage == Phase::Following) {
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
                    <&str>::from(part.stage),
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
    let is_only_counting = arguments.dry_run && !arguments.finish && !arguments.abort;
    let actions = [
        (done.leftovers_deleted, "leftovers deleted from the new servers"),
        (done.copied, "copied"),
        (done.copied_back, "copied back to the old servers"),
        (done.copies_evicted, "of the copies were evicted again, as their new server is full"),
        (done.already_current, "copies were up to date"),
        (done.deletes_carried, "deleted, because the other server's item was gone"),
        (done.written_on_new, "kept as they are on the new server"),
        (
            done.missing_on_new,
            "deleted, expired or evicted on the new server, and not brought back",
        ),
        (done.in_doubt, "left as misses, because their right value is in doubt"),
        (done.old_copies_deleted, "deleted from the old servers"),
        (done.new_copies_deleted, "deleted from the new servers"),
    ];
    if has_failed && actions.iter().all(|&(count, _)| count == 0) {
        return Ok(());
    } else if report.was_finished {
        return writeln!(out, "The change is finished. An earlier run had done all of it.");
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
        (report.leftovers, "on a server where neither file looks for them; they are ignored"),
        (
            if is_only_counting { report.already_on_new } else { 0 },
            "on their new server already, as leftovers or copies",
        ),
    ];
    for (count, what) in findings.into_iter().chain(actions).filter(|&(count, _)| count > 0) {
        writeln!(out, "{count:>9} {what}")?;
    }
    match report.ended_on {
        _ if has_failed => Ok(()),
        _ if arguments.dry_run => writeln!(out, "This was a dry run: nothing was written."),
        _ if report.is_idle => {
            writeln!(out, "The two files place every key alike, so there is nothing to move.")
        }
        Some(OLD) => writeln!(out, "The change is aborted."),
        _ => writeln!(out, "The change is finished."),
    }
}
