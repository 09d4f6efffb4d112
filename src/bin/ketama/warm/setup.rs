//! From the arguments to what the engine and its driver take.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ketama::Server;
use ketama_warm::driver::{Access, Tls, TlsFiles};
use ketama_warm::{Mode, NEW, OLD, Options, Placement, Scope, directory_name, remembered_prefix};

use super::rings::{Rings, name_of};
use crate::args::Warm;
use crate::io::output::{Failure, printable};

/// It keeps an idle server's log within a few milliseconds of its requests.
const PROBE_INTERVAL: Duration = Duration::from_millis(32);

pub fn options(arguments: &Warm, rings: &Rings, access: &Access) -> Result<Options, Failure> {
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
    if mode == Mode::Finish && arguments.prefix.key_prefix.is_none() {
        scope.key_prefix = unfinished_prefix(rings, access)?;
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

/// Of all changes from one ring to the other. The same files may stand for other servers.
fn directory_of_rings(rings: &Rings, from: usize, access: &Access) -> Option<PathBuf> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let state =
        absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
    let mut name = format!("{}-{}", rings.fingerprint(from), rings.fingerprint(OLD + NEW - from));
    if !access.connect_to.is_empty() {
        let pairs: String =
            access.connect_to.iter().map(|(name, target)| format!("{name}={target}\n")).collect();
        name += &format!("-{}", directory_name(pairs.as_bytes()));
    }
    Some(state.join("ketama/warm").join(name))
}

/// The journal's directory, and that of the opposite change.
pub fn journals(rings: &Rings, options: &Options, access: &Access) -> Option<[PathBuf; 2]> {
    let mut name = directory_name(&options.scope.key_prefix);
    if options.part.of > 1 {
        name += &format!("-{}-of-{}", options.part.number, options.part.of);
    }
    let is_survey = matches!(options.mode, Mode::Status | Mode::Survey);
    let [own, opposite] =
        [OLD, NEW].map(|from| directory_of_rings(rings, from, access).filter(|_| !is_survey));
    Some([own?.join(&name), opposite?.join(&name)])
}

/// The key prefix of the one change between these rings that awaits its finish.
fn unfinished_prefix(rings: &Rings, access: &Access) -> Result<Vec<u8>, Failure> {
    let entries = directory_of_rings(rings, OLD, access)
        .into_iter()
        .flat_map(fs::read_dir)
        .flatten()
        .flatten();
    let mut changes: Vec<_> = entries
        .filter_map(|entry| remembered_prefix(&fs::read(entry.path().join("state.json")).ok()?))
        .collect();
    changes.sort_by(|one, other| (one.1, &one.0).cmp(&(other.1, &other.0)));
    changes.dedup();
    match changes.get(1) {
        Some((_, false)) => Err(Failure::Input(
            "these rings were warmed with several key prefixes; finish each with its --key-prefix"
                .into(),
        )),
        _ => Ok(changes.into_iter().next().map(|change| change.0).unwrap_or_default()),
    }
}
