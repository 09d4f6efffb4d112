//! The ring that each recent file gave, by the file's status. It serves a process that has dropped
//! its privileges, and can see a file's status but no longer its bytes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use super::cache::MAX_FILES;
use super::fork_safe::ForkSafe;
use crate::ring::{Ring, WeakRing};

struct Known {
    device_and_inode: (u64, u64),
    version: Version,
    ring: WeakRing,
    content_hash: u64,
}

/// The size, and the mtime in seconds and nanoseconds.
type Version = (u64, i64, i64);

/// The oldest first.
static KNOWN: ForkSafe<Vec<Known>> = ForkSafe::new(Vec::new(), after_fork);

unsafe extern "C" fn after_fork() {
    // SAFETY: only `fork` calls this.
    unsafe { KNOWN.reset_if_locked() }
}

fn version_of(status: &Metadata) -> Version {
    (status.len(), status.mtime(), status.mtime_nsec())
}

pub fn remember(status: &Metadata, ring: &Ring, content_hash: u64) {
    let device_and_inode = (status.dev(), status.ino());
    let version = version_of(status);
    let mut files = KNOWN.lock();
    files.retain(|file| file.device_and_inode != device_and_inode);
    if files.len() == MAX_FILES {
        files.remove(0);
    }
    files.push(Known { device_and_inode, version, ring: ring.downgrade(), content_hash });
}

/// The ring and its content's hash, if the file is unchanged and the process still has the ring.
pub fn recall(status: &Metadata) -> Option<(Ring, u64)> {
    let files = KNOWN.lock();
    let file = files.iter().find(|file| file.device_and_inode == (status.dev(), status.ino()))?;
    let ring = file.ring.upgrade().filter(|_| file.version == version_of(status))?;
    Some((ring, file.content_hash))
}
