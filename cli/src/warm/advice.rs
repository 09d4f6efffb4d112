//! The engine's advice, as commands to run.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use ketama_warm::{Advice, Fault, Mode, NEW, Notice, OLD, Options, Reason, Unexplained, When};
use serde::Serialize;

use crate::args::{QUIET_FOR, TIMEOUT, Warm};
use crate::io::output::{printable, shell_word};

#[derive(Serialize)]
pub struct Step {
    /// What the operator must know to be so.
    pub when: &'static str,
    pub command: Vec<String>,
    #[serde(skip)]
    pub sentence: String,
}

#[derive(Default)]
struct Words(Vec<String>);

impl Words {
    fn flag(&mut self, name: &str, is_set: bool) {
        self.0.extend(is_set.then(|| name.into()));
    }

    fn option(&mut self, name: &str, values: impl IntoIterator<Item = impl ToString>) {
        for value in values.into_iter().map(|value| value.to_string()) {
            match value.starts_with('-') {
                true => self.0.push(format!("{name}={value}")),
                false => self.0.extend([name.into(), value]),
            }
        }
    }

    fn path(&mut self, name: &str, path: &Option<PathBuf>) {
        self.option(name, path.as_deref().map(Path::display));
    }

    /// A file's name must not be taken for an option.
    fn file(&mut self, path: &Path) {
        let name = path.to_string_lossy();
        self.0.push(if name.starts_with('-') && name != "-" {
            format!("./{name}")
        } else {
            name.into()
        });
    }
}

/// The options that say what to do are the advice's. Those that say how to read the files, and how
/// to reach the servers, are as given.
pub fn words(options: &Options, given: &Warm) -> Vec<String> {
    let mut words = Words(vec!["ketama".into(), "warm".into()]);
    let mut files = [&given.old, &given.new];
    if options.is_reversed {
        files.reverse();
    }
    files.into_iter().for_each(|file| words.file(file));
    let follows = matches!(options.mode, Mode::Follow | Mode::Deploy);
    let does_work = options.mode != Mode::Status;
    words.flag("--follow", options.mode == Mode::Follow && !options.is_dry);
    words.flag("--finish", options.mode == Mode::End(NEW));
    words.flag("--abort", options.mode == Mode::End(OLD));
    words.flag("--status", !does_work);
    words.flag("--dry-run", options.is_dry && does_work);
    words.flag("--force", options.is_forced && follows);
    words.flag("--tls", given.tls);
    words.flag("--json", given.json);
    words.option("--from", &given.source.from);
    words.option("--pool", &given.source.pool);
    let part = options.part;
    words.option(
        "--part",
        (part.of > 1 && does_work).then(|| format!("{}/{}", part.number, part.of)),
    );
    words.option(
        "--quiet-for",
        (given.quiet_for != QUIET_FOR && follows).then_some(given.quiet_for),
    );
    let scope = &options.scope;
    let has_prefix = given.prefix.key_prefix.is_some() || !scope.key_prefix.is_empty();
    words.option("--key-prefix", has_prefix.then(|| String::from_utf8_lossy(&scope.key_prefix)));
    words.option("--leave", scope.leave.iter().map(|prefix| String::from_utf8_lossy(prefix)));
    words.option(
        "--copies",
        (given.copies.is_some() || scope.replicas > 0).then_some(scope.replicas + 1),
    );
    words.option(
        "--unexplained",
        scope.unexplained.map(|answer| match answer {
            Unexplained::Delete => "delete",
            Unexplained::Leave => "leave",
        }),
    );
    words.option("--down", &scope.down);
    words.option("--rate", given.rate);
    words.option("--timeout", (given.timeout != TIMEOUT).then_some(given.timeout));
    words.option("--connect-to", &given.connect_to);
    words.path("--tls-ca", &given.tls_ca);
    words.path("--tls-cert", &given.tls_cert);
    words.path("--tls-key", &given.tls_key);
    words.option("--tls-name", &given.tls_name);
    words.path("--auth-file", &given.auth_file);
    if options.mode == Mode::Deploy {
        words.0.push("--".into());
        words.0.extend(given.command.iter().map(|word| word.to_string_lossy().into_owned()));
    }
    words.0
}

pub fn shell_line(words: &[String]) -> String {
    words.iter().map(|word| shell_word(OsStr::new(word))).collect::<Vec<_>>().join(" ")
}

pub fn steps(Notice { reason, advice }: &Notice, given: &Warm) -> Vec<Step> {
    // They name the files, since an operator who has swapped them would agree to "the old ring".
    let [old, new] = [&given.old, &given.new].map(|path| printable(&path.to_string_lossy()));
    let needs_tls = matches!(reason, Reason::Server { fault: Fault::NeedsTls, .. });
    let needs_correcting =
        matches!(reason, Reason::Server { .. } | Reason::TooFewFiles { .. }) && !needs_tls;
    let step = |(place, advice): (usize, &Advice)| {
        let (when, condition) = match advice.when {
            When::Always if place > 0 => ("always", "Otherwise".into()),
            When::Always if needs_correcting => ("always", "Once that is corrected".into()),
            When::Always => ("always", "To go on".into()),
            When::WithOtherParts => {
                ("with_other_parts", "At the same time as the other parts".into())
            }
            When::ServerIsDead => ("server_is_dead", "If that server is dead".into()),
            When::AllOnOldRing => ("all_on_old_ring", format!("If every client uses {old}")),
            When::AllOnNewRing => ("all_on_new_ring", format!("Once every client uses {new}")),
            When::ItemsAreLeftovers => {
                ("items_are_leftovers", "If they are leftovers, which may be deleted".into())
            }
            When::ItemsAreForeign => {
                ("items_are_foreign", "If they are another application's".into())
            }
            When::FilesAreForSessions => {
                ("files_are_for_sessions", "If these files are for the sessions".into())
            }
            When::ClientsKeepTwoCopies => {
                ("clients_keep_two_copies", "If the clients keep two copies".into())
            }
        };
        let mut command = words(&advice.command, given);
        if needs_tls {
            command.insert(4, "--tls".into());
        }
        Step { when, sentence: format!("{condition}, run: {}", shell_line(&command)), command }
    };
    advice.iter().enumerate().map(step).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clap::Parser;
    use ketama_warm::{Part, Scope};

    use super::*;
    use crate::args::{Arguments, Command};

    fn parse(words: impl IntoIterator<Item = String>) -> Warm {
        match Arguments::try_parse_from(words).unwrap_or_else(|error| panic!("{error}")).command {
            Command::Warm(warm) => warm,
            _ => unreachable!(),
        }
    }

    /// Each piece of advice is an `Options`, so this covers all that the engine can give.
    #[test]
    fn every_command_that_can_be_advised_parses_and_means_the_same() {
        let reaching = "--from dalli --pool=-p --quiet-for 5 --rate 9 --timeout 3 --json --tls --tls-ca a \
            --tls-cert b --tls-key c --tls-name d --auth-file e --connect-to a:1=b:2 --copies 1";
        let full_scope = Scope {
            key_prefix: b"-a b".into(),
            leave: vec![b"--x".into(), b"y'".into()],
            down: vec!["a:1".into()],
            replicas: 1,
            unexplained: Some(Unexplained::Leave),
        };
        for options in ["", reaching] {
            let line = format!("ketama warm old new {options} -- deploy --now");
            let given = parse(line.split_whitespace().map(String::from));
            for mode in [Mode::Deploy, Mode::Follow, Mode::Status, Mode::End(OLD), Mode::End(NEW)] {
                for choice in 0..32 {
                    let is_set = |bit: u32| choice >> bit & 1 == 1;
                    let has_parts = is_set(0) && mode != Mode::Deploy;
                    let advised = Options {
                        mode,
                        part: Part { number: 1, of: if has_parts { 3 } else { 1 } },
                        is_dry: is_set(1),
                        is_forced: is_set(2),
                        is_reversed: is_set(3),
                        scope: if is_set(4) { full_scope.clone() } else { Scope::default() },
                        rate: None,
                        timeout: Duration::ZERO,
                        quiet_for: Duration::ZERO,
                        probe_interval: Duration::ZERO,
                    };
                    let parsed = parse(words(&advised, &given));
                    assert_eq!(parsed.abort, mode == Mode::End(OLD));
                    assert_eq!(parsed.command.is_empty(), mode != Mode::Deploy);
                    assert_eq!(parsed.leave.len(), advised.scope.leave.len());
                    assert_eq!(parsed.old == given.new, advised.is_reversed);
                }
            }
        }
    }
}
