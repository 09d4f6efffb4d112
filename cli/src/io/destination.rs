//! Where a command's server file goes, and what it may replace there.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use ketama::{Ring, ServerFile, hide_password};

use super::input::is_stdin;
use super::output::{Failure, printable};
use super::replace::{self, Readers};
use crate::args::Destination;

/// What the new file was made from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    ServerFiles(&'a [&'a Path]),
    /// A server file that `import` marks for sessions.
    Marked(&'a Path),
    Configuration(&'a Path),
}

impl Destination {
    pub fn file(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| !is_stdin(path))
    }

    /// Waits for any other command that is rewriting the file. Call it before reading the input,
    /// which may be that file, and keep the result until the file is written.
    pub fn lock(&self) -> Option<File> {
        replace::lock(self.file().filter(|path| path.is_file())?)
    }

    pub fn write(&self, text: &[u8], origin: Origin, out: &mut impl Write) -> Result<(), Failure> {
        let readers = if has_password(text) { origin.readers() } else { Readers::Any };
        let Some(path) = self.file() else {
            restrict_standard_output(&readers)?;
            return Ok(out.write_all(text)?);
        };
        let name = printable(&path.to_string_lossy());
        if let Some(reason) = reason_to_keep(path, text, origin).filter(|_| !self.force) {
            return Err(Failure::Input(format!(
                "{name} {reason}, so it is left as it was; give -o another name, or replace it with --force"
            )));
        }
        Ring::parse(text)?;
        replace::replace(path, text, &readers).map_err(|error| {
            Failure::Input(format!("cannot write {name}, which is left as it was: {error}"))
        })
    }
}

impl Origin<'_> {
    fn paths(&self) -> &[&Path] {
        match self {
            Self::ServerFiles(paths) => paths,
            Self::Marked(path) | Self::Configuration(path) => std::slice::from_ref(path),
        }
    }

    fn readers(&self) -> Readers {
        let is_file = |path: &&Path| path.is_file() && !is_stdin(path);
        let files: Vec<&Path> = self.paths().iter().copied().filter(is_file).collect();
        let is_from_a_file = files.len() == self.paths().len()
            || files.iter().any(|file| fs::read(file).is_ok_and(|text| has_password(&text)));
        // Nothing says who may read what came through a pipe.
        let sources = files.iter().map(fs::metadata).collect::<Result<_, _>>();
        sources.ok().filter(|_| is_from_a_file).map_or(Readers::Owner, Readers::OfAll)
    }
}

fn has_password(text: &[u8]) -> bool {
    let mut words = text.split(u8::is_ascii_whitespace).map(String::from_utf8_lossy);
    words.any(|word| hide_password(&word) != word)
}

fn reason_to_keep(path: &Path, text: &[u8], origin: Origin) -> Option<&'static str> {
    let old = fs::metadata(path).ok().filter(|old| old.is_file() && old.len() > 0)?;
    let is_old = |other: Metadata| (other.dev(), other.ino()) == (old.dev(), old.ino());
    let was_read = origin.paths().iter().any(|source| fs::metadata(source).is_ok_and(is_old));
    let directive = ServerFile::open(path).ok().and_then(|file| file.directive());
    match (origin, directive) {
        (Origin::ServerFiles(_) | Origin::Marked(_), _) if was_read => None,
        (Origin::Configuration(_), _) if was_read => Some("is the file that is being imported"),
        (Origin::Marked(_) | Origin::Configuration(_), Some(dialect)) if dialect.is_planned() => {
            let is_same = fs::read(path).is_ok_and(|old| old == text);
            (!is_same).then_some("is a planned file, and an imported one would move its keys")
        }
        (_, Some(_)) => None,
        (_, None) => Some("is not empty and has no #ketama directive"),
    }
}

/// For `> FILE`, which the shell has made as readable as any other.
fn restrict_standard_output(readers: &Readers) -> io::Result<()> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let metadata = output.metadata()?;
    let mode = readers.restrict(metadata.mode(), &metadata);
    if metadata.is_file() && mode != metadata.mode() {
        output.set_permissions(Permissions::from_mode(mode))?;
    }
    Ok(())
}
