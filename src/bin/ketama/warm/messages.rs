//! Each of the engine's reasons as a stable identifier and a message: what happened, and what that
//! means for the data.

use std::time::{Duration, SystemTime};

use ketama::{Agreement, ServerFile};
use ketama_warm::{Fault, NEW, Notice, OLD, Origin, Reason, SESSION_PREFIX, Side};
use serde::Serialize;

use super::advice::{Step, shell_line, steps};
use super::rings::Rings;
use crate::args::Warm;
use crate::io::output::{counted, printable};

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

fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", printable(&String::from_utf8_lossy(text)))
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
            format!("is memcached {major}.{minor}.{patch}, and warm needs 1.6.13 or later to delete safely. Upgrade it, or leave its items behind with --down"),
        ),
        Fault::NoCas => ("no_cas", "runs with -C, and warm needs CAS values to write safely. Start it without".into()),
        Fault::NoListing => (
            "no_listing",
            "refuses to list its items. It runs with -X or no_lru_crawler, or is a service that has no lru_crawler, such as ElastiCache".into(),
        ),
        Fault::CrawlerBusy => ("crawler_busy", "stayed busy with another crawl. Try later, or wait longer with --timeout".into()),
        Fault::ConnectionLimit => ("connection_limit", "is at its limit of connections, and warm needs three more. Close some, or raise its -c".into()),
        Fault::NeedsPassword => ("needs_password", "wants a password. Give its user:password file with --auth-file".into()),
        Fault::WrongPassword => ("wrong_password", "refused the user and password in --auth-file".into()),
        Fault::NeedsSasl => ("needs_sasl", "wants SASL (-S), and so speaks only the binary protocol, in which no items can be listed".into()),
        Fault::NeedsTls => ("needs_tls", "speaks TLS. Give --tls".into()),
        Fault::Tls(error) => ("tls_failed", format!("could not be reached by TLS: {}", printable(error))),
        Fault::Proxy => ("proxy", "is a proxy, and not memcached itself. List the servers behind it in the files".into()),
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

    /// The dialect that puts most of these keys where they were met, if one does.
    fn identify(&self, side: Side, samples: &[(Vec<u8>, String)]) -> Option<(Agreement, usize)> {
        let samples: Vec<_> = samples
            .iter()
            .filter_map(|(key, name)| Some((key, self.rings.address(side, name)?)))
            .collect();
        let ranking = match side {
            OLD => self.files[side].investigate(&samples).ok()?.ranking,
            // Stock clients are given the servers alone, and not a plan's points.
            _ => {
                let list = self.files[side]
                    .ring()
                    .ok()?
                    .servers()
                    .iter()
                    .map(|it| format!("{}\t1\n", it.address()))
                    .collect::<String>();
                ServerFile::new("", list).identify(&samples).ok()?
            }
        };
        ranking
            .into_iter()
            .next()
            .filter(|best| best.matches * 10 >= samples.len() * 8)
            .map(|best| (best, samples.len()))
    }

    fn wrong_placement(&self, samples: &[(Vec<u8>, String)], sessions: u64) -> String {
        let mut text =
            "`ketama identify` finds no dialect that explains a sample of them".to_owned();
        if let Some((best, count)) = self.identify(OLD, samples) {
            let dialect = best.dialect.map_or("libketama".into(), |dialect| dialect.to_string());
            text = format!(
                "`ketama identify` explains {} of {count} sampled keys with dialect={dialect}",
                best.matches
            );
            text.extend(best.spelling.map(|spelling| format!(", {spelling}")));
            if !best.key_prefix.is_empty() {
                text += &format!(
                    " and --key-prefix {}",
                    quoted(&[self.arguments.prefix.bytes(), &best.key_prefix].concat())
                );
            }
        }
        if sessions > 0 {
            text += &format!(
                ".\n  Some are PHP sessions, which need --key-prefix {SESSION_PREFIX} with their own file, or --leave {SESSION_PREFIX} with another"
            );
        }
        text + ".\n  For a client that no dialect describes, --anywhere takes items wherever they are."
    }

    fn wrong_ring(&self, samples: &[(Vec<u8>, String)]) -> String {
        let (Ok(ring), new) =
            (self.files[NEW].ring(), printable(&self.arguments.new.to_string_lossy()))
        else {
            return String::new();
        };
        let mut text = String::new();
        if ring.dialect().to_string().starts_with("planned") {
            text += &format!(
                "\n  {new} is a planned file, which stock clients cannot follow: given its servers, they make a ring of their own."
            );
        }
        if let Some(dialect) = self
            .identify(NEW, samples)
            .and_then(|(best, _)| best.dialect)
            .map(|dialect| dialect.to_string())
        {
            let addresses: Vec<&str> =
                ring.servers().iter().map(|server| server.address()).collect();
            let line = ["ketama", "import", "-", "--from", &dialect, "-o", "stock.servers"]
                .map(String::from);
            text += &format!(
                "\n  The dialect \"{dialect}\" explains those requests. Put the clients back on the old list, and warm with --force to the file that this writes:\n  {} | {}",
                shell_line(&["echo".into(), addresses.join(",")]),
                shell_line(&line)
            );
        }
        text + "\n  If the keys are another ring's, or a health check's, give their prefix with --leave."
    }

    fn describe(&self, reason: &Reason) -> (&'static str, String) {
        let [old, new] = [&self.arguments.old, &self.arguments.new]
            .map(|path| printable(&path.to_string_lossy()));
        let (name, timeout) = (printable, self.arguments.timeout);
        match reason {
            Reason::Server { server, fault } => {
                let (reason, what) = of_fault(fault, timeout);
                let cost = if fault.may_be_death() { " Going on without it makes its moved keys misses." } else { "" };
                let is_its = |given: &&String| given.split_once('=').is_some_and(|(address, _)| self.rings.named("", address).is_ok_and(|names| names.contains(server)));
 let dialled = self.arguments.connect_to.iter().find(is_its).map_or(String::new(), |given| format!(" (--connect-to {})", name(given)));
 (reason, format!("{}{dialled} {what}.{cost}", name(server)))
            }
            Reason::NotDown { server } => ("server_not_down", format!("--down: {} is up, so clients may use it. {UNTOUCHED}", name(server))),
            Reason::ServerBack { server } => ("server_back", format!("{} was left out with --down, and is up again. Nothing keeps its keys alike now. The next run takes it back, and they become misses.", name(server))),
            Reason::NoServerLeft => ("no_server_left", format!("--down leaves {new} no server. {UNTOUCHED}")),
            Reason::TooFewFiles { needed, limit } => ("too_few_files", format!("these servers need {needed} open files, and the limit is {limit}. {UNTOUCHED} Raise it with ulimit -n, or systemd's LimitNOFILE.")),
            Reason::OutOfMemory => ("out_of_memory", "there is not enough memory for so many moved keys. Split the change with --part, or into steps with `ketama plan --max-move`.".into()),
            Reason::AlreadyRunning { by } => ("already_running", format!("another ketama warm is at work on this pool{}. {UNTOUCHED} Let it end, or interrupt it.", by.as_ref().map_or(String::new(), |by| format!(", begun by {}", origin(by))))),
            Reason::Replaced { by } => ("replaced", format!("this run has been replaced by one that was begun by {}. It writes nothing more.", origin(by))),
            Reason::OtherChange { by, rings: [from, to] } => ("other_change", format!("another change is under way on these servers, from ring {} to ring {}. Its last run was begun by {}. {UNTOUCHED} Finish that change first, unless it was given up.", name(from), name(to), origin(by))),
            Reason::OppositeChange => ("opposite_change", format!("the change from {new} to {old} is not finished, so this one could replace live items with older copies. {UNTOUCHED} While that change is followed, clients may use either file.")),
            Reason::OtherParts { count } => ("other_parts", format!("this change was begun in {}, and every run must divide it alike. {UNTOUCHED}", counted((*count).into(), "part"))),
            Reason::PartsDiffer => ("parts_differ", "another part was begun with other options, or found other clients. Nothing has been copied. The next run takes up that part's options.".into()),
            Reason::PartsMissing { parts } => ("parts_missing", format!("these parts are not finishing: {}. No original was deleted.", list(&parts.iter().map(u8::to_string).collect::<Vec<_>>()))),
            Reason::OldRingLeft { by, ring } => ("old_ring_left", format!("the pool has left {old} for ring {}, in a change that was run by {}. {UNTOUCHED} Give the file that the clients use first.", name(ring), origin(by))),
            Reason::NoFirstPass => ("no_first_pass", format!("there is no first pass to finish between these files, with this --key-prefix. {UNTOUCHED} If the clients have switched, leave the pool as it is.")),
            Reason::FinishBegun => ("finish_begun", format!("the finish was begun, so some originals are gone. {UNTOUCHED}")),
            Reason::WrongPlacement { keys, placed, by_chance, sessions, samples } => ("wrong_placement", format!("the items are not where {old} puts them: {placed} of {keys} are on a server that either ring names, and chance would give about {by_chance:.0}. The dialect or the key prefix is probably wrong. {UNTOUCHED}\n  {}", self.wrong_placement(samples, *sessions))),
            Reason::ForeignKeys { prefixes } => {
                let lines: String = prefixes.iter().take(10).map(|(prefix, keys)| format!("\n  {} under {}", counted(*keys as usize, "key"), quoted(prefix))).collect();
                ("foreign_keys", format!("some keys do not follow {old}, and may belong to another ring on the same servers:{lines}\n  None of them was deleted. If the clients store a prefix without hashing it, warm those keys in a run of their own, with --key-prefix."))
            }
            Reason::PrefixUnused => ("prefix_unused", format!("--key-prefix: no key starts with {}. {UNTOUCHED}", quoted(self.arguments.prefix.bytes()))),
            Reason::SwitchedUnwarmed { clients, arrived, moving } => {
                let sign = match clients.is_empty() {
                    true => format!("the pool seems to follow {new} already: that explains {}, and {moving} would move", items(*arrived)),
                    false => format!("clients are using {new} already, from {}", list(clients)),
                };
                ("switched_unwarmed", format!("{sign}. Copying would undo what they wrote. {UNTOUCHED} Check the order of the two files. If clients have switched, it is too late to warm: switch the others too."))
            }
            Reason::Switched => ("switched", format!("clients have used {new} since the copying, so another pass could undo their deletes. {UNTOUCHED} Following is safe whichever file they use, and finishes by itself.")),
            Reason::SwitchedEarly => ("switched_early", format!("a client used {new} before the copying had ended. Copies that may have undone its deletes are deleted again, so those keys are misses. If it was only a health check, give its key with --leave, and begin afresh with --force.")),
            Reason::OldRingInUse { clients, are_originals_gone } => {
                let effect = if *are_originals_gone { "It misses the moved keys, and the other clients do not see what it writes." } else { "No original was deleted." };
                ("old_ring_in_use", format!("some client still uses {old}: requests for moved keys come from {}. {effect} If those keys are another ring's, give their prefix with --leave.", list(clients)))
            }
            Reason::WrongRing { clients, samples } => ("wrong_ring", format!("requests from {} go to servers that neither file gives their keys, so those clients use a third ring, which is not warmed. No original is deleted while they go on.{}", list(clients), self.wrong_ring(samples))),
            Reason::ItemsRefused { server, items: count, answer } => ("items_refused", format!("{} refused {}: {}. They will be misses there. To have them, give it more memory (-m), or the other servers' item size (-I).", name(server), items(*count), quoted(answer.as_bytes()))),
            Reason::KeysUnreachable { server, items: count } => ("keys_unreachable", format!("{} has {} that warm cannot move or delete: a key of over 186 bytes with a blank, a line end or a NUL can be named only in the binary protocol. The rest of the work is done.", name(server), items(*count))),
            Reason::Interrupted { is_settled: true } => ("interrupted", format!("interrupted. Each moved key is alike on both its servers, but from now on nothing keeps it so. If every client uses {old}, you may leave it at that.")),
            Reason::Interrupted { .. } => ("interrupted", format!("interrupted before all keys were settled, so {new} may read stale values. Switch no more clients until the next run says so.")),
            Reason::NotReady { .. } => ("not_ready", format!("no follower is ready, so do not deploy {new} yet.")),
            Reason::ServerLost { server, fault } => ("server_lost", format!("{} {}. Its moved keys wait until it is back, and may be stale meanwhile. To give it up, interrupt this, which will say how.", name(server), of_fault(fault, timeout).1)),
            Reason::ServerReturned { server } => ("server_returned", format!("{} is back.", name(server))),
            Reason::ServerLeftOut { server } => ("server_left_out", format!("{} was left out. If it comes back after the finish with its items, empty it.", name(server))),
            Reason::Unwatched { server, answer } => ("unwatched", format!("{} refuses `watch` ({}). Only the slower sweep finds its changes, and its clients cannot be seen. So following does not finish by itself: interrupt it first.", name(server), quoted(answer.as_bytes()))),
            Reason::RingsAlike => ("rings_alike", "without the servers that are down, both files put every key in the same place, so no switch can be seen. Following does not finish by itself: interrupt it first.".into()),
            Reason::LinesDropped { server } => ("lines_dropped", format!("{} has dropped log lines. A sweep finds what they told of, so a few values stay stale for longer.", name(server))),
            Reason::ServerEmptied { server } => ("server_emptied", format!("{} has been restarted or flushed. Clients' writes may have been lost with it, so its moved keys are not filled again, and become misses. To copy them again, first interrupt any follower.", name(server))),
            Reason::Behind { lag } => ("behind", format!("following is {:.1} s behind, and no longer ready. It marks the keys and catches up; until then, values may be stale for that long.", lag.as_secs_f64())),
            Reason::WillEvict { server, items: count, held } => ("will_evict", format!("{} is full: to take the copies it will evict about {}, and it holds {held} now.", name(server), items(*count))),
            Reason::StandInsCleared { items: count } => ("stand_ins_cleared", format!("{} became misses: their keys belong on a server that was left out or taken back, where clients may have changed them.", items(*count))),
            Reason::JournalUnusable { error } => ("journal_unusable", format!("the journal cannot be used: {}. That is safe, but keys that changed between two runs become misses.", name(error))),
            Reason::DoNotSuspend => ("do_not_suspend", "do not suspend this command (Ctrl-Z): memcached before 1.6.19 hangs while its listing goes unread. Ctrl-C is safe.".into()),
        }
    }
}
