//! Each of the engine's reasons as a stable identifier and a message: what happened, and what that
//! means for the data. The command to run next follows, from `advice`.

use std::time::{Duration, SystemTime};

use ketama::ServerFile;
use ketama_warm::{Fault, Notice, Origin, Reason};
use serde::Serialize;

use super::advice::{Step, steps};
use super::hints::Hints;
use super::rings::Rings;
use crate::args::Warm;
use crate::io::output::{counted, printable, quoted};

const UNTOUCHED: &str = "Nothing was written.";
/// More would not fit on a line. JSON has them all.
const MOST_CLIENTS: usize = 8;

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
    pub files: [&'a ServerFile; 2],
    pub rings: &'a Rings<'a>,
}

pub fn list(clients: &[String]) -> String {
    let mut text = printable(&clients[..clients.len().min(MOST_CLIENTS)].join(", "));
    if clients.len() > MOST_CLIENTS {
        text += &format!(" and {} more", clients.len() - MOST_CLIENTS);
    }
    text
}

fn items(count: u64) -> String {
    counted(count as usize, "item")
}

fn origin(Origin { user, host, began }: &Origin) -> String {
    let time = humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs((*began).into()),
    );
    printable(&format!("{user} on {host} at {time}"))
}

/// The text continues a sentence that starts with the server's address.
pub fn of_fault(fault: &Fault, timeout: u64) -> (&'static str, String) {
    match fault {
        Fault::Unreachable(error) => ("server_dead", format!("cannot be reached: {}", printable(error))),
        Fault::Closed => ("server_dead", "closed the connection".into()),
        Fault::Silent => ("server_silent", format!("did not answer within {timeout} s; --timeout gives it longer")),
        Fault::LogSilent => ("server_silent", format!("answers, but its log has been silent for {timeout} s")),
        Fault::TooOld([major, minor, patch]) => (
            "server_too_old",
            format!("is memcached {major}.{minor}.{patch}, and warm needs 1.6.13 or later to delete safely. Upgrade it, or stop it and leave its items behind with --down"),
        ),
        Fault::NoCas => ("no_cas", "runs with -C, and warm needs CAS values to write safely. Start it without".into()),
        Fault::NoListing => (
            "no_listing",
            "refuses to list its items. It runs with -X or no_lru_crawler, or is a service that has no lru_crawler, such as ElastiCache. Unless you can change that, deploy without warming, which makes the moved keys misses".into(),
        ),
        Fault::CrawlerBusy => ("crawler_busy", "stayed busy with another crawl. Try later, or wait longer with --timeout".into()),
        Fault::ConnectionLimit => ("connection_limit", "is at its limit of connections, and warm needs three more. Close some, or raise its -c".into()),
        Fault::NeedsPassword => ("needs_password", "wants a password. Run the same command with --auth-file FILE, where FILE holds user:password".into()),
        Fault::WrongPassword => ("wrong_password", "refused the user and password in --auth-file".into()),
        Fault::NeedsSasl => ("needs_sasl", "wants SASL (-S), and so speaks only the binary protocol, in which no items can be listed. Deploy without warming, which makes the moved keys misses".into()),
        Fault::NeedsTls => ("needs_tls", "speaks TLS, and --tls was not given".into()),
        Fault::Tls(error) => ("tls_failed", format!("could not be reached by TLS: {}", printable(error))),
        Fault::Proxy => ("proxy", "is a proxy, and not memcached itself. Import the proxy's configuration, and run warm on the files that gives".into()),
        Fault::Unexpected(answer) => ("unexpected_answer", format!("answered {}, which no memcached from 1.6.13 on would", quoted(answer.as_bytes()))),
    }
}

impl Wording<'_> {
    pub fn message(&self, notice: &Notice) -> Message {
        let ((reason, mut message), advice) =
            (self.describe(&notice.reason), steps(notice, self.arguments));
        advice.iter().for_each(|step| message += &format!("\n  {}", step.sentence));
        Message {
            reason,
            message,
            command: advice
                .iter()
                .find(|step| step.when == "always")
                .map(|step| step.command.clone()),
            advice,
        }
    }

    fn dialled(&self, server: &String) -> String {
        let is_its = |given: &&String| {
            let address = given.split_once('=').map_or("", |parts| parts.0);
            self.rings.named("", address).is_ok_and(|names| names.contains(server))
        };
        let given = self.arguments.connect_to.iter().find(is_its);
        given.map_or(String::new(), |given| format!(" (--connect-to {})", printable(given)))
    }

    fn describe(&self, reason: &Reason) -> (&'static str, String) {
        let [old, new] = [&self.arguments.old, &self.arguments.new]
            .map(|path| printable(&path.to_string_lossy()));
        let (name, timeout) = (printable, self.arguments.timeout);
        let hints = Hints { arguments: self.arguments, files: self.files, rings: self.rings };
        let stopped = match self.arguments.status || self.arguments.dry_run {
            true => format!(" {UNTOUCHED}"),
            false => format!(
                " The change has stopped. That is harmless if every client still uses {old}; otherwise moved keys may be stale until the next run."
            ),
        };
        match reason {
            Reason::Server { server, fault } => {
                let (reason, what) = of_fault(fault, timeout);
                let cost = if fault.may_be_death() { " With --down, warm goes on without it, and the keys that move to or from it become misses." } else { "" };
                (reason, format!("{}{} {what}.{stopped}{cost}", name(server), self.dialled(server)))
            }
            Reason::NotDown { server } => ("server_not_down", format!("--down: {} is up, so clients may use it. {UNTOUCHED} If clients used other servers while it was down, flush it, since its items may be stale.", name(server))),
            Reason::ServerBack { server } => ("server_back", format!("{} was left out with --down, and is up again. Its keys may be stale until the next run, which includes it and turns them into misses.", name(server))),
            Reason::NoServerLeft => ("no_server_left", format!("--down leaves {new} no server. {UNTOUCHED} Start one of its servers, and run the same command without --down for that one.")),
            Reason::TooFewFiles { needed, limit } => ("too_few_files", format!("these servers need {needed} open files, and the limit is {limit}. {UNTOUCHED} Raise it with ulimit -n, or systemd's LimitNOFILE.")),
            Reason::OutOfMemory => ("out_of_memory", format!("there is not enough memory for so many moved keys.{stopped} Run the same command on a host with more memory. A change that is not yet Ready can instead be split over several hosts, with --part.")),
            Reason::AlreadyRunning { by } => ("already_running", format!("another ketama warm is at work on this pool{}. {UNTOUCHED} Let it end, or interrupt it.", by.as_ref().map_or(String::new(), |by| format!(", begun by {}", origin(by))))),
            Reason::Replaced { by } => ("replaced", format!("this run has been replaced by one that was begun by {}. That one now keeps the keys right, and this one writes nothing more.", origin(by))),
            Reason::OtherChange { by, rings: [from, to] } => ("other_change", format!("another change is under way on these servers, between the files with the fingerprints {} and {}. Its last run was begun by {}. {UNTOUCHED} Finish that change first, by running its command again, unless it was given up. `ketama check` prints a file's fingerprint.", name(from), name(to), origin(by))),
            Reason::OppositeChange => ("opposite_change", format!("the change from {new} to {old} is not finished, so this one could replace live items with older copies. {UNTOUCHED} Run that change again: once it is Ready, clients may use either file.")),
            Reason::OtherParts { count } => ("other_parts", format!("this change was begun in {}, and every run must divide it alike. {UNTOUCHED}", counted((*count).into(), "part"))),
            Reason::PartsDiffer => ("parts_differ", "another part was begun with other options, or found other clients. Nothing has been copied. The next run uses that part's options.".into()),
            Reason::PartsMissing { parts } => ("parts_missing", format!("the change cannot go on until these parts are running too: {}. This part has deleted nothing from the old servers.", list(&parts.iter().map(u8::to_string).collect::<Vec<_>>()))),
            Reason::OldRingLeft { by, ring } => ("old_ring_left", format!("the pool has left {old} for the file with the fingerprint {}, in a change that was run by {}. {UNTOUCHED} The first file must be the one that the clients use now; `ketama check` prints a file's fingerprint.", name(ring), origin(by))),
            Reason::NoFirstPass => ("no_first_pass", format!("there is no change to finish between these files, with this --key-prefix. {UNTOUCHED} If the clients have switched, it is too late to warm: leave the pool as it is.")),
            Reason::WrongPlacement { keys, placed, by_chance, sessions, samples } => ("wrong_placement", format!("the items are not where {old} puts them: {placed} of {keys} are on the server that one of the files gives them, and chance would give about {by_chance:.0}. The dialect or the key prefix is probably wrong. {UNTOUCHED} Import both lists again with the right dialect, or give --key-prefix, and run the same command.\n  {}", hints.wrong_placement(samples, *sessions))),
            Reason::ForeignKeys { prefixes } => {
                let lines: String = prefixes.iter().take(10).map(|(prefix, keys)| format!("\n  {} under {}", counted(*keys as usize, "key"), quoted(prefix))).collect();
                ("foreign_keys", format!("some keys do not follow {old}, and may belong to another application on the same servers:{lines}\n  None of them was deleted. If the clients store a prefix without hashing it, warm those keys in a run of their own, with --key-prefix."))
            }
            Reason::PrefixUnused => ("prefix_unused", format!("--key-prefix: no key starts with {}. {UNTOUCHED} Run the same command with the prefix that the clients store, or with none.", quoted(self.arguments.prefix.bytes()))),
            Reason::SwitchedUnwarmed { clients, arrived, moving } => {
                let sign = match clients.is_empty() {
                    true => format!("the pool seems to follow {new} already: only that file explains where {} lie, while {moving} would move", items(*arrived)),
                    false => format!("clients are using {new} already, from {}", list(clients)),
                };
                ("switched_unwarmed", format!("{sign}. Copying could bring back values that clients have since replaced or deleted. {UNTOUCHED} Check the order of the two files. If clients have switched, it is too late to warm: switch the others too."))
            }
            Reason::SwitchedEarly => ("switched_early", format!("a client used {new} before the copying had ended. It may have deleted keys that were then copied, so those copies are removed, and those keys are misses. If it was only a health check, give its key with --leave, and begin afresh with --force.")),
            Reason::OldRingInUse { clients, are_originals_gone } => {
                let effect = if *are_originals_gone { "It misses the moved keys, and what it writes or deletes does not reach the new servers, which keep the older values." } else { "Nothing was deleted from the old servers." };
                ("old_ring_in_use", format!("some client still uses {old}: requests for moved keys come from {}. {effect} Switch that client. If those keys are another application's, give their prefix with --leave.", list(clients)))
            }
            Reason::WrongRing { clients, samples } => ("wrong_ring", format!("requests from {} go to servers that neither file gives their keys, so those clients use a third list or dialect, and may read stale values. The change will not finish while they go on.{}", list(clients), hints.wrong_ring(samples))),
            Reason::ItemsRefused { server, items: count, answer } => ("items_refused", format!("{} refused {}: {}. They will be misses there. To have them, give it more memory (-m), or the other servers' item size (-I).", name(server), items(*count), quoted(answer.as_bytes()))),
            Reason::KeysUnreachable { server, items: count } => ("keys_unreachable", format!("{} has {} that warm cannot move or delete: a key of over 186 bytes with a blank, a line end or a NUL can be named only in the binary protocol. The rest of the work is done.", name(server), items(*count))),
            Reason::Interrupted { is_settled: true } => ("interrupted", format!("interrupted. Each moved key has the same value on its old and its new server, but later writes are not copied. If every client uses {old}, you may leave it at that.")),
            Reason::Interrupted { .. } => ("interrupted", format!("interrupted while some keys could still differ between their two servers, so clients that use {new} may read stale values. Switch no more clients until the next run allows it.")),
            Reason::NotReady { .. } => ("not_ready", format!("no `ketama warm --follow` is ready, so do not deploy {new} yet: its clients could read stale values. If a server is dead, interrupt the follower, which will say how to go on.")),
            Reason::ServerLost { server, fault } => ("server_lost", format!("{} {}. Its moved keys wait until it is back, and may be stale meanwhile. To give it up, interrupt this, which will say how.", name(server), of_fault(fault, timeout).1)),
            Reason::ServerReturned { server } => ("server_returned", format!("{} is back.", name(server))),
            Reason::ServerLeftOut { server } => ("server_left_out", format!("{} was left out. If it comes back after the finish with its items, empty it.", name(server))),
            Reason::Unwatched { server, answer } => ("unwatched", format!("{} refuses `watch` ({}). Writes to it are found later, by comparing all its moved keys, and its clients cannot be seen. So --follow will not finish by itself: interrupt it before the next command.", name(server), quoted(answer.as_bytes()))),
            Reason::RingsAlike => ("rings_alike", "without the servers that are down, both files put every key in the same place, so no switch can be seen. --follow will not finish by itself: interrupt it before the next command.".into()),
            Reason::LinesDropped { server } => ("lines_dropped", format!("{} has dropped log lines. Its moved keys are being compared again, and until then a few values may be stale. You need do nothing.", name(server))),
            Reason::ServerEmptied { server } => ("server_emptied", format!("{} has been restarted or flushed. Clients' writes may have been lost with it, so its moved keys are not copied again, and become misses. To copy them all the same, interrupt any --follow before the next command.", name(server))),
            Reason::Behind { lag } => ("behind", format!("following is {:.1} s behind, and no longer ready. Until it has caught up, values may be stale for that long. Switch no more clients meanwhile.", lag.as_secs_f64())),
            Reason::WillEvict { server, items: count, held } => ("will_evict", format!("{} has too little memory for the copies, and will evict about {}. It holds {held} now.", name(server), items(*count))),
            Reason::StandInsCleared { items: count } => ("stand_ins_cleared", format!("{} became misses: their keys belong on a server that was left out or taken back, where clients may have changed them.", items(*count))),
            Reason::DoNotSuspend => ("do_not_suspend", "do not suspend this command (Ctrl-Z): memcached before 1.6.19 hangs while its listing goes unread. Ctrl-C is safe.".into()),
        }
    }
}
