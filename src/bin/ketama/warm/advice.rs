//! The engine's advice, as commands to run.

use std::ffi::OsStr;
use std::path::Path;

use ketama_warm::{Advice, Fault, Mode, Notice, Options, Reason, When};
use serde::Serialize;

use crate::args::Warm;
use crate::io::output::{printable, shell_word};

#[derive(Serialize)]
pub struct Step {
    /// What the operator must know to be so.
    pub when: &'static str,
    pub command: Vec<String>,
    #[serde(skip)]
    pub sentence: String,
}

/// The options that say what to do are the advice's. Those that say how to reach the servers are as given.
fn words(options: &Options, given: &Warm) -> Vec<String> {
    let text = |path: &Path| path.to_string_lossy().into_owned();
    // A file's name must not pass for an option.
    let file = |path: &Path| {
        if text(path).starts_with('-') && path != Path::new("-") {
            format!("./{}", text(path))
        } else {
            text(path)
        }
    };
    let [old, new] =
        if options.is_reversed { [&given.new, &given.old] } else { [&given.old, &given.new] };
    let mut words = vec!["ketama".to_owned(), "warm".into(), file(old), file(new)];
    let (is_work, scope) = (options.mode != Mode::Status, &options.scope);
    let flags = [
        ("--follow", options.mode == Mode::Follow),
        ("--finish", options.mode == Mode::Finish),
        ("--status", !is_work),
        ("--dry-run", options.is_dry),
        ("--force", options.is_forced),
        ("--tls", given.tls),
        ("--json", given.json),
    ];
    words.extend(flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0.to_owned()));
    let bytes = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
    let unless = |is_usual: bool, value: String| Vec::from_iter((!is_usual).then_some(value));
    let values: [(&str, Vec<String>); 13] = [
        (
            "--part",
            unless(
                options.part.of == 1 || !is_work,
                format!("{}/{}", options.part.number, options.part.of),
            ),
        ),
        (
            "--quiet-for",
            unless(
                given.quiet_for == 60 || options.mode != Mode::Follow,
                given.quiet_for.to_string(),
            ),
        ),
        ("--key-prefix", unless(scope.key_prefix.is_empty(), bytes(&scope.key_prefix))),
        ("--leave", scope.leave.iter().map(bytes).collect()),
        ("--down", scope.down.clone()),
        ("--rate", given.rate.iter().map(ToString::to_string).collect()),
        ("--timeout", unless(given.timeout == 10, given.timeout.to_string())),
        ("--connect-to", given.connect_to.clone()),
        ("--tls-ca", given.tls_ca.as_deref().map(text).into_iter().collect()),
        ("--tls-cert", given.tls_cert.as_deref().map(text).into_iter().collect()),
        ("--tls-key", given.tls_key.as_deref().map(text).into_iter().collect()),
        ("--tls-name", given.tls_name.iter().cloned().collect()),
        ("--auth-file", given.auth_file.as_deref().map(text).into_iter().collect()),
    ];
    for (option, value) in
        values.into_iter().flat_map(|(option, all)| all.into_iter().map(move |one| (option, one)))
    {
        words.extend(if value.starts_with('-') {
            vec![format!("{option}={value}")]
        } else {
            vec![option.into(), value]
        });
    }
    words
}

pub fn shell_line(words: &[String]) -> String {
    words.iter().map(|word| shell_word(OsStr::new(word))).collect::<Vec<_>>().join(" ")
}

pub fn steps(Notice { reason, advice }: &Notice, given: &Warm) -> Vec<Step> {
    // They name the files, since an operator who has swapped them would agree to "the old ring".
    let [old, new] = [&given.old, &given.new].map(|path| printable(&path.to_string_lossy()));
    let needs_correcting = match reason {
        Reason::Server { fault, .. } => *fault != Fault::NeedsTls,
        _ => matches!(reason, Reason::TooFewFiles { .. } | Reason::ItemsRefused { .. }),
    };
    let step = |(place, advice): (usize, &Advice)| {
        let (when, condition) = match advice.when {
            When::Always if place > 0 => ("always", "Otherwise".into()),
            When::Always if needs_correcting => ("always", "Once that is corrected".into()),
            When::Always => ("always", "Next".into()),
            When::WithOtherParts => {
                ("with_other_parts", "At the same time as the other parts".into())
            }
            When::ServerIsDead => ("server_is_dead", "If it is dead".into()),
            When::AllOnOldRing => ("all_on_old_ring", format!("If every client uses {old}")),
            When::AllOnNewRing => ("all_on_new_ring", format!("Once every client uses {new}")),
        };
        let mut command = words(&advice.command, given);
        command.extend(
            matches!(reason, Reason::Server { fault: Fault::NeedsTls, .. }).then(|| "--tls".into()),
        );
        Step { when, sentence: format!("{condition}, run: {}", shell_line(&command)), command }
    };
    advice.iter().enumerate().map(step).collect()
}
