//! Another program's list or configuration, read as a server file.

use std::io::Write;
use std::path::Path;

use ketama::{Ring, ServerFile};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::args::Source;
use crate::import::{self, Fault, MAX_MIB, Pool, Pools};
use crate::io::output::{Failure, printable, say_warnings, warn};
use crate::io::{input, lines};

/// A field of a server file ends at a blank.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub struct Imported {
    pub ring: Ring,
    pub text: Vec<u8>,
    pub notes: Vec<String>,
    /// Whether `warm --dry-run` can check it against the servers.
    pub is_memcached: bool,
}

/// A key prefix as a server file holds it.
pub fn escaped(prefix: &str) -> String {
    utf8_percent_encode(prefix, ESCAPED).to_string()
}

impl Source {
    /// A server file; or with `--from`, what `import` would make of the file.
    pub fn read(&self, path: &Path) -> Result<ServerFile, Failure> {
        if self.from.is_none() {
            return input::server_file(path);
        }
        let text = lines::read_all(path, MAX_MIB)?;
        // One side of a change may be a planned file.
        let file = ServerFile::new(input::name_of(path), &text[..]);
        if file.directive().is_some() {
            return Ok(file);
        }
        let imported = self.import(path, &text)?;
        for note in imported.notes {
            warn(format_args!(
                "note on {}: {note}",
                printable(&input::name_of(path).to_string_lossy())
            ));
        }
        Ok(ServerFile::new(input::name_of(path), imported.text))
    }

    pub fn ring(&self, path: &Path) -> Result<Ring, Failure> {
        let ring = self.read(path)?.ring()?;
        say_warnings(&ring, input::name_of(path));
        Ok(ring)
    }

    pub fn import(&self, path: &Path, text: &[u8]) -> Result<Imported, Failure> {
        let name = input::name_of(path);
        let directory = if input::is_stdin(path) { Some(Path::new("")) } else { path.parent() };
        let failure = |fault: Fault| Failure::Input(printable(&fault.in_file(name)));
        let pools = import::read(&String::from_utf8_lossy(text), self.from.as_deref(), directory)
            .map_err(failure)?;
        let pool = choose(pools, self.pool.as_deref())?.map_err(failure)?;

        let (dialect, log_key) =
            pool.dialect.split_once(" log_key=").unwrap_or((&pool.dialect, ""));
        let ring = Ring::with_dialect(dialect.parse()?, pool.servers)?;
        let mut fields = Vec::new();
        if !log_key.is_empty() {
            fields.push(format!("log_key={log_key}"));
        }
        if let Some(sessions) = &pool.sessions {
            fields.push(format!("copies={}", sessions.copies));
            fields.push(format!("key_prefix={}", escaped(&sessions.key_prefix)));
        }
        let notes: Vec<String> = pool.notes.iter().map(|note| printable(note)).collect();
        let mut comments = Vec::new();
        if !fields.is_empty() {
            writeln!(comments, "# ketama-state: {}", fields.join(" "))?;
        }
        for note in &notes {
            writeln!(comments, "# Note: {note}")?;
        }
        // The end line stays the last, so that it guards these too.
        let mut text = ring.to_text()?;
        let end_line =
            text.trim_ascii_end().iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        text.splice(end_line..end_line, comments);
        Ok(Imported { ring, text, notes, is_memcached: pool.is_memcached })
    }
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
