//! `ketama import`.

use std::io::Write;
use std::path::Path;

use ketama::Ring;

use crate::args::Import;
use crate::import::{self, Fault, MAX_MIB, Pool, Pools};
use crate::io::output::{Failure, Outcome, Status, printable, say_warnings, shell_word, warn};
use crate::io::{input, lines};

pub fn run(arguments: &Import, out: &mut impl Write) -> Outcome {
    let path = input::name_of(&arguments.file);
    let text = lines::read_all(&arguments.file, MAX_MIB)?;
    let directory =
        if input::is_stdin(&arguments.file) { Some(Path::new("")) } else { path.parent() };
    let failure = |fault: Fault| Failure::Input(printable(&fault.in_file(path)));
    let pools = import::read(&String::from_utf8_lossy(&text), arguments.from.as_deref(), directory)
        .map_err(failure)?;
    let Pool { dialect, servers, notes, dry_run } =
        choose(pools, arguments.pool.as_deref())?.map_err(failure)?;

    let (dialect, log_key) = dialect.split_once(" log_key=").unwrap_or((&dialect, ""));
    let ring = Ring::with_dialect(dialect.parse()?, servers)?;
    let mut text = ring.to_text()?;
    if !log_key.is_empty() {
        writeln!(text, "# ketama-state: log_key={log_key}")?;
    }
    say_warnings(&ring, path);
    for note in notes.iter().map(|note| printable(note)) {
        writeln!(text, "# Note: {note}")?;
        warn(format_args!("note: {note}"));
    }
    arguments.destination.write(&text, out)?;
    if let Some(options) = dry_run {
        let file =
            arguments.destination.file().map_or("FILE".into(), |path| shell_word(path.as_os_str()));
        warn(format_args!(
            "note: check this against the live servers: ketama warm {file} {file} --dry-run{options}"
        ));
    }
    Ok(Status::Success)
}

fn choose(mut pools: Pools, wanted: Option<&str>) -> Result<Result<Pool, Fault>, Failure> {
    let fitting: Vec<usize> = (0..pools.len())
        .filter(|&index| wanted.is_none_or(|name| name == pools[index].0))
        .collect();
    let problem = match (&fitting[..], wanted) {
        (&[only], _) => return Ok(pools.swap_remove(only).1),
        _ if pools.iter().all(|(name, _)| name.is_empty()) => {
            return Err(Failure::Input(
                "this is one pool with no name; leave out --pool".to_owned(),
            ));
        }
        ([], _) => "no pool has that name; give --pool one of",
        (_, Some(_)) => "several pools have that name",
        (_, None) => "there are several pools; give --pool one of",
    };
    let line = |(name, pool): &(String, Result<_, _>)| {
        format!(
            "\n  {}{}",
            printable(name),
            if pool.is_ok() { "" } else { " (cannot be imported)" }
        )
    };
    Err(Failure::Input(format!("{problem}:{}", pools.iter().map(line).collect::<String>())))
}
