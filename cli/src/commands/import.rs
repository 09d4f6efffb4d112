//! `ketama import`.

use std::io::Write;

use crate::args::Import;
use crate::import::MAX_MIB;
use crate::io::destination::Origin;
use crate::io::output::{Outcome, Status, say_warnings, shell_word, warn};
use crate::io::{input, lines};
use crate::source::escaped;

pub fn run(arguments: &Import, out: &mut impl Write) -> Outcome {
    if let Some(prefix) = &arguments.sessions {
        let text = input::server_file(&arguments.file)?.marked_for_sessions(&escaped(prefix))?;
        arguments.destination.write(&text, Origin::Marked(&arguments.file), out)?;
        return Ok(Status::Success);
    }
    let text = lines::read_all(&arguments.file, MAX_MIB)?;
    let imported = arguments.source.import(&arguments.file, &text)?;
    say_warnings(&imported.ring, input::name_of(&arguments.file));
    for note in &imported.notes {
        warn(format_args!("note: {note}"));
    }
    arguments.destination.write(&imported.text, Origin::Configuration(&arguments.file), out)?;
    if imported.is_memcached {
        let file =
            arguments.destination.file().map_or("FILE".into(), |path| shell_word(path.as_os_str()));
        warn(format_args!(
            "note: check this against the live servers: ketama warm {file} {file} --dry-run"
        ));
    }
    Ok(Status::Success)
}
