//! Writing a server file that programs may be reading.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use ketama::Ring;

use super::allocator::ensure_room_to_finish;
use super::input::is_stdin;
use super::output::{Failure, printable, warn};
use crate::args::Destination;

/// As many links as Linux follows.
const MOST_LINKS: usize = 40;

impl Destination {
    pub fn file(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| !is_stdin(path))
    }

    /// Waits for any other command that is rewriting the file. Call it before reading the input,
    /// which may be that file, and keep the result until the file is written.
    pub fn lock(&self) -> Option<File> {
        let path = self.file().filter(|path| path.is_file())?;
        let locked = lock(path, File::options().read(true))
            // NFS locks only what is open for writing.
            .or_else(|_| lock(path, File::options().write(true)));
        let unlocked = |error: &io::Error| {
            warn(format_args!("cannot lock the file ({error}); let no other command write it now"));
        };
        locked.inspect_err(unlocked).ok()
    }

    pub fn write(&self, text: &[u8], out: &mut impl Write) -> Result<(), Failure> {
        let Some(path) = self.file() else { return Ok(out.write_all(text)?) };
        let name = printable(&path.to_string_lossy());
        replace(path, text).map_err(|error| {
            Failure::Input(format!("cannot write {name}, which is left as it was: {error}"))
        })
    }
}

fn lock(path: &Path, options: &OpenOptions) -> io::Result<File> {
    loop {
        let file = options.open(path)?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            warn("waiting for another command that writes the same file");
        }
        file.lock()?;
        // Whoever held the lock may have put another file in this one's place.
        let (locked, named) = (file.metadata()?, fs::metadata(path)?);
        if (locked.dev(), locked.ino()) == (named.dev(), named.ino()) {
            return Ok(file);
        }
    }
}

/// Whatever happens, the path has its old content whole or the new.
fn replace(path: &Path, text: &[u8]) -> io::Result<()> {
    Ring::parse(text).map_err(io::Error::other)?;
    ensure_room_to_finish();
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
        #[cfg(any(target_os = "linux", target_os = "macos"))]
        if let Err(error) = copy_attributes(&path, new.as_file()) {
            warn(format_args!(
                "the new file cannot have the old one's ACL or other attributes ({error}); check that its readers can open it"
            ));
        }
    }
    new.as_file().sync_all()?;
    new.persist(&path)?;
    // The new content is in place by now, and not every file system can sync a directory.
    let _ = File::open(directory).and_then(|directory| directory.sync_all());
    Ok(())
}

/// An ACL is one of these. One that only the directory gave the new file is taken away.
#[cfg(any(target_os = "linux", target_os = "macos"))]
fn copy_attributes(old: &Path, new: &File) -> io::Result<()> {
    use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, getxattr, listxattr};
    /// These vouch for the old content.
    const SIGNATURES: [&[u8]; 2] = [b"security.ima", b"security.evm"];
    let (mut names, mut value) = (vec![0; 64 << 10], vec![0; 64 << 10]);
    let Ok(length) = listxattr(old, &mut names[..]) else { return Ok(()) };
    let _ = fremovexattr(new, "system.posix_acl_access");
    let mut outcome = Ok(());
    for name in names[..length].split(|&byte| byte == 0) {
        if !name.is_empty() && !SIGNATURES.contains(&name) {
            let copied = getxattr(old, name, &mut value[..])
                .and_then(|length| fsetxattr(new, name, &value[..length], XattrFlags::empty()));
            outcome = outcome.and(copied);
        }
    }
    Ok(outcome?)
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
