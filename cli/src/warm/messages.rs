//! Each of the engine's reasons as a stable identifier and a message: what happened, and what that
//! means for the data. The command to run next follows, from `advice`.

use std::time::{Duration, SystemTime};

use ketama_warm::{Cause, Exit, NEW, Notice, OLD, Options, Origin, Reason, Side, Strays};
use serde::Serialize;

use super::advice::{Step, steps};
use super::faults::of_fault;
use super::hints::Hints;
use super::rings::Rings;
use crate::args::Warm;
use crate::io::output::{counted, printable, quoted};

const UNTOUCHED: &str = "Nothing was written.";
/// More would not fit on a line. JSON has them all.
const MOST_CLIENTS: usize = 8;
const MOST_PREFIXES: usize = 10;

#[derive(Serialize)]
pub struct Message {
    pub reason: &'static str,
    pub message: String,
    /// The advised command that has no condition, which a script may run unasked.
    pub command: Option<Vec<String>>,
    pub advice: Vec<Step>,
}

pub struct Wording<'a> {
    pub arguments: &'a Warm,
    pub options: &'a Options,
    pub rings: &'a Rings<'a>,
    pub hints: Hints<'a>,
}

pub fn list(clients: &[String]) -> String {
    let mut text = printable(&clients[..clients.len().min(MOST_CLIENTS)].join(", "));
    if clients.len() > MOST_CLIENTS {
        text += &format!(" and {} more", clients.len() - MOST_CLIENTS);
    }
    text
}

/// It continues a sentence that starts with "the deploy command".
pub fn of_exit(exit: &Exit) -> String {
    match exit {
        Exit::Code(0) => "succeeded".into(),
        Exit::Code(code) => format!("failed with status {code}"),
        Exit::Signal(signal) => format!("was ended by signal {signal}"),
        Exit::NotStarted(error) => format!("could not be started: {}", printable(error)),
    }
}

fn items(count: u64) -> String {
    counted(count as usize, "item")
}

fn origin(Origin { user, host, began }: &Origin) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs((*began).into());
    printable(&format!("{user} on {host} at {}", humantime::format_rfc3339_seconds(time)))
}

impl Wording<'_> {
    pub fn message(&self, notice: &Notice) -> Message {
        let notice = &self.corrected(notice.clone());
        let (reason, mut message) = self.describe(&notice.reason);
        let advice = steps(notice, self.arguments);
        for step in &advice {
            message += &format!("\n  {}", step.sentence);
        }
        let command =
            advice.iter().find(|step| step.when == "always").map(|step| step.command.clone());
        Message { reason, message, command, advice }
    }

    /// The engine knows only the two rings, and cannot try other dialects.
    fn corrected(&self, mut notice: Notice) -> Notice {
        if let Reason::Unexplained(strays) = &mut notice.reason
            && let Some(advice) = self.hints.correction(&strays.samples, self.options)
        {
            strays.cause = Cause::WrongPlacement;
            notice.advice = advice;
        }
        notice
    }

    fn file(&self, ring: Side) -> String {
        printable(&[&self.arguments.old, &self.arguments.new][ring].to_string_lossy())
    }

    /// A server's address, with the one that is dialled for it.
    fn server(&self, server: &String) -> String {
        let is_its = |given: &&String| {
            let address = given.split_once('=').map_or("", |parts| parts.0);
            self.rings.named("", address).is_ok_and(|names| names.contains(server))
        };
        match self.arguments.connect_to.iter().find(is_its) {
            Some(given) => printable(&format!("{server} (--connect-to {given})")),
            None => printable(server),
        }
    }

    fn stopped(&self) -> String {
        if self.arguments.status || self.arguments.dry_run {
            return UNTOUCHED.into();
        }
        format!(
            "The change has stopped. That is harmless if every client still uses {}. \
             Otherwise moved keys may be stale until the next run.",
            self.file(OLD)
        )
    }

    fn describe(&self, reason: &Reason) -> (&'static str, String) {
        let old = self.file(OLD);
        let new = self.file(NEW);
        let timeout = self.arguments.timeout;
        match reason {
            Reason::Server { server, fault } => {
                let (reason, what) = of_fault(fault, timeout);
                let mut text = format!("{} {what}. {}", self.server(server), self.stopped());
                if fault.may_be_death() {
                    text += " With --down, warm goes on without that server. The keys that move to it become misses, and so do those that move from it, unless warm had seen every client switch.";
                }
                (reason, text)
            }
            Reason::NotDown { server } => ("server_not_down", format!(
                "--down: {} is up, so clients may use it. {UNTOUCHED} If clients used other servers \
                 while it was down, flush it, since its items may be stale.", printable(server))),
            Reason::ServerBack { server } => ("server_back", format!(
                "{} was left out with --down, and is up again. Its keys may be stale until the next \
                 run, which turns them into misses.", printable(server))),
            Reason::NoServerLeft => ("no_server_left", format!(
                "--down leaves {new} no server. {UNTOUCHED} Start one of its servers, and run the \
                 same command without --down for that one.")),
            Reason::TooFewFiles { needed, limit } => ("too_few_files", format!(
                "these servers need {needed} open files, and the limit is {limit}. {UNTOUCHED} \
                 Raise the limit with ulimit -n, or with systemd's LimitNOFILE.")),
            Reason::OutOfMemory => ("out_of_memory", format!(
                "there is not enough memory for so many moved keys. {} Run the same command on a host \
                 with more memory. If the change has not been ready yet, you can also split it over \
                 several hosts with --part.", self.stopped())),
            Reason::AlreadyRunning { by } => ("already_running", format!(
                "another ketama warm is at work on this pool, begun by {}. {UNTOUCHED} Leave that run \
                 going, since it keeps the keys right. If its deploy has failed, run the deploy command \
                 by itself.", origin(by))),
            Reason::Replaced { by } => ("replaced", format!(
                "this run has been replaced by one that was begun by {}. That run has taken the change \
                 over, and this run writes nothing more.", origin(by))),
            Reason::OtherChange { by, rings: [from, to] } => ("other_change", format!(
                "another change is under way on these servers, between the files with the \
                 fingerprints {} and {}. Its last run was begun by {}. {UNTOUCHED} End that change \
                 first: run its command again, or give its files with --abort. `ketama check` prints \
                 a file's fingerprint.", printable(from), printable(to), origin(by))),
            Reason::OverlappingChange { by, key_prefix } => {
                let keys = match key_prefix.is_empty() {
                    true => "all keys".into(),
                    false => format!("the keys under {}", quoted(key_prefix)),
                };
                ("overlapping_change", format!(
                    "another change on these servers, begun by {}, is for {keys}. Some of those are \
                     this change's too. No item was changed. End that change first, or keep the two \
                     apart: the change with the shorter prefix needs --leave with the longer.", origin(by)))
            }
            Reason::UnknownMarker { server } => ("unknown_marker", format!(
                "{} holds the marker of an earlier change, which this release cannot read. \
                 {UNTOUCHED} If a later release of ketama began that change, end it with that release.",
                printable(server))),
            Reason::OppositeChange => ("opposite_change", format!(
                "the change from {new} to {old} has not ended, so this one could replace live items \
                 with older copies. {UNTOUCHED} End that change first.")),
            Reason::OtherParts { count } => ("other_parts", format!(
                "this change was begun in {}, and every run must divide it alike. {UNTOUCHED}",
                counted((*count).into(), "part"))),
            Reason::PartsMissing { parts } => ("parts_missing", format!(
                "the change cannot end until these parts are running too: {}. This part has deleted \
                 nothing that clients read.", list(&Vec::from_iter(parts.iter().map(u8::to_string))))),
            Reason::OldRingLeft { by, ring } => ("old_ring_left", format!(
                "the pool has left {old} for the file with the fingerprint {}, in a change that was \
                 run by {}. {UNTOUCHED} The first file must be the one that the clients use now. \
                 `ketama check` prints a file's fingerprint.", printable(ring), origin(by))),
            Reason::NoChange => ("no_first_pass", format!(
                "no change between these files has begun, with this --key-prefix. {UNTOUCHED} If the \
                 clients have switched, it is too late to warm: leave the pool as it is.")),
            Reason::EndBegun(OLD) => ("end_begun", format!(
                "this change was aborted, so the copies are gone and it cannot be finished. {UNTOUCHED}")),
            Reason::EndBegun(_) => ("end_begun", format!(
                "this change has begun to finish, so originals are gone and it cannot be aborted. \
                 {UNTOUCHED} To go back, finish it, and then warm from {new} to {old}.")),
            Reason::Unexplained(strays) => self.describe_strays(strays),
            Reason::MayBeForSessions { items: count } => ("may_be_for_sessions", format!(
                "{old} is not marked as a file for PHP's sessions, but {} are where it would put them. \
                 {UNTOUCHED}", counted(*count as usize, "session"))),
            Reason::PrefixUnused => ("prefix_unused", format!(
                "no key starts with the prefix {}. {UNTOUCHED} Run the same command with the \
                 --key-prefix that the clients store, or with none.", quoted(self.rings.key_prefix()))),
            Reason::SwitchedUnwarmed { clients } => ("switched_unwarmed", format!(
                "clients are using {new} already, from {}. Starting afresh would delete their items, \
                 and could bring back values that they have replaced. {UNTOUCHED} Check the order of \
                 the two files. If no change has begun, it is too late to warm: switch the other \
                 clients too.", list(clients))),
            Reason::ForcedAfterFinish => ("switched_unwarmed", format!(
                "this change has been finished, and nothing shows that every client has gone back to \
                 {old}. --force would delete the only items that the moved keys have. {UNTOUCHED}")),
            Reason::OriginalsBack { items: count } => ("originals_back", format!(
                "this change was finished, but the old servers hold {} of moved keys again. Clients \
                 may have gone back to {old}, and then the new servers' items are stale. {UNTOUCHED}",
                items(*count))),
            Reason::OldServersEmptied => ("old_servers_emptied", format!(
                "this change was finished, but the servers in {old} have been emptied since. If that \
                 was part of a rollback, the new servers' items are stale. {UNTOUCHED}")),
            Reason::CopiesMissing => ("copies_missing", format!(
                "some moved keys have no copy, since both files' clients changed them at once, or while a \
                 server or this command was away. Clients that used {new} may have deleted those keys, \
                 so they are not copied again, and the change is not ready. If a rollout is under way, \
                 it is safe to complete it, but those keys will be misses. --force copies them as \
                 {old} has them, and so undoes such deletes. If this command is still running, \
                 interrupt it until it has stopped, before you run one of those below.")),
            Reason::RingInUse { ring, clients, are_items_gone } => {
                let effect = match are_items_gone {
                    true => "That client misses the moved keys, and the other clients do not see what it writes or deletes.",
                    false => "Its items were not deleted. Until the next run, the other clients do not see what it writes or deletes.",
                };
                (["old_ring_in_use", "new_ring_in_use"][*ring], format!(
                    "some client still uses {}: requests for moved keys come from {}. {effect} Switch \
                     that client. If those keys are another application's or a health check's, give \
                     their prefix with --leave.", self.file(*ring), list(clients)))
            }
            Reason::LateClients { clients } => ("old_ring_in_use", format!(
                "clients have used {old} since this change was finished: requests for moved keys came \
                 from {}. Not all that they did could be followed. The command below clears up after \
                 their writes. But a key that they deleted, or wrote on a server that is now off, may \
                 keep its earlier value until it is written or deleted again.", list(clients))),
            Reason::CommandFailed { exit, ended_on } => {
                let outcome = match *ended_on {
                    Some(OLD) => format!("The clients use {old}, so the change was aborted, and its copies were deleted."),
                    Some(_) => format!("Every client uses {new} now, so the change was finished. Only the command's failure makes the status 1."),
                    None => "This run has not ended the change, so it has deleted neither the originals nor the copies.".into(),
                };
                ("command_failed", format!("the deploy command {}. {outcome}", of_exit(exit)))
            }
            Reason::CommandFailedAlone { exit } => ("command_failed", format!(
                "the deploy command {}. This run had nothing to move: the items are where {new} \
                 puts them.", of_exit(exit))),
            Reason::WrongRing { clients, samples } => ("wrong_ring", format!(
                "requests from {} go to servers that neither file gives their keys. Those clients use \
                 a third list or dialect, and may read stale values. Check --from and {new}. The change \
                 will not finish until the clients use {new}.{}", list(clients), self.hints.wrong_ring(samples))),
            Reason::ItemsRefused { server, items: count, answer } => ("items_refused", format!(
                "{} refused {}: {}. They will be misses there. To have them, give that server more \
                 memory (-m), or the other servers' item size (-I).",
                printable(server), items(*count), quoted(answer.as_bytes()))),
            Reason::KeysUnreachable { server, items: count } => ("keys_unreachable", format!(
                "{} has {} that warm cannot move or delete. Only the binary protocol can name a key of \
                 over 186 bytes with a blank, a line end or a NUL. The other keys are not affected.",
                printable(server), items(*count))),
            Reason::Interrupted { is_settled: true } => ("interrupted", format!(
                "interrupted. Every write so far has been copied, but later writes are not. If \
                 clients use both files, they read stale values until the next run. To end the \
                 change by hand, give --abort if every client uses {old}, or --finish if all use {new}.")),
            Reason::Interrupted { .. } => ("interrupted", format!(
                "interrupted while some keys could still differ between their two servers. Clients that \
                 use {new} may read stale values. Switch no more clients until the next run is ready.")),
            Reason::NotReady { .. } => ("not_ready", format!(
                "no run of `ketama warm` is ready to keep both files' keys right. Do not give {new} to \
                 more clients yet, since they could read stale values. If a run is waiting for a dead \
                 server, interrupt that run, and it will say how to go on.")),
            Reason::SwitchedEarly => ("switched_early", format!(
                "a client has used {new} before the copying had ended. Keys that it may have deleted \
                 become misses.")),
            Reason::StillFollowing { exit, clients } => {
                let users = |ring: Side| match clients[ring].is_empty() {
                    true => format!("No client has used {} in the last few seconds.", self.file(ring)),
                    false => format!("{} is used by {}.", self.file(ring), list(&clients[ring])),
                };
                let is_switched = exit.is_success() && clients[OLD].is_empty();
                let next = match is_switched {
                    true => "If every client has switched, it finishes once it has heard every server for --quiet-for.",
                    false => "From another terminal, complete the rollout or roll it back, without warm.",
                };
                ("still_following", format!(
                    "the deploy command {}, but the requests do not show that the change can end. {} {} \
                     Leave warm running: it copies each write to the key's other server. {next}",
                    of_exit(exit), users(OLD), users(NEW)))
            }
            Reason::ConnectionsHeld { ring, clients } => ("connections_held", format!(
                "these connections last used {}, and are still open: {}. Their clients may only be \
                 pausing, so the change waits until the connections close or switch. To end it without \
                 waiting, interrupt this command first.", self.file(*ring), list(clients))),
            Reason::CrawlerBusy { server } => ("crawler_busy", format!(
                "{} has been busy with another crawl for {timeout} s. Its listing waits until that ends.",
                printable(server))),
            Reason::ServerLost { server, fault } => ("server_lost", format!(
                "{} {}. Its moved keys wait until it is back, and may be stale meanwhile. To give that \
                 server up, interrupt this command, which will say how.",
                printable(server), of_fault(fault, timeout).1)),
            Reason::ServerReturned { server } => ("server_returned", format!("{} is back.", printable(server))),
            Reason::ServerLeftOut { server } => ("server_left_out", format!(
                "{} was left out. Flush it before clients use it again, since its items may be stale.", printable(server))),
            Reason::Unwatched { server, answer } => ("unwatched", format!(
                "{} refuses `watch` ({}). Writes to it are found later, by comparing all its moved \
                 keys. Its clients cannot be seen, so the change will not end by itself: interrupt this \
                 command before you run the one below.", printable(server), quoted(answer.as_bytes()))),
            Reason::RingsAlike => ("rings_alike",
                "without the servers that are down, both files put every key in the same place, so no \
                 switch can be seen. --follow will not finish by itself: interrupt it before you run the \
                 command below.".into()),
            Reason::LinesDropped { server } => ("lines_dropped", format!(
                "{} has dropped log lines. Its moved keys are being compared again, and until then a \
                 few values may be stale. You do not need to do anything.", printable(server))),
            Reason::ServerEmptied { server } => ("server_emptied", format!(
                "{} has been restarted or flushed. Its copies are made again once requests show that \
                 the clients still use {old}. If clients were using both files, its moved keys become \
                 misses for those on {new}.", printable(server))),
            Reason::Behind { lag } => ("behind", format!(
                "following is {:.1} s behind, and no longer ready. Until it has caught up, values may be \
                 stale for that long. Switch no more clients meanwhile.", lag.as_secs_f64())),
            Reason::WillEvict { server, items: count, held } => ("will_evict", format!(
                "{} has too little memory for the copies, and will evict about {}. It holds {held} now.",
                printable(server), items(*count))),
            Reason::StandInsCleared { items: count } => ("stand_ins_cleared", format!(
                "{} became misses. Their keys belong on a server that was left out or taken back, where \
                 clients may have changed them.", items(*count))),
        }
    }

    fn describe_strays(&self, strays: &Strays) -> (&'static str, String) {
        let old = self.file(OLD);
        let (reason, cause) = match &strays.cause {
            Cause::WrongPlacement => (
                "wrong_placement",
                format!(
                    "The dialect or the key prefix is probably wrong.\n  {}",
                    self.hints.wrong_placement(&strays.samples)
                ),
            ),
            Cause::ForeignKeys(prefixes) => {
                let line = |(prefix, keys): &(Vec<u8>, u64)| {
                    format!("\n  {} under {}", counted(*keys as usize, "key"), quoted(prefix))
                };
                let lines: String = prefixes.iter().take(MOST_PREFIXES).map(line).collect();
                (
                    "foreign_keys",
                    format!(
                        "These keys seem to be another application's:{lines}\n  If the clients store such a \
                     prefix without hashing it, warm those keys in a run of their own, with --key-prefix."
                    ),
                )
            }
            Cause::Switched => (
                "switched_unwarmed",
                format!(
                    "Most of them are where {} puts them. Check the order of the two files. If clients have \
                 switched already, it is too late to warm.",
                    self.file(NEW)
                ),
            ),
            Cause::SecondCopies => (
                "unexplained_items",
                "They lie where a client would keep a second copy of each item.".into(),
            ),
            Cause::Unknown => (
                "unexplained_items",
                format!(
                    "They may be leftovers of an earlier change, or another application's. Or {old} may lack \
                 a server or the clients' weights."
                ),
            ),
        };
        let example = |(key, server): &(Vec<u8>, String)| {
            format!("\n    {} on {}", quoted(key), printable(server))
        };
        let examples: String = strays.examples.iter().map(example).collect();
        (
            reason,
            format!(
                "{} of {} are not where {old} puts them. {UNTOUCHED}{examples}\n  {cause}",
                strays.count,
                items(strays.total)
            ),
        )
    }
}
