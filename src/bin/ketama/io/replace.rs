//! Writing a server file that programs may be reading.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use ketama::Ring;

use super::input::is_stdin;
use super::output::{Failure, printable, warn};
use crate::args::Destination;

/// As many links as Linux follows.
const MOST_LINKS: usize = 40;

impl Destination {
    pub fn file(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| !is_stdin(path))
    }

    pub fn write(&self, text: &[u8], out: &mut impl Write) -> Result<(), Failure> {
        let Some(path) = self.file() else { return Ok(out.write_all(text)?) };
        let name = printable(&path.to_string_lossy());
        replace(path, text).map_err(|error| {
            Failure::Input(format!("cannot write {name}, which is left as it was: {error}"))
        })
    }
}

/// Whatever happens, the path has its old content whole or the new.
fn replace(path: &Path, text: &[u8]) -> io::Result<()> {
    let path = behind_links(path)?;
    let directory =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let old = match fs::metadata(&path) {
        Ok(old) if !old.is_file() => return Err(io::Error::other("it is not a regular file")),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        old => old.ok(),
    };
    // The umask applies to a new file. One that replaces another is private until it has that one's mode.
    let mode = Permissions::from_mode(if old.is_some() { 0o600 } else { 0o666 });
    let mut new =
        tempfile::Builder::new().prefix(".ketama-").permissions(mode).tempfile_in(directory)?;
    new.as_file_mut().write_all(text)?;
    if let Some(old) = old {
        if fchown(&new, Some(old.uid()), Some(old.gid())).is_err() {
            let _ = fchown(&new, None, Some(old.gid()));
            warn(
                "the new file cannot have the old one's owner; check that its readers can open it",
            );
        }
        new.as_file().set_permissions(old.permissions())?;
    }
    new.as_file().sync_all()?;
    Ring::parse(fs::read(&new)?).map_err(io::Error::other)?;
    new.persist(&path)?;
    // The new content is in place by now, and not every file system can sync a directory.
    let _ = File::open(directory).and_then(|directory| directory.sync_all());
    Ok(())
}

/// Unlike `canonicalize`, this follows a link to a file that is yet to be made.
fn behind_links(path: &Path) -> io::Result<PathBuf> {
    let targets = std::iter::successors(Some(path.to_owned()), |link| {
        Some(link.parent()?.join(fs::read_link(link).ok()?))
    });
    targets
        .take(MOST_LINKS)
        .find(|target| !target.is_symlink())
        .ok_or_else(|| io::Error::other("its symbolic links form a loop"))
}
