//! From the arguments to what the engine and its driver take.

use std::fs;
use std::path::Path;
use std::time::Duration;

use ketama::Server;
use ketama_warm::driver::{Access, Tls, TlsFiles};
use ketama_warm::{Mode, Options, Scope};

use super::rings::{Rings, name_of};
use crate::args::Warm;
use crate::io::output::{Failure, printable};

/// It keeps an idle server's log within a few milliseconds of its requests.
const PROBE_INTERVAL: Duration = Duration::from_millis(32);

pub fn options(arguments: &Warm, rings: &Rings) -> Result<Options, Failure> {
    let mode = match (arguments.status, arguments.follow, arguments.finish) {
        (true, ..) => Mode::Status,
        (_, true, _) => Mode::Follow,
        (.., true) => Mode::Finish,
        _ => Mode::Survey,
    };
    let mut scope = Scope {
        key_prefix: arguments.prefix.bytes().to_vec(),
        leave: arguments.leave.iter().map(|prefix| prefix.as_bytes().to_vec()).collect(),
        ..Scope::default()
    };
    for given in &arguments.down {
        scope.down.extend(rings.named("--down", given)?);
    }
    Ok(Options {
        mode,
        is_reversed: false,
        is_dry: arguments.dry_run,
        is_forced: arguments.force,
        scope,
        part: arguments.part.unwrap_or_default(),
        rate: arguments.rate,
        timeout: Duration::from_secs(arguments.timeout),
        quiet_for: Duration::from_secs(arguments.quiet_for),
        probe_interval: PROBE_INTERVAL,
    })
}

pub fn access(arguments: &Warm, rings: &Rings) -> Result<Access, Failure> {
    let mut access = Access::default();
    for given in &arguments.connect_to {
        let wrong =
            |what: &str| Failure::Input(format!("--connect-to \"{}\": {what}", printable(given)));
        let (address, target) =
            given.split_once('=').ok_or_else(|| wrong("write ADDRESS=HOST:PORT"))?;
        let [name] = &rings.named("--connect-to", address)?[..] else {
            return Err(wrong("that names several servers"));
        };
        let target = name_of(&Server::new(target, 1))?;
        if access
            .connect_to
            .insert(name.clone(), target.clone())
            .is_some_and(|other| other != target)
        {
            return Err(wrong("that server has been given another address already"));
        }
    }
    if arguments.tls {
        let identity = arguments.tls_cert.as_deref().zip(arguments.tls_key.as_deref());
        let files =
            TlsFiles { authority: arguments.tls_ca.as_deref(), identity: identity.map(Into::into) };
        let tls = Tls::new(&files, arguments.tls_name.as_deref());
        access.tls =
            Some(tls.map_err(|error| Failure::Input(format!("--tls: {}", printable(&error))))?);
    }
    access.credentials = arguments.auth_file.as_deref().map(credentials).transpose()?;
    Ok(access)
}

/// No message may quote the file.
fn credentials(path: &Path) -> Result<String, Failure> {
    let wrong = |what: String| {
        Failure::Input(format!("--auth-file: {}: {what}", printable(&path.to_string_lossy())))
    };
    let text = fs::read_to_string(path).map_err(|error| wrong(error.to_string()))?;
    let first = text.trim_start_matches('\u{feff}').lines().find(|line| !line.trim().is_empty());
    let is_word = |word: &str| !word.is_empty() && !word.contains([' ', '\0']);
    match first.and_then(|line| line.split_once(':')) {
        Some((user, password)) if is_word(user) && is_word(password) => {
            Ok(format!("{user} {password}"))
        }
        _ => Err(wrong("its first line must be user:password, with no blank".into())),
    }
}
