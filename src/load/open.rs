//! A path to a ring, built once in a process for each content.

use std::path::Path;
use std::sync::Arc;

use super::cache;
use super::file::read_file;
use crate::{Error, Ring};

#[derive(Clone)]
pub struct Opened {
    pub path: Arc<Path>,
    pub ring: Ring,
    /// The file's mtime, in seconds since 1970.
    pub modified: i64,
    /// Tells this content from others, where that is needed to report its warnings once.
    pub fingerprint: u64,
}

pub fn open(path: &Path) -> Result<Opened, Error> {
    // The file is read every time: no timestamp shows every edit, and the bytes do.
    let (text, modified) = read_file(path)?;
    let (ring, fingerprint) = cache::ring_for(path, text).map_err(|error| error.in_file(path))?;
    Ok(Opened { path: path.into(), ring, modified, fingerprint })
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
