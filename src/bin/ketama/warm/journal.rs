//! What one run leaves for the next: a directory named after the two rings and the key prefix, with
//! a ledger for each server that gives keys away.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ketama::Ring;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::ledger::{Ledger, failure};
use super::pool::{Pool, Scope};
use crate::io::output::Failure;
use crate::memcached::server::Stats;

const FORMAT: u32 = 1;
const RECORD: &str = "state.json";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Copying,
    Copied,
    Finishing,
    Finished,
}

/// A server as the last first pass left it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Mark {
    pub stats: Stats,
    /// An item with a greater CAS value was written later.
    pub highest_cas: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    format: u32,
    pub stage: Stage,
    pub scope: Scope,
    /// When the marks were taken, by this host's clock.
    pub time: u64,
    pub marks: BTreeMap<String, Mark>,
}

pub struct Journal {
    pub directory: PathBuf,
    _lock: File,
}

fn home() -> Result<PathBuf, Failure> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let state = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")));
    let nowhere = || {
        Failure::Input("set XDG_STATE_HOME to a directory where warm can keep its journal".into())
    };
    Ok(state.ok_or_else(nowhere)?.join("ketama/warm"))
}

fn directory_of_rings(old: &Ring, new: &Ring) -> Result<PathBuf, Failure> {
    Ok(home()?.join(format!("{}-{}", old.fingerprint(), new.fingerprint())))
}

fn hashed(name: &[u8]) -> String {
    format!("{:016x}", xxh3_64(name))
}

fn failure_at(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| Failure::Input(format!("cannot keep the journal in {}: {error}", path.display()))
}

fn read_record(directory: &Path) -> Result<Option<Record>, Failure> {
    let text = match fs::read(directory.join(RECORD)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => text.map_err(failure_at(directory))?,
    };
    let record =
        serde_json::from_slice(&text).ok().filter(|record: &Record| record.format == FORMAT);
    let unknown = || io::Error::other("it is damaged, or a later release wrote it");
    record.ok_or_else(unknown).map(Some).map_err(failure_at(directory))
}

/// The key prefix of the one change between these rings that awaits its finish, if there is one.
pub fn unfinished_prefix(old: &Ring, new: &Ring) -> Result<Option<Vec<u8>>, Failure> {
    let mut records = Vec::new();
    for entry in fs::read_dir(directory_of_rings(old, new)?).into_iter().flatten().flatten() {
        records.extend(read_record(&entry.path())?);
    }
    records.sort_by_key(|record| record.stage == Stage::Finished);
    match records.get(1) {
        Some(second) if second.stage != Stage::Finished => Err(Failure::Input(
            "these rings were warmed with several key prefixes; finish each with its --key-prefix"
                .into(),
        )),
        _ => Ok(records.into_iter().next().map(|record| record.scope.key_prefix)),
    }
}

impl Journal {
    pub fn open(old: &Ring, new: &Ring, key_prefix: &[u8]) -> Result<Self, Failure> {
        let directory = directory_of_rings(old, new)?.join(hashed(key_prefix));
        let failure = failure_at(&directory);
        // Keys may be secrets, as sessions' are.
        DirBuilder::new().recursive(true).mode(0o700).create(&directory).map_err(&failure)?;
        let lock = File::create(directory.join("lock")).map_err(&failure)?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => {
                failure(io::Error::other("another ketama warm is using it"))
            }
            fs::TryLockError::Error(error) => failure(error),
        })?;
        drop(failure);
        Ok(Self { directory, _lock: lock })
    }

    pub fn record(&self) -> Result<Option<Record>, Failure> {
        read_record(&self.directory)
    }

    pub fn save(&self, record: &Record) -> Result<(), Failure> {
        let save = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.directory)?;
            file.write_all(&serde_json::to_vec(record)?)?;
            file.as_file().sync_data()?;
            file.persist(self.directory.join(RECORD))?;
            Ok(())
        };
        save().map_err(failure_at(&self.directory))
    }

    pub fn ledger(&self, server: &str) -> Result<Ledger, Failure> {
        let path = self.directory.join(hashed(server.as_bytes()) + ".ledger");
        let mut options = File::options();
        Ledger::open(options.read(true).write(true).create(true).open(path).map_err(failure)?)
    }

    /// One that vanishes with this process.
    pub fn scratch(&self) -> Result<Ledger, Failure> {
        Ledger::open(tempfile::tempfile_in(&self.directory).map_err(failure_at(&self.directory))?)
    }

    pub fn remove_ledgers(&self) -> Result<(), Failure> {
        let paths =
            fs::read_dir(&self.directory).map_err(failure)?.flatten().map(|entry| entry.path());
        let mut ledgers = paths.filter(|path| path.extension().is_some_and(|end| end == "ledger"));
        ledgers.try_for_each(fs::remove_file).map_err(failure)
    }

    pub fn clear(&self) -> Result<(), Failure> {
        match fs::remove_file(self.directory.join(RECORD)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failure(error)),
            _ => self.remove_ledgers(),
        }
    }
}

impl Record {
    pub fn new(stage: Stage, pool: &Pool, marks: &[Mark]) -> Self {
        let marks = marks.iter().enumerate().map(|(node, mark)| (pool.name(node), *mark)).collect();
        Self { format: FORMAT, stage, scope: pool.scope.clone(), time: super::pool::now(), marks }
    }

    /// `None` if the server has restarted since.
    pub fn mark(&self, server: &str, now: &Stats) -> Option<&Mark> {
        self.marks.get(server).filter(|mark| mark.stats.is_same_process(now))
    }
}
