//! What one run leaves for the next: a directory named after the two rings and the key prefix, with
//! a record of the change's stage and a file of agreements.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ketama::Ring;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::agreements::{Agreements, failure};
use super::dead::Returns;
use super::evidence::Mark;
use super::journal_1;
use super::pool::Scope;
use super::rule::{NEW, OLD, Side};
use super::settle::Settler;
use crate::io::output::Failure;

const FORMAT: u32 = 2;
const RECORD: &str = "state.json";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Leftovers may still be on the new servers.
    Clearing,
    Copying,
    /// Clients switched during the copying, and its copies were deleted again.
    Overtaken,
    Copied,
    Following,
    /// Some originals may have been deleted.
    Finishing,
    Finished,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    format: u32,
    /// As in the change's marker. Format 1 has none.
    pub id: Option<String>,
    /// The ids of the markers that this change's own may not have replaced yet.
    #[serde(default)]
    pub replaces: Vec<String>,
    pub stage: Stage,
    pub scope: Scope,
    /// When it was saved, by this host's clock.
    pub time: u64,
    pub marks: BTreeMap<String, Mark>,
    /// Whether an earlier run of this change has let clients switch.
    #[serde(default)]
    pub is_repeated: bool,
    #[serde(default)]
    pub returns: Returns,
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

fn directory_of_rings([old, new]: [&Ring; 2]) -> Result<PathBuf, Failure> {
    Ok(home()?.join(format!("{}-{}", old.fingerprint(), new.fingerprint())))
}

pub fn hashed(name: &[u8]) -> String {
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
    let record = serde_json::from_slice(&text)
        .ok()
        .filter(|record: &Record| (1..=FORMAT).contains(&record.format));
    // Format 1 tells of each original whether it was deleted, and its reader leaves those out.
    let record = record.map(|record| match (record.format, record.stage) {
        (1, Stage::Finishing) => Record { stage: Stage::Copied, ..record },
        _ => record,
    });
    let unknown = || {
        io::Error::other(
            "it is damaged, or a later release wrote it. If the clients have switched, run --finish --force; if not, start afresh with --force",
        )
    };
    record.ok_or_else(unknown).map(Some).map_err(failure_at(directory))
}

/// The key prefix of the one change between these rings that awaits its finish, if there is one.
pub fn unfinished_prefix(rings: [&Ring; 2]) -> Result<Option<Vec<u8>>, Failure> {
    let mut records = Vec::new();
    let directory = directory_of_rings(rings)?;
    let entries = match fs::read_dir(&directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        entries => entries.map_err(failure_at(&directory))?,
    };
    for entry in entries {
        records.extend(read_record(&entry.map_err(failure_at(&directory))?.path())?);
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
    pub fn open(rings: [&Ring; 2], key_prefix: &[u8]) -> Result<Self, Failure> {
        let directory = directory_of_rings(rings)?.join(hashed(key_prefix));
        let failure = failure_at(&directory);
        // Keys may be secrets, as sessions' are.
        DirBuilder::new().recursive(true).mode(0o700).create(&directory).map_err(&failure)?;
        let lock = File::create(directory.join("lock")).map_err(&failure)?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => failure(io::Error::other(
                "another ketama warm on this host is using it; let that end, or interrupt it",
            )),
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

    pub fn agreements(&self) -> PathBuf {
        self.directory.join("agreements")
    }

    /// `from` is the side of the settler's pool that was this journal's old ring.
    pub fn read(
        &self,
        record: &Record,
        settler: &Settler,
        from: Side,
    ) -> Result<Agreements, Failure> {
        match (record.stage, record.format) {
            (Stage::Finished, _) if !self.agreements().exists() => Ok(Agreements::default()),
            (_, 1) => journal_1::read(&self.directory, &settler.pool, &settler.servers, from),
            _ => Agreements::read(
                &self.agreements(),
                |name| settler.pool.node_named(name),
                from == NEW,
            ),
        }
    }

    pub fn remove_all_but_the_record(&self) -> Result<(), Failure> {
        let paths =
            fs::read_dir(&self.directory).map_err(failure)?.flatten().map(|entry| entry.path());
        let mut files = paths.filter(|path| !path.ends_with(RECORD) && !path.ends_with("lock"));
        files.try_for_each(fs::remove_file).map_err(failure)
    }

    pub fn clear(&self) -> Result<(), Failure> {
        match fs::remove_file(self.directory.join(RECORD)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failure(error)),
            _ => self.remove_all_but_the_record(),
        }
    }
}

impl Record {
    /// Whether clients may be using the new ring, in a change whose finish has not begun.
    pub fn allows_a_switch(&self) -> bool {
        match self.stage {
            Stage::Overtaken | Stage::Copied | Stage::Following => true,
            Stage::Copying => self.is_repeated,
            Stage::Clearing | Stage::Finishing | Stage::Finished => false,
        }
    }

    pub fn died_unused(&self, server: &str, side: Side) -> bool {
        self.marks.get(server).is_some_and(|mark| mark.died_unused[side])
    }

    /// Whether the agreements tell of all that the old ring's clients did on a server that is now dead.
    pub fn has_all_of(&self, server: &str) -> bool {
        let is_known_down = self.scope.down.iter().any(|name| name == server);
        is_known_down || self.stage == Stage::Finishing || self.died_unused(server, OLD)
    }

    pub fn new(
        id: &str,
        stage: Stage,
        scope: Scope,
        time: u64,
        marks: BTreeMap<String, Mark>,
    ) -> Self {
        Self {
            format: FORMAT,
            id: Some(id.into()),
            replaces: Vec::new(),
            stage,
            scope,
            time,
            marks,
            is_repeated: false,
            returns: Returns::new(),
        }
    }
}
