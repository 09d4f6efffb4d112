//! From the arguments to what the engine and its driver take.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use ketama::{Ring, Server};
use ketama_warm::driver::{Access, Tls, TlsFiles};
use ketama_warm::{MOST_COPIES, Mode, NEW, OLD, Options, Scope, Unexplained};

use super::rings::{Rings, name_of};
use crate::args::{self, Warm};
use crate::io::output::{Failure, printable, quoted, warn};

/// It keeps an idle server's log within a few milliseconds of its requests.
const PROBE_INTERVAL: Duration = Duration::from_millis(32);

impl Warm {
    /// `None` if the arguments do not say what to do.
    pub fn mode(&self) -> Option<Mode> {
        let modes = [
            (!self.command.is_empty(), Mode::Deploy),
            (self.status, Mode::Status),
            (self.finish, Mode::End(NEW)),
            (self.abort, Mode::End(OLD)),
            (self.follow || self.dry_run, Mode::Follow),
        ];
        modes.into_iter().find(|&(is_chosen, _)| is_chosen).map(|(_, mode)| mode)
    }

    /// Whether the run reports as it goes.
    pub fn has_events(&self) -> bool {
        self.follow || !self.command.is_empty()
    }

    /// Then no plain sentence goes there.
    pub fn has_json_on_stderr(&self) -> bool {
        self.json && !self.command.is_empty()
    }
}

/// A command that cannot be started is best reported before anything is copied.
pub fn find_command(arguments: &Warm) -> Result<(), Failure> {
    let Some(program) = arguments.command.first() else { return Ok(()) };
    let obstacle = match which::which(program) {
        Ok(path) => obstacle_in_script(&path),
        Err(_) => Some("cannot be found, or is not executable".into()),
    };
    let Some(obstacle) = obstacle else { return Ok(()) };
    Err(Failure::Input(format!(
        "the deploy command {} {obstacle}. It is run directly, with no shell. Nothing was written.",
        quoted(program.as_encoded_bytes())
    )))
}

fn obstacle_in_script(path: &Path) -> Option<String> {
    let mut start = String::new();
    // A program that we may not read, or that is no text, is left to the system.
    File::open(path).ok()?.take(256).read_to_string(&mut start).ok()?;
    let first_line = start.split('\n').next().filter(|line| !line.contains('\0'))?;
    let Some(words) = first_line.strip_prefix("#!") else {
        return Some("has no first line such as #!/bin/sh".into());
    };
    let interpreter = words.split_whitespace().next()?;
    if first_line.ends_with('\r') {
        Some("has Windows line ends, which hide the name of its interpreter".into())
    } else if !Path::new(interpreter).exists() {
        Some(format!("needs {}, which cannot be found", printable(interpreter)))
    } else {
        None
    }
}

/// Every dialect puts every key on a lone server, so its items cannot show that `--from` is right.
pub fn warn_if_unchecked(arguments: &Warm, old: &Ring, new: &Ring) {
    let grows_from_one = old.servers().len() == 1 && new.servers().len() > 1;
    if grows_from_one && !arguments.has_json_on_stderr() {
        warn(
            "the old list has one server, so its items cannot show whether the dialect, or --from, is right for your client",
        );
    }
}

/// What the arguments alone say.
pub fn given_options(mode: Mode, arguments: &Warm) -> Options {
    let scope = Scope {
        key_prefix: arguments.prefix.bytes().to_vec(),
        leave: arguments.leave.iter().map(|prefix| prefix.as_bytes().to_vec()).collect(),
        down: arguments.down.clone(),
        replicas: arguments.copies.map_or(0, |copies| usize::from(copies) - 1),
        unexplained: arguments.unexplained.map(|answer| match answer {
            args::Unexplained::Delete => Unexplained::Delete,
            args::Unexplained::Leave => Unexplained::Leave,
        }),
    };
    Options {
        mode,
        is_reversed: false,
        is_dry: arguments.dry_run,
        is_forced: arguments.force && !matches!(mode, Mode::End(_)),
        scope,
        part: arguments.part.unwrap_or_default(),
        rate: arguments.rate,
        timeout: Duration::from_secs(arguments.timeout),
        quiet_for: Duration::from_secs(arguments.quiet_for),
        probe_interval: PROBE_INTERVAL,
    }
}

/// The same, with what the files say.
pub fn options(mode: Mode, arguments: &Warm, rings: &Rings) -> Result<Options, Failure> {
    let mut options = given_options(mode, arguments);
    options.scope.key_prefix = rings.key_prefix().to_vec();
    options.scope.down.clear();
    for given in &arguments.down {
        options.scope.down.extend(rings.named("--down", given)?);
    }
    options.scope.replicas = match (arguments.copies, rings.client_copies()) {
        (Some(_), _) => options.scope.replicas,
        (None, [old, new]) if old == new && old <= MOST_COPIES => old - 1,
        (None, [old, new]) if old == new => {
            return Err(Failure::Input(format!(
                "the clients keep {old} copies of each item, and warm can follow at most {MOST_COPIES}"
            )));
        }
        (None, [old, new]) => {
            return Err(Failure::Input(format!(
                "the files disagree on how many copies of each item the clients keep: {old} in the first, and {new} in the second. Give the number that they keep now with --copies"
            )));
        }
    };
    Ok(options)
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
