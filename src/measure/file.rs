//! A server file, as distinct from the ring it gives.

use std::path::{Path, PathBuf};

use crate::dialect::Dialect;
use crate::load;
use crate::reader::{self, write::Rewriter};
use crate::report::error::Error;
use crate::ring::Ring;

/// The text of a server file, read once. Nothing here writes to the file.
///
/// ```
/// use ketama::{OriginalReading, Ring, ServerFile};
///
/// let file = ServerFile::open("examples/pool.servers")?;
/// let ring = file.ring()?;
/// assert_eq!(file.original_reading(), OriginalReading::Same);
/// assert_eq!(ring.diff(&Ring::parse(file.pin()?.text)?).moved(), 0.0);
/// # Ok::<(), ketama::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ServerFile {
    pub(crate) path: PathBuf,
    pub(crate) text: Vec<u8>,
}

impl ServerFile {
    /// Reads the file. Faults in the list do not fail this; [`ring`](Self::ring) reports them.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Ok(Self { text: load::read_file(path)?.0, path: path.to_owned() })
    }

    /// A file whose text is at hand. `name` stands for it in messages.
    pub fn new(name: impl Into<PathBuf>, text: impl Into<Vec<u8>>) -> Self {
        Self { path: name.into(), text: text.into() }
    }

    /// The ring that the file gives.
    pub fn ring(&self) -> Result<Ring, Error> {
        self.read(|text| Ring::parse(text))
    }

    /// The dialect that its directive names, even if the list does not load.
    pub fn directive(&self) -> Option<Dialect> {
        reader::declared_in(&self.text)
    }

    /// The same list, marked as one for PHP's sessions. No key moves. `key_prefix` is as
    /// [`Ring::key_prefix`] gives it.
    pub fn marked_for_sessions(&self, key_prefix: &str) -> Result<Vec<u8>, Error> {
        let ring = self.ring()?;
        let list = ring.list();
        let mut state = list.state.clone();
        state.client.key_prefix = Some(key_prefix.into());
        let mut rewriter = Rewriter::new(list.dialect, &state);
        self.read(|text| rewriter.replace(text, list, list.servers.iter().cloned().map(Some)))?;
        rewriter.finish()
    }

    /// Works on the text, and blames this file for a failure.
    pub(crate) fn read<T>(&self, work: impl FnOnce(&[u8]) -> Result<T, Error>) -> Result<T, Error> {
        work(&self.text).map_err(|error| error.in_file(&self.path))
    }
}
