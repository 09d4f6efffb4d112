//! Writing a server file that programs may be reading.

use std::fs::{self, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::allocator::ensure_room_to_finish;
use super::output::warn;

/// As many links as Linux follows.
const MOST_LINKS: usize = 40;

/// Who may read the new file, at most.
pub enum Readers {
    Any,
    /// Those who can read all of these files.
    OfAll(Vec<Metadata>),
    Owner,
}

impl Readers {
    pub fn restrict(&self, mode: u32, file: &Metadata) -> u32 {
        const GROUP: u32 = 0o070;
        const OTHERS: u32 = 0o007;
        let denied_by = |source: &Metadata| {
            // To the source, the members of another group are others.
            let is_same_group = source.gid() == file.gid();
            let group = if is_same_group { source.mode() } else { source.mode() << 3 };
            (!group & GROUP) | (!source.mode() & OTHERS)
        };
        match self {
            Self::Any => mode,
            Self::OfAll(sources) => sources.iter().fold(mode, |mode, it| mode & !denied_by(it)),
            Self::Owner => mode & !(GROUP | OTHERS),
        }
    }
}

pub fn lock(path: &Path) -> Option<File> {
    let locked = lock_opened(path, File::options().read(true))
        // NFS locks only what is open for writing.
        .or_else(|_| lock_opened(path, File::options().write(true)));
    let unlocked = |error: &io::Error| {
        warn(format_args!("cannot lock the file ({error}); let no other command write it now"));
    };
    locked.inspect_err(unlocked).ok()
}

fn lock_opened(path: &Path, options: &OpenOptions) -> io::Result<File> {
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
pub fn replace(path: &Path, text: &[u8], readers: &Readers) -> io::Result<()> {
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
    let is_private = old.is_some() || !matches!(readers, Readers::Any);
    let mut new = create_in(directory, if is_private { 0o600 } else { 0o666 })?;

    if let Some(old) = old {
        if fchown(&new, Some(old.uid()), Some(old.gid())).is_err() {
            let _ = fchown(&new, None, Some(old.gid()));
            warn(
                "the new file cannot have the old one's owner; check that its readers can open it",
            );
        }

        #[cfg(any(target_os = "linux", target_os = "macos"))]
        if let Err(error) = copy_attributes(&path, new.as_file()) {
            warn(format_args!(
                "the new file cannot have the old one's ACL or other attributes ({error}); check that its readers can open it"
            ));
        }
        // This comes last, since it also limits an ACL.
        let mode = readers.restrict(old.mode(), &new.as_file().metadata()?);
        if mode != old.mode() {
            warn(
                "the new file holds a password, so fewer users may read it; check that its readers can open it",
            );
        }
        new.as_file().set_permissions(Permissions::from_mode(mode))?;
    } else if is_private {
        let usual = create_in(directory, 0o666)?.as_file().metadata()?;
        let mode = readers.restrict(usual.mode(), &usual);
        new.as_file().set_permissions(Permissions::from_mode(mode))?;
    }
    new.as_file_mut().write_all(text)?;
    new.as_file().sync_all()?;
    new.persist(&path)?;
    // The new content is in place by now, and not every file system can sync a directory.
    let _ = File::open(directory).and_then(|directory| directory.sync_all());
    Ok(())
}

fn create_in(directory: &Path, mode: u32) -> io::Result<NamedTempFile> {
    let mode = Permissions::from_mode(mode);
    tempfile::Builder::new().prefix(".ketama-").permissions(mode).tempfile_in(directory)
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
