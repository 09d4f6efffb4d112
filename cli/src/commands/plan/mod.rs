//! `ketama plan`.

mod report;

use std::io::Write;
use std::path::{Path, PathBuf};

use ketama::{Ring, ServerFile, Warning, WarningKind};

use crate::args::{LogOptions, Plan};
use crate::io::destination::Origin;
use crate::io::output::{self, Failure, Outcome, Status, counted, percent, say, shell_word, warn};
use crate::io::{input, progress};
use crate::logs::{Log, Total};
use report::{figures, print_edits, report};

const WARNINGS_SHOWN: usize = 5;

fn warn_of<'a>(mut warnings: impl Iterator<Item = &'a Warning>, path: &Path) {
    for warning in warnings.by_ref().take(WARNINGS_SHOWN) {
        warn(warning.in_file(input::name_of(path)));
    }
    if let more @ 1.. = warnings.count() {
        warn(format_args!("and {more} more; `ketama check` lists them all"));
    }
}

pub fn run(arguments: &Plan, out: &mut impl Write) -> Outcome {
    if arguments.json && arguments.destination.file().is_none() {
        return Err(Failure::Input("--json needs -o with the name of a file".into()));
    }
    let current = input::server_file(&arguments.current)?;
    let is_edit = !arguments.add.is_empty() || !arguments.remove.is_empty();
    let target = match &arguments.target {
        Some(path) => Some(input::server_file(path)?),
        None => {
            is_edit.then(|| current.wishes_with(&arguments.add, &arguments.remove)).transpose()?
        }
    };
    let ring = current.ring()?;
    // A warning that a server is unplanned asks for just what is being done.
    let matters = |warning: &&Warning| !matches!(warning.kind(), WarningKind::Unplanned(_));
    warn_of(ring.warnings().iter().filter(matters), &arguments.current);
    let old_fingerprint = arguments.json.then(|| ring.fingerprint().to_owned());
    let mut total = Total::default();
    let plan = match &arguments.traffic {
        Some(path) => {
            let (traffic, counted) =
                Log { path, options: &arguments.log, ring: &ring }.traffic()?;
            total = counted;
            progress::now("planning");
            current.plan_for_traffic(target.as_ref(), arguments.max_move, &traffic)?
        }
        None => {
            drop(ring);
            match arguments.replicas {
                Some(count) => current.plan_for_replicas(
                    target.as_ref(),
                    arguments.max_move,
                    count as usize,
                )?,
                None => current.plan(target.as_ref(), arguments.max_move)?,
            }
        }
    };
    match &arguments.target {
        Some(path) => warn_of(plan.warnings.iter(), path),
        None => plan.warnings.iter().take(WARNINGS_SHOWN).for_each(|warning| warn(warning.kind())),
    }
    check_servers_dropped(&plan, arguments)?;
    check_bound(&current, &plan, arguments)?;
    let figures = old_fingerprint.map(|old| figures(&plan, &old, total.unit)).transpose()?;
    let sources = Vec::from_iter(
        [&arguments.current].into_iter().chain(&arguments.target).map(PathBuf::as_path),
    );
    arguments.destination.write(&plan.text, Origin::ServerFiles(&sources), out)?;
    if let Some(figures) = figures {
        output::json(out, &figures)?;
    }
    report(&plan, &total);
    print_edits(&plan);
    if plan.steps_left.is_none() && arguments.max_move > 0.0 {
        say("ketama: this --max-move is too small for the next step; give a greater one, or none");
    }
    if plan.steps_left != Some(0) {
        say(format_args!(
            "ketama: for the next step: {}",
            next_command(arguments, plan.steps_left.is_some())
        ));
    }
    Ok(Status::Success)
}

/// A target list with only the new host in it is an easy slip, and moves every key.
fn check_servers_dropped(plan: &ketama::Plan, arguments: &Plan) -> Result<(), Failure> {
    let [dropped, all] = plan.dropped;
    let hint = if arguments.target.is_some() {
        " (TARGET must list every server that is to stay; --add adds one)"
    } else {
        ""
    };
    let message =
        format!("this plan drops {dropped} of the pool's {}{hint}", counted(all, "server"));
    match arguments.destination.file() {
        _ if 2 * dropped <= all => {}
        Some(_) if !arguments.destination.force => {
            return Err(Failure::Input(format!(
                "{message}; nothing is written unless you give --force"
            )));
        }
        _ => warn(format_args!("warning: {message}")),
    }
    Ok(())
}

fn check_bound(current: &ServerFile, plan: &ketama::Plan, arguments: &Plan) -> Result<(), Failure> {
    let Some(replicas) = plan.replicas.as_ref().filter(|it| it.exceeds_bound || it.needs_forcing)
    else {
        return Ok(());
    };
    let (old, new) = (current.ring()?, Ring::parse(&plan.text)?);
    let has_zones = old.servers().iter().chain(new.servers()).any(|server| server.zone().is_some());
    let only_adopts = plan.steps_left.is_none() && plan.changed.is_empty();
    let rule = if only_adopts && !old.dialect().is_planned() {
        "a planned ring looks for a key's next server in another direction than this dialect does"
    } else if has_zones {
        "the ring always keeps a key's copies in as many zones as it can"
    } else {
        "the ring always keeps a key on as many servers as it can, up to the number of replicas"
    };
    let step = match replicas.exceeds_bound {
        true => format!("this step copies {} of the keys at once", percent(replicas.copies.made)),
        false => "a later step must make many copies at once".to_owned(),
    };
    let message = format!("{rule}, so {step}, which is more than --max-move allows");
    if replicas.needs_forcing && !arguments.destination.force {
        return Err(Failure::Input(format!(
            "{message}; nothing is written unless you give --force, or leave out --max-move"
        )));
    }
    warn(format_args!("warning: {message}"));
    Ok(())
}

/// A name that is free, since `ketama warm` needs this step's file as its OLD: pool.servers is
/// followed by pool-2.servers, and that by pool-3.servers.
fn next_name(path: &Path) -> PathBuf {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let numbered = stem.rsplit_once('-').and_then(|(base, last)| Some((base, last.parse().ok()?)));
    let (base, number): (&str, u16) = numbered.unwrap_or((&stem, 1));
    let extension = path.extension().map(|text| format!(".{}", text.to_string_lossy()));
    let extension = extension.unwrap_or_default();
    (u64::from(number) + 1..)
        .map(|number| path.with_file_name(format!("{base}-{number}{extension}")))
        .find(|name| !name.exists())
        .unwrap_or_default()
}

/// The file remembers the target list and the replicas, but not the bound or the log.
fn next_command(arguments: &Plan, keeps_bound: bool) -> String {
    let (file, next) = match arguments.destination.file() {
        Some(path) => (shell_word(path.as_os_str()), shell_word(next_name(path).as_os_str())),
        None => ("NEW_FILE".to_owned(), "NEXT_FILE".to_owned()),
    };
    let LogOptions { raw, key_field, count_field, prefix } = &arguments.log;
    let options = [
        keeps_bound.then(|| format!("--max-move {}%", (arguments.max_move * 100.0) as f32)),
        arguments.traffic.as_ref().map(|log| format!("--traffic {}", shell_word(log.as_os_str()))),
        raw.then(|| "--raw".to_owned()),
        key_field
            .as_ref()
            .map(|field| format!("--key-field={}", shell_word(field.to_string().as_ref()))),
        count_field
            .as_ref()
            .map(|field| format!("--count-field={}", shell_word(field.to_string().as_ref()))),
        prefix.key_prefix.as_ref().map(|prefix| format!("--key-prefix={}", shell_word(prefix))),
    ];
    let options: String = options.into_iter().flatten().map(|option| option + " ").collect();
    format!("ketama plan {file} {options}-o {next}")
}
