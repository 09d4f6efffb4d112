//! A path or a list to a ring, built once in a process for each content.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::file::read_file;
use super::{cache, known};
use crate::dialect::Dialect;
use crate::list::Server;
use crate::memory::{ensure_room_for_list, try_with_capacity};
use crate::report::error::{Error, ErrorKind};
use crate::ring::Ring;

#[derive(Clone)]
pub struct Opened {
    pub path: Arc<Path>,
    pub ring: Ring,
    /// The file's mtime, in seconds since 1970.
    pub modified: i64,
    /// Tells this content from others, where that is needed to report its warnings once.
    pub content_hash: u64,
}

/// As `read`, but an unchanged file that may no longer be read still gives its ring, as in the original.
pub fn open(path: &Path) -> Result<Opened, Error> {
    read(path).or_else(|error| match error.kind() {
        ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            recall(path).ok_or(error)
        }
        _ => Err(error),
    })
}

pub fn read(path: &Path) -> Result<Opened, Error> {
    // The file is read every time: no timestamp shows every edit, and the bytes do.
    let (text, status) = read_file(path)?;
    let (ring, content_hash) = cache::ring_for(Some(path), text, |text| Ring::parse(text))
        .map_err(|error| error.in_file(path))?;
    known::remember(&status, &ring, content_hash);
    Ok(Opened { path: path.into(), ring, modified: status.mtime(), content_hash })
}

fn recall(path: &Path) -> Option<Opened> {
    let status = path.metadata().ok()?;
    let (ring, content_hash) = known::recall(&status)?;
    Some(Opened { path: path.into(), ring, modified: status.mtime(), content_hash })
}

/// The ring for the text of a server file.
pub fn from_text(text: &[u8]) -> Result<Ring, Error> {
    // No list's key starts with NUL.
    let mut key = try_with_capacity(text.len() + 1)?;
    key.push(0);
    key.extend_from_slice(text);
    Ok(cache::ring_for(None, key, |key| Ring::parse(&key[1..]))?.0)
}

/// `servers` are addresses, weights and zones, with no NUL in them. An empty zone is none.
pub fn from_list<'a>(
    dialect: Dialect,
    servers: impl ExactSizeIterator<Item = (&'a [u8], u64, &'a [u8])> + Clone,
) -> Result<Ring, Error> {
    let name = format!("{dialect}\0");
    let bytes =
        servers.clone().map(|(address, _, zone)| address.len() + zone.len() + 2 + size_of::<u64>());
    let mut key = try_with_capacity(name.len() + bytes.sum::<usize>())?;
    key.extend_from_slice(name.as_bytes());
    for (address, weight, zone) in servers.clone() {
        key.extend_from_slice(address);
        key.push(0);
        key.extend_from_slice(zone);
        key.push(0);
        key.extend_from_slice(&weight.to_ne_bytes());
    }
    let build = |key: &[u8]| {
        ensure_room_for_list(servers.len(), key.len())?;
        Ring::with_dialect(
            dialect,
            servers.map(|(address, weight, zone)| match Server::from_bytes(address, weight) {
                server if zone.is_empty() => server,
                server => server.in_zone(String::from_utf8_lossy(zone)),
            }),
        )
    };
    Ok(cache::ring_for(None, key, build)?.0)
}

impl Ring {
    /// The ring for the bytes now in a server file.
    ///
    /// Opening an unchanged file again takes microseconds, as the process keeps its recent rings.
    ///
    /// ```
    /// let ring = ketama::Ring::open("examples/pool.servers")?;
    /// assert_eq!(ring.servers().len(), 3);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(open(path.as_ref())?.ring)
    }
}
